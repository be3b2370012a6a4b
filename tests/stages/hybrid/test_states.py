"""States on irreducible points, against the dense diagonalisation of the whole mesh."""

import numpy as np
import pytest
from distributed import Client

from aiida_liberi import Run, System
from aiida_liberi.dft.bands.folding import weighted
from aiida_liberi.dft.bands.levels import density_matrices, levels_at
from aiida_liberi.dft.bands.refinement import Eigenbasis
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.errors import NoMemoryError
from aiida_liberi.stages.hybrid import states as module
from aiida_liberi.stages.hybrid.edges import band_edges
from aiida_liberi.stages.hybrid.kmesh import mesh_error
from aiida_liberi.stages.hybrid.states import mesh_bytes
from aiida_liberi.stages.parallel.resources import Resources
from tests.dft.bands.models import BASES, CONVENTIONAL, SKEW, cubic, cubic_levels, openmx, problem_of
from tests.supercells import transformed


def potential(run, size):
    """The matrix of a potential that is constant around each atom."""
    overlap = run.overlap_blocks
    on_atoms = size * np.random.default_rng(0).normal(size=len(run.system.symbols))
    return weighted(overlap, (on_atoms[overlap.pattern.first] + on_atoms[overlap.pattern.second]) / 2)


def test_a_cubic_mesh_has_the_known_irreducible_points():
    problem = problem_of(cubic(), (4, 4, 4))
    assert sorted(64 * problem.mesh.weights) == [1, 1, 3, 3, 6, 6, 8, 12, 12, 12]
    assert problem.states().levels[0] == pytest.approx(cubic_levels(problem.mesh.points))
    assert problem.smallest_norm == pytest.approx(0.4)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("name", "cell", "kmesh", "broken"),
    [
        ("si", np.eye(3), (4, 4, 4), 5e-4),
        ("si", SKEW, (3, 3, 3), 5e-4),
        ("si", CONVENTIONAL, (2, 2, 3), 5e-4),
        ("srtio3", np.eye(3), (3, 3, 2), 1e-6),
        ("fe", np.eye(3), (5, 5, 5), 1e-5),
    ],
)
def test_the_density_is_that_of_the_whole_mesh(shared, name, cell, kmesh, broken, symmetric):
    """`broken` is how far the code's own grid breaks the symmetry of D."""
    run = transformed(openmx(shared, name), cell)
    problem = problem_of(run, kmesh, symmetric)
    assert (len(problem.symmetry) > 1) == symmetric
    tolerance = broken if symmetric else 1e-10
    dense = run.order.undo(run.density(kmesh)) / run.spin.electrons_per_level
    expected = Blocks.zeros(Pattern.within(run.system, 12.3), len(dense))
    expected.add_from_k(mesh_points(kmesh), dense / np.prod(kmesh))
    assert (
        np.abs(problem.density(problem.states(), expected.pattern).values - expected.values).max() < tolerance
    )


def test_more_bands_are_taken_when_the_electrons_reach_the_highest():
    system = System(["H"] * 40, np.outer(np.arange(40), [3.0, 0, 0]), BASES)
    run = Run(system, np.diag(np.linspace(0, 0.4, 40)), np.eye(40), 2, temperature=0.02)
    problem = problem_of(run, (1, 1, 1), symmetric=False)
    density = problem.density(problem.states(), Pattern.within(system, 60.0))
    assert density.at(np.zeros((1, 3))) == pytest.approx(run.density() / 2, abs=1e-10)


def test_the_states_of_the_run_are_found_once_for_each_mesh_and_group():
    run = cubic()
    states = problem_of(run, (3, 3, 3)).states()
    assert problem_of(run, (3, 3, 3)).states() is states
    assert problem_of(run, (3, 3, 3), symmetric=False).states() is not states
    assert problem_of(cubic(), (3, 3, 3)).states() is not states


def test_refined_states_are_those_that_are_found_anew(shared, monkeypatch):
    monkeypatch.setattr(module, "_REFINED_FROM", 0)
    outcomes = []
    refined = Eigenbasis.refined

    def recorded(*arguments):
        outcomes.append(refined(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(Eigenbasis, "refined", recorded)
    run = transformed(openmx(shared, "si"), np.diag([2, 1, 1]) @ CONVENTIONAL)
    problem = problem_of(run, (1, 1, 3), symmetric=False)
    for size in (0.01, 0.011, 0.012, 0.01201, 0.5):
        ours = problem.states(potential(run, size))
        anew = problem_of(run, (1, 1, 3), symmetric=False).states(potential(run, size))
        assert ours.levels == pytest.approx(anew.levels, abs=1e-8)
        densities = [density_matrices(each.coefficients, each.occupations) for each in (ours, anew)]
        assert np.abs(densities[0] - densities[1]).max() < 1e-6
    assert [found is not None for found in outcomes] == [True] * 4 + [False] * 2


def test_a_cluster_gives_what_one_thread_does(monkeypatch):
    monkeypatch.setattr(module, "_REFINED_FROM", 0)

    def numbers(resources):
        run = transformed(cubic(), np.diag([3, 3, 4]))
        correction = potential(run, 1e-3)
        problem = problem_of(run, (2, 1, 3), symmetric=False, resources=resources)
        problem.states(correction.scaled(0.9))
        states = problem.states(correction)
        direct = levels_at(run.hamiltonian_blocks, run.overlap_blocks, problem.mesh.points, correction)
        assert states.levels == pytest.approx(direct[..., : states.levels.shape[-1]])
        edges, gap = band_edges(problem, states, correction)
        density = problem.density(states, run.overlap_blocks.pattern)
        return [edges.gap, mesh_error(problem, states, gap, correction, 0.25, 0.11), *density.values[0]]

    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        assert numbers(Resources(client=client)) == pytest.approx(numbers(Resources(workers=1)), abs=1e-9)


def test_a_mesh_that_no_machine_holds_is_refused_from_its_counts():
    assert mesh_bytes(cubic(), (900, 900, 900), 48, 1) > 8 * 900**3
    with pytest.raises(NoMemoryError, match="use a coarser one"):
        problem_of(cubic(), (9000, 9000, 9000))
