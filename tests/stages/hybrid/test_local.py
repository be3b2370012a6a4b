"""The local terms, against overlap matrices, against the grid without symmetry, and against their own energies."""

import tracemalloc

import numpy as np
import pytest
from distributed import Client

import aiida_liberi as liberi
from aiida_liberi import Run, System
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.engine.symmetry.search import find_operations
from aiida_liberi.stages.hybrid.local import LocalTerms, grid_bytes
from aiida_liberi.stages.hybrid.response import Response
from aiida_liberi.stages.parallel.resources import Resources
from tests.blocks import summed
from tests.libcint import Twin

FCC = 3.5 * (1 - np.eye(3))
SKEW = np.array([[1, 0, 0], [3, 1, 0], [-2, 5, -1]])
K = np.array([0.1, 0.3, -0.2])
ONE_THREAD = Resources(workers=1)
OMEGA = 0.11


def diamond(cell=FCC, channels=1, misfit=0.0):
    """A run whose matrices do not matter here."""
    basis = liberi.Basis([liberi.Shell.gaussian(l, 0.7) for l in (0, 2, 1)])
    system = System(["C", "C"], [[0, 0, 0], [1.75 + misfit, 1.75, 1.75]], {"C": basis}, cell=cell)
    unit = np.eye(system.size)[None]
    r = np.linspace(0, 4, 200)
    return Run(system, [unit] * channels, unit, 8, [[0, 0, 0]], core_densities={"C": (r, np.exp(-2 * r**2))})


def local_terms(run, symmetric=True, resources=ONE_THREAD, double=False, step=0.25):
    symmetry = Symmetry(find_operations(run.system)) if symmetric else Symmetry.none(run.system)
    return LocalTerms(run, symmetry, step, resources, double)


def overlap_of(local, channels=1):
    """The matrices of the constant potentials 1, 1/2, ..."""
    potential = np.zeros((channels, 4, len(local.wedge.numbers)))
    potential[:, 0] = 1 / np.arange(1, channels + 1)[:, None]
    return local.matrix(potential)


def all_terms(run, local):
    """The energies and the matrices of exchange and of a response. S serves as a density matrix with the symmetry."""
    overlap = overlap_of(local, run.spin.channels)
    start = local.density(overlap.scaled(0.2))
    change = local.exchange(start, OMEGA)[1]
    density = local.density(summed(overlap.scaled(0.2), change.scaled(0.05)))
    energies, matrices = zip(
        local.exchange(density, OMEGA), Response(run, local, start).of(density), strict=True
    )
    return np.array(energies), matrices


def assert_same(ours, theirs, tolerance):
    assert ours[0] == pytest.approx(theirs[0], abs=10 * tolerance)
    for own, other in zip(ours[1], theirs[1], strict=True):
        assert np.abs(own.values).max() > 1e-3
        assert np.abs(own.values - other.values).max() < tolerance


@pytest.mark.parametrize("cell", [FCC, SKEW @ FCC])
def test_a_constant_potential_gives_the_overlap(cell):
    run = diamond(cell)
    assert np.abs(overlap_of(local_terms(run)).at(K)[0] - liberi.overlap(run.system, K)).max() < 1e-5


@pytest.mark.parametrize("channels", [1, 2])
def test_a_filled_orbital_on_each_atom_gives_four_electrons(channels):
    run = diamond(channels=channels)
    local = local_terms(run)
    filled = np.diag(np.isin(np.arange(run.system.size), run.system.offsets))
    matrices = Blocks.of_dense(local.pattern.sizes, np.zeros((1, 3), int), np.array([[filled]] * channels))
    assert local.density(matrices)[:, 0].sum(axis=0) @ local.wedge.volumes == pytest.approx(4, abs=1e-5)


@pytest.mark.parametrize("channels", [1, 2])
def test_symmetry_changes_nothing(channels):
    run = diamond(channels=channels)
    wedge, whole = (local_terms(run, symmetric) for symmetric in (True, False))
    assert len(wedge.wedge.numbers) < len(whole.wedge.numbers) / 10
    assert_same(all_terms(run, wedge), all_terms(run, whole), 1e-6)


def test_an_atom_slightly_off_its_place_changes_no_energy_to_first_order():
    exact, moved = diamond(), diamond(misfit=2e-4)
    wedge = local_terms(moved)
    assert len(wedge.wedge.numbers) == len(local_terms(exact).wedge.numbers)
    assert all_terms(moved, wedge)[0] == pytest.approx(all_terms(exact, local_terms(exact))[0], abs=1e-6)


def test_double_precision_rounds_far_below_single():
    full, half, third = overlap_of(local_terms(diamond(), double=True), 3).values
    assert np.abs(full - half - 1.5 * third).max() < 1e-13


def test_a_skewed_left_handed_cell_has_the_same_energies_and_as_many_points():
    plain, skewed = diamond(), diamond(SKEW @ SKEW @ SKEW @ FCC)
    ours, theirs = local_terms(plain), local_terms(skewed)
    assert ours.wedge.grid.shape == theirs.wedge.grid.shape
    assert all_terms(plain, ours)[0] == pytest.approx(all_terms(skewed, theirs)[0], abs=1e-5)


@pytest.mark.parametrize("channels", [1, 2])
def test_each_matrix_is_the_derivative_of_its_energy(channels):
    run = diamond(channels=channels)
    local = local_terms(run, double=True)
    overlap = overlap_of(local, channels)
    start = local.density(overlap.scaled(0.2))
    change = local.exchange(start, OMEGA)[1]
    density = local.density(summed(overlap.scaled(0.2), change.scaled(0.05)))
    step = 1e-4 * local.density(change)
    for term in (lambda each: local.exchange(each, OMEGA), Response(run, local, start).of):
        slope = (term(density + step)[0] - term(density - step)[0]) / 2e-4
        assert run.spin.electrons_per_level * term(density)[1].traces(change).sum() == pytest.approx(
            slope, rel=1e-5
        )


def test_the_start_has_no_response():
    run = diamond()
    local = local_terms(run)
    start = local.density(overlap_of(local).scaled(0.2))
    energy, matrices = Response(run, local, start).of(start)
    assert abs(energy) < 1e-12
    assert np.abs(matrices.values).max() < 1e-12


def test_threads_and_a_cluster_give_what_one_thread_does():
    run = diamond()
    alone = all_terms(run, local_terms(run, False, step=0.4))
    assert_same(all_terms(run, local_terms(run, False, Resources(workers=2), step=0.4)), alone, 1e-8)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert_same(all_terms(run, local_terms(run, False, Resources(client=client), step=0.4)), alone, 1e-8)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count) != dict.fromkeys(
            client.nthreads(), 0
        )


@pytest.mark.parametrize("self_consistent", [False, True])
def test_the_estimate_of_memory_is_at_most_twice_the_peak_and_not_below_it(self_consistent):
    run = diamond()
    all_terms(run, local_terms(run))  # imports and compiles
    tracemalloc.start()
    local = local_terms(run, False, step=0.09)
    start = local.density(Blocks.zeros(local.pattern, 1))
    local.exchange(start, OMEGA)
    if self_consistent:
        Response(run, local, start).of(start.copy())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < grid_bytes(run, 0.09, 1, 1, self_consistent) < 2 * peak


def test_real_silicon_has_its_electrons_and_the_exchange_energy_of_a_numpy_prototype(shared):
    folder = shared / "runs" / "openmx"
    run = liberi.read_run(folder / "si" / "si.scfout", basis_dir=folder / "DFT_DATA19")
    symmetry = Symmetry.of(run.system, run.hamiltonian_blocks)
    local = LocalTerms(run, symmetry, 0.283, ONE_THREAD, double=False)
    points = mesh_points((8, 8, 8))
    matrices = Blocks.zeros(local.pattern, 1)
    matrices.add_from_k(points, run.order.undo(run.density((8, 8, 8)), (-2, -1)) / (2 * len(points)))
    density = local.density(symmetry.averaged(matrices))
    assert density[0, 0] @ local.wedge.volumes == pytest.approx(8, abs=2e-5)
    assert local.exchange(density, OMEGA)[0] == pytest.approx(-1.6358, abs=2e-4)


@pytest.mark.parametrize("ghosts", [[], [1]])
def test_a_ghost_has_no_core_even_if_its_species_has_one(ghosts):
    both = Twin(["H", "H"], [[0, 0, 0], [0, 0, 2]], {"H": [[0, [0.4, 1]]]}).system
    r = np.linspace(0, 5, 200)
    system = System(both.symbols, both.positions, both.bases, ghosts=ghosts)
    run = Run(system, np.diag([-1.0, 1.0]), np.eye(2), 2, core_densities={"H": (r, np.exp(-(r**2)))})
    local = local_terms(run, False, step=0.4)
    charge = local.wedge.volumes @ local.atomic_field(run.core_densities)[0]
    assert charge == pytest.approx((2 - len(ghosts)) * np.pi**1.5, rel=1e-3)
