"""The Fermi level of metals and the edges of doped semiconductors, from a coarse mesh of exchange."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import aiida_liberi as liberi
from aiida_liberi.dft.bands.meshes import period_of
from aiida_liberi.stages.hybrid import dense_filling
from aiida_liberi.stages.hybrid.dense_filling import DenseBands, filled_edges
from aiida_liberi.stages.hybrid.fermi_states import FermiStates
from aiida_liberi.stages.hybrid.gap_error import warn_of_gap_error
from aiida_liberi.stages.hybrid.kmesh import chosen_mesh
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.stages.hybrid.shifted_meshes import ShiftedMeshes
from tests.dft.bands.models import (
    BASES,
    CELLS,
    CONVENTIONAL,
    ONE_THREAD,
    SKEW,
    chain,
    chain_arrays,
    cubic,
    cubic_levels,
    openmx,
    problem_of,
    symmetry_of,
)
from tests.hybrids import EV, model
from tests.supercells import transformed

MEV = 3.675e-5
COLD = 1e-5


def with_electrons(run, electrons):
    """The matrices of a run as those of one with other electrons, of which nothing else is known."""
    filling = replace(run.filling, electrons=electrons)
    own = run.hamiltonian_blocks, run.overlap_blocks, filling, run.convention
    return liberi.Run.of_blocks(run.system, *own, core_densities=dict.fromkeys(run.system.symbols))


def dense_edges(run, kmesh):
    problem = problem_of(run, kmesh)
    states = problem.states()
    return filled_edges(problem, states, None, DenseBands.of(problem, states, None))[0]


def summed_fermi_level(levels, run):
    """By brute force, from levels (points, bands) of one spin."""

    def excess(fermi):
        return 2 * expit((fermi - levels) / run.filling.temperature).sum(axis=1).mean() - run.electrons

    return brentq(excess, -1, 1, xtol=1e-8)


def graphene(electrons):
    """Nearest neighbours with a hopping of -0.1, in a box. The cones meet at 0."""
    cell = np.array([[4.65, 0, 0], [-2.325, 2.325 * np.sqrt(3), 0], [0, 0, 25]])
    system = liberi.System(["H", "H"], np.array([[1, 2, 0], [2, 1, 0]]) / 3 @ cell, BASES, cell=cell)
    bond = np.array([[0, -0.1], [0, 0]])
    cells = [[0, 0, 0], [-1, 0, 0], [0, 1, 0], [1, 0, 0], [0, -1, 0]]
    overlap = [np.eye(2), *np.zeros((4, 2, 2))]
    return liberi.Run(system, [bond + bond.T, bond, bond, bond.T, bond.T], overlap, electrons, cells)


def magnetic_chain(splitting):
    """`chain` with one electron, whose up levels lie lower than the down ones by the splitting."""
    hamiltonian, overlap = map(np.array, chain_arrays())
    spins = [hamiltonian - splitting / 2 * overlap, hamiltonian + splitting / 2 * overlap]
    return liberi.Run(chain().system, spins, overlap, 1, CELLS, temperature=COLD)


@pytest.mark.parametrize("electrons", [0.3, 1.0, 1.5])
def test_a_chain_has_the_fermi_level_of_its_cosine(electrons):
    edges = dense_edges(chain(electrons, temperature=COLD), (1, 1, 5))
    assert edges.fermi == pytest.approx(-0.2 * np.cos(np.pi * electrons / 2), abs=0.2 * MEV)
    assert (edges.gap, edges.carriers, edges.valence) == (0, 0, edges.fermi)


def test_a_magnetic_chain_has_the_moment_of_its_cosines():
    moment = dense_edges(magnetic_chain(0.1), (1, 1, 5)).moment
    assert moment == pytest.approx(2 / np.pi * np.arcsin(0.05 / 0.2), abs=1e-4)


@pytest.mark.parametrize("kmesh", [(6, 6, 1), (7, 7, 1)], ids=["with K", "without K"])
def test_graphene_is_filled_to_its_cones(kmesh):
    edges = dense_edges(graphene(2), kmesh)
    assert edges.gap == 0
    assert edges.fermi == pytest.approx(0, abs=MEV)


def test_doped_graphene_stays_a_metal():
    run = graphene(2.01)
    phases = np.exp(2j * np.pi * np.indices((600, 600)).reshape(2, -1) / 600)
    upper = 0.1 * np.abs(1 + phases.sum(axis=0))
    edges = dense_edges(run, (7, 7, 1))
    assert (edges.gap, edges.carriers) == (0, 0)
    assert edges.fermi == pytest.approx(summed_fermi_level(np.column_stack([-upper, upper]), run), abs=MEV)


@pytest.mark.parametrize(("carriers", "skew"), [(0.02, np.eye(3, dtype=int)), (-0.02, SKEW)])
def test_a_doped_crystal_has_the_edges_of_its_host(carriers, skew):
    run = transformed(with_electrons(cubic(), 2 + carriers), skew)
    edges = dense_edges(run, (4, 4, 4))
    levels = cubic_levels(np.indices((60, 60, 60)).reshape(3, -1).T / 60)
    assert [edges.valence, edges.conduction] == pytest.approx([0.06, 0.1505], abs=0.5 * MEV)
    assert edges.carriers == pytest.approx(carriers)
    assert edges.fermi == pytest.approx(summed_fermi_level(levels, run), abs=0.5 * MEV)


def test_a_molecule_in_a_box_is_not_doped():
    system = liberi.System(["H", "H"], [[0, 0, 0], [0, 2, 0]], BASES, cell=30 * np.eye(3))
    run = liberi.Run(system, [np.diag([0, 0.3])], [np.eye(2)], 2.2, [[0, 0, 0]])
    edges = dense_edges(run, (1, 1, 1))
    assert (edges.gap, edges.carriers) == (0, 0)
    assert edges.fermi == pytest.approx(0.3 - run.filling.temperature * np.log(9))


def test_where_no_finer_mesh_is_affordable_that_of_exchange_is_interpolated(monkeypatch):
    monkeypatch.setattr(dense_filling, "_MOST_WORK", 0)
    problem = problem_of(chain(0.7, temperature=COLD), (1, 1, 10))
    dense = DenseBands.of(problem, problem.states(), None)
    missed = abs(dense.sea.fermi + 0.2 * np.cos(0.35 * np.pi))
    assert dense.levels.shape[1:4] == (1, 1, 10)
    assert missed < dense.error() < 30 * MEV


def test_the_sample_of_a_metal_follows_the_width_of_its_filled_band():
    """Adding the Hamiltonian to itself doubles the width. Adding the overlap moves all levels alike."""
    run = chain(1)
    problem = problem_of(run, (1, 1, 400))
    sample = FermiStates.of(problem, problem.states(), 0.0)
    assert sample.shift(run.hamiltonian_blocks) == pytest.approx(0.2, abs=2e-3)
    assert sample.shift(run.overlap_blocks) == pytest.approx(0)


def test_the_error_of_a_moment_is_about_half_of_what_a_shift_of_the_mesh_changes():
    """Of six points, the three lowest are filled with either spin. Shifted, four are with up and two with down."""
    problem = problem_of(magnetic_chain(0.1), (1, 1, 6))
    errors = ShiftedMeshes.of(problem, problem.states(), None).moment_errors()
    assert errors[0] == pytest.approx([-1 / 6, 0], rel=0.05, abs=1e-6)


def test_a_metal_is_warned_of_only_above_100_mev():
    def findings(error):
        return model(metal=True, gap_error=error, gap_errors={"kmesh": error}).findings

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_of_gap_error(findings(90 * MEV), HybridOptions(), True)
    with pytest.warns(
        liberi.AccuracyWarning, match="from the Fermi level, may be off by 120 meV.*finer kmesh"
    ):
        warn_of_gap_error(findings(120 * MEV), HybridOptions(), True)


def test_aluminiums_filled_band_is_as_wide_as_on_a_dense_mesh(shared):
    """A prototype's plain sum over 40³ points, which is itself good to 0.01 eV, gave 12.74 eV."""
    result = liberi.hybrid(openmx(shared, "al"), workers=1)
    findings = result.findings
    assert (findings.after.fermi - result.levels()[0, 0]) * EV == pytest.approx(12.74, abs=0.02)
    assert result.gap == findings.after.carriers == 0
    assert 3 * MEV < findings.gap_error < 30 * MEV


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:the levels, measured from")
@pytest.mark.parametrize(("name", "coarse", "fine"), [("al", 8, 24), ("fe", 11, 20)])
def test_a_metals_estimate_is_near_the_change_of_its_levels_on_a_finer_mesh(shared, name, coarse, fine):
    run = openmx(shared, name)
    points = np.random.default_rng(0).random((60, 3))
    results = [liberi.hybrid(run, kmesh=(count,) * 3, workers=1) for count in (coarse, fine)]
    ours, better = (own.levels(points) - own.findings.after.fermi for own in results)
    true = np.abs(ours - better)[(better > -0.55) & (better < 0.1)].max()
    assert true / 2.5 < results[0].findings.gap_error < 2.5 * true


@pytest.mark.parametrize("carriers", [0.02, pytest.param(-0.02, marks=pytest.mark.system)])
def test_doped_silicon_keeps_its_gap(shared, carriers):
    """The gaps of the undoped crystal are 0.663 and, one-shot, 1.208 eV. The carriers narrow the second a little."""
    run = with_electrons(openmx(shared, "si"), 8 + carriers)
    result = liberi.hybrid(run, self_consistent=False, workers=1)
    after = result.findings.after
    assert result.gap_before * EV == pytest.approx(0.663, abs=0.002)
    assert 1.17 < result.gap * EV < 1.21
    assert (after.valence_at, after.conduction_at[-3:]) == ("Γ", "Γ-X")
    assert after.carriers == pytest.approx(carriers)
    assert after.fermi > after.conduction if carriers > 0 else after.fermi < after.valence
    assert 0 < result.findings.gap_error < 5 * MEV


@pytest.mark.system
def test_a_trace_of_carriers_is_reported_with_a_fermi_level_near_their_edge(shared):
    run = with_electrons(openmx(shared, "si"), 8.0002)
    after = liberi.hybrid(run, self_consistent=False, workers=1).findings.after
    assert after.carriers == pytest.approx(2e-4)
    assert 0 < (after.conduction - after.fermi) * EV < 0.1


@pytest.mark.system
def test_a_whole_electron_dopes_a_cube_of_silicon_but_a_cube_of_aluminium_is_a_metal(shared):
    silicon = dense_edges(with_electrons(transformed(openmx(shared, "si"), CONVENTIONAL), 33), (2, 2, 2))
    assert silicon.carriers == 1
    assert silicon.gap * EV == pytest.approx(0.663, abs=0.002)
    aluminium = with_electrons(transformed(openmx(shared, "al"), CONVENTIONAL), 12.1)
    assert dense_edges(aluminium, (1, 1, 1)).gap == 0


@pytest.mark.system
def test_a_doped_crystal_gets_the_mesh_of_its_host_if_that_is_finer_than_a_metals(shared):
    host = openmx(shared, "gaas")
    doped = with_electrons(host, host.electrons + 0.01)
    meshes = [chosen_mesh(run, symmetry_of(run), 0.25, 0.11, ONE_THREAD) for run in (host, doped)]
    assert meshes[0] == meshes[1]
    assert period_of(host.system, meshes[0]) > 80
