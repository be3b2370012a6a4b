"""Hybrids in any cell and on any mesh, and what is kept, said and shared out on the way."""

import logging

import numpy as np
import pytest
from distributed import Client

import aiida_liberi as liberi
from aiida_liberi import AccuracyWarning, Basis, InputWarning, Run, Shell, System
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.spectra import DensityOfStates
from aiida_liberi.stages.hybrid import exchange, gaps, solve
from aiida_liberi.stages.parallel.resources import Resources
from tests.pyscf_runs import EV, crystal, hydrogen, methyl
from tests.supercells import transformed

MEV = 1e-3 / EV
SKEWED = [[1, 0, 0], [2, 1, 0], [-1, 3, 1]]
VERY_SKEWED = [[1, 0, 0], [17, 1, 0], [40, -23, 1]]
LEFT_HANDED = [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
CUBIC = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])  # of a face-centred lattice
ANY_POINT = [0.13, -0.31, 0.4]


def real_run(shared, name):
    return liberi.read_run(shared / "runs" / name, shared / "runs/openmx/DFT_DATA19")


@pytest.mark.parametrize(
    "matrix", [VERY_SKEWED, LEFT_HANDED, np.diag([2, 1, 1])], ids=["skewed", "left", "larger"]
)
def test_a_crystal_of_no_symmetry_has_one_gap_in_every_cell(matrix):
    run = crystal()[1]
    ours, theirs = (
        liberi.hybrid(each, self_consistent=False, workers=1) for each in (run, transformed(run, matrix))
    )
    assert theirs.gap == pytest.approx(ours.gap, abs=3 * MEV)
    assert theirs.exact_exchange / abs(np.linalg.det(matrix)) == pytest.approx(ours.exact_exchange, abs=2e-4)


@pytest.mark.parametrize(
    "matrix", [SKEWED, VERY_SKEWED, LEFT_HANDED, CUBIC], ids=["skewed", "very", "left", "cubic"]
)
def test_silicon_has_the_reference_gap_in_every_cell(shared, matrix):
    result = liberi.hybrid(transformed(real_run(shared, "openmx/si"), matrix), workers=1)
    assert result.gap * EV == pytest.approx(1.238, abs=3e-3)


def test_symmetry_changes_no_level(shared):
    run = real_run(shared, "siesta/si_4.1")
    with_it, without = (
        liberi.hybrid(run, kmesh=(8, 8, 8), symmetry=used, workers=1) for used in (True, False)
    )
    assert np.abs(with_it.levels(ANY_POINT) - without.levels(ANY_POINT))[0, :8].max() < 1.5 * MEV
    assert (with_it.findings.options["symmetry"], without.findings.options["symmetry"]) == (True, False)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_coarse_mesh_keeps_silicons_gap_between_its_points_and_knows_its_error(shared, count):
    with pytest.warns(InputWarning, match="mostly because kmesh is"):
        result = liberi.hybrid(real_run(shared, "siesta/si_4.1"), "hse06", (count,) * 3, False, workers=1)
    assert result.gap > result.gap_before
    assert abs(result.gap - 1.275 / EV) < 2 * result.findings.gap_error


@pytest.mark.filterwarnings("ignore:the gap may be off.*because kmesh is")
@pytest.mark.parametrize("matrix", [np.eye(3, dtype=int), SKEWED], ids=["reduced", "skewed"])
def test_the_exact_engine_corrects_a_poor_fit_and_the_default_fit_agrees_with_it(matrix, monkeypatch):
    run, options = (
        transformed(crystal()[1], matrix),
        {"kmesh": (3, 3, 3), "self_consistent": False, "workers": 1},
    )
    density = run.density((3, 3, 3))
    energy = -np.einsum(
        "skij,skji", density, liberi.exchange(run.system, density, 1e-6, 0.11, (3, 3, 3), "pyscf")
    ).real
    default = liberi.hybrid(run, **options)
    usual = exchange.Limits.of
    monkeypatch.setattr(exchange.Limits, "of", lambda _: usual(3e-3))
    exact = liberi.hybrid(run, tolerance=1e-6, **options)
    assert exact.exact_exchange == pytest.approx(energy / 4 / 27, abs=3e-6)
    on_mesh = mesh_points((3, 3, 3))
    assert np.abs(default.levels(on_mesh) - exact.levels(on_mesh))[..., :2].max() < 3 * MEV


def test_a_fit_that_misses_is_measured_and_said(monkeypatch):
    monkeypatch.setattr(exchange.Limits, "of", lambda _: exchange.Limits(30.0, 1e-7, 0))
    with pytest.warns(AccuracyWarning, match="mostly because tolerance is"):
        poor = liberi.hybrid(methyl()[1], self_consistent=False, workers=1)
    monkeypatch.undo()
    assert (
        abs(poor.gap - liberi.hybrid(methyl()[1], self_consistent=False, workers=1).gap)
        < 2 * poor.findings.gap_error
    )


def test_a_loose_tolerance_knows_its_error_where_a_probe_holds_few_of_the_bonds(shared):
    with pytest.warns(InputWarning, match="mostly because tolerance is"):
        loose = liberi.hybrid(
            real_run(shared, "openmx/mgo"), "hse06", (8, 8, 8), False, workers=1, tolerance=1e-3
        )
    assert abs(loose.gap - 6.588 / EV) < 2 * loose.findings.gap_error


def test_orbitals_that_are_not_normalised_give_the_same_levels():
    run, scales = hydrogen(), np.array([7.0, 0.5])
    basis = Basis(
        [Shell(0, each.r, scale * each.f) for each, scale in zip(run.system.bases["H"], scales, strict=True)]
    )
    both = np.outer(np.tile(scales, 2), np.tile(scales, 2))
    system = System(run.system.symbols, run.system.positions, {"H": basis})
    scaled = Run(system, both * run.hamiltonian(), both * run.overlap(), 2, core_densities={"H": None})
    assert (
        np.abs(liberi.hybrid(scaled, workers=1).levels() - liberi.hybrid(run, workers=1).levels()).max() < MEV
    )


@pytest.mark.parametrize("failing", ["edges_of_each", "gap_errors"])
def test_a_finished_loop_is_kept_if_the_memory_runs_out_after_it(failing, monkeypatch):
    whole = liberi.hybrid(hydrogen(), workers=1)

    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(gaps, failing, fail)
    with pytest.warns(AccuracyWarning, match="the memory ran out after the loop"):
        kept = liberi.hybrid(hydrogen(), workers=1)
    assert kept.levels() == pytest.approx(whole.levels())
    assert kept.gap == pytest.approx(whole.gap)
    assert kept.findings.gap_error == pytest.approx(whole.gap - whole.gap_before)


@pytest.mark.filterwarnings("ignore:the gap may be off.*because kmesh is")
def test_the_stored_density_of_states_takes_no_symmetry_that_an_uneven_mesh_lacks(shared):
    result = liberi.hybrid(real_run(shared, "siesta/si_4.1"), "hse06", (4, 4, 1), False, workers=1)
    stored, plain = solve.stored_spectra(result, Resources(workers=1))[1], DensityOfStates.of(result)
    assert np.abs(stored.after - plain.after).sum() < 0.005 * plain.after.sum()


def test_a_fixed_moment_may_leave_no_level_near_the_fermi_level():
    basis = Basis([Shell.gaussian(0, exponent) for exponent in (2.0, 0.3)])
    system = System(["H"], [[0, 0, 0]], {"H": basis})
    overlap = liberi.overlap(system)
    root = np.linalg.cholesky(overlap)
    up = root * [-0.5, 1.5] @ root.T
    run = Run(system, [up, up + 0.1 * overlap], overlap, 1, moment=-1, core_densities={"H": None})
    assert liberi.hybrid(run, self_consistent=False, workers=1).findings.after.moment == pytest.approx(-1)


def test_progress_names_the_step_the_work_and_the_gap_so_far(caplog):
    with caplog.at_level(logging.INFO, "aiida_liberi"):
        first = liberi.hybrid(hydrogen(), workers=1).findings.steps[0]
    assert "step 1: building the exchange matrix" in caplog.messages
    assert f"step 2, gap {first.gap * EV:.3f} eV so far: building the exchange matrix" in caplog.messages


@pytest.mark.filterwarnings("ignore:the gap may be off.*because kmesh is")
def test_a_cluster_gives_the_levels_of_one_thread():
    run = crystal()[1]
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as client:
        shared_out = liberi.hybrid(run, kmesh=(3, 3, 3), workers=client)
    alone = liberi.hybrid(run, kmesh=(3, 3, 3), workers=1)
    assert shared_out.levels(ANY_POINT) == pytest.approx(alone.levels(ANY_POINT), abs=1e-6)


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "gap"), [("srtio3", 2.898), ("cbn", 5.937), ("zno_soft", 2.230), ("nio", 3.889)]
)
def test_ordinary_solids_give_the_reference_gaps(shared, name, gap):
    """The references take ρ₀ from the hybrid's mesh. So they keep the error of the runs' own, up to 20 meV on 4³."""
    run = real_run(shared, f"openmx/{name}").with_ingredients(density=None, sampling=None)
    assert liberi.hybrid(run, workers=1).gap * EV == pytest.approx(gap, abs=5e-3)


@pytest.mark.system
def test_a_rich_basis_with_spurious_levels_converges_and_is_said(shared):
    with pytest.warns(InputWarning, match="nearly dependent.*artefact of the run"):
        rich = liberi.hybrid(real_run(shared, "openmx/al_rich"), workers=1)
    plain = liberi.hybrid(real_run(shared, "openmx/al"), workers=1)
    assert rich.findings.converged
    # The two lowest levels at X are true ones, and the hybrid moves them alike in either basis.
    shifts = [
        (each.levels([0.5, 0, 0.5]) - each.run.levels([0.5, 0, 0.5]))[0, :2] * EV for each in (rich, plain)
    ]
    assert shifts[0] == pytest.approx(shifts[1], abs=0.1)


@pytest.mark.system
def test_sixty_four_displaced_atoms_give_the_reference_gap_at_gamma(shared):
    with pytest.warns(InputWarning, match="mostly because kmesh is"):
        result = liberi.hybrid(real_run(shared, "openmx/si64"), "hse06", (1, 1, 1), False, workers=1)
    assert np.diff(result.levels()[0])[127] * EV == pytest.approx(1.342, abs=5e-3)


@pytest.mark.system
def test_the_nv_centre_gives_the_reference_levels(shared):
    result = liberi.hybrid(real_run(shared, "openmx/nv"), "hse06", (2, 2, 2), False, workers=1)
    levels = result.levels() * EV
    expected = [[2.670, 3.633, 3.633], [3.434, 6.245, 6.245]]
    assert levels[:, 125:128] - levels[1, 121] == pytest.approx(np.array(expected), abs=5e-3)
