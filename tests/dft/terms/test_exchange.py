"""K from the pair-local fit, against libcint and the exact engine."""

import numpy as np
import pytest
from scipy.linalg import eigh

import aiida_liberi as liberi
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.terms.exchange.accuracy import Limits, reach
from aiida_liberi.dft.terms.exchange.fitted import FittedExchange, add_share, candidates
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.settings import Settings
from tests.libcint import SMALL, Twin


def fitted(system, matrices, omega, tolerance, kmesh=(1, 1, 1), symmetric=False):
    """K as blocks, from D as (channels, points of the mesh, n, n); and the elements of the panels that made it."""
    interaction = Interaction.for_exchange(system, Settings(omega=omega), kmesh)
    longest, limits = reach(system, kmesh, interaction, tolerance), Limits.of(tolerance)
    density = Blocks.zeros(Pattern.within(system, longest / 2), len(matrices))
    density.add_from_k(mesh_points(kmesh), matrices / np.prod(kmesh))
    symmetry = Symmetry.of(system, density) if symmetric else Symmetry.none(system)
    assert (len(symmetry) > 1) == symmetric
    fit = candidates(density, system, interaction, longest).fit(limits.smallest)
    exchange = FittedExchange(fit, system.kinds, density.pattern, symmetry, limits.negligible)
    tasks, sums = exchange.tasks(density, limits.threshold), np.zeros_like(density.values)
    shares = [tasks.share(task) for task in range(len(tasks.bras))]
    for share in shares:
        add_share(share, sums)
    return exchange.completed(sums), sum(panel.size for share in shares for panel, _ in share)


def two_spins(twin):
    """Projectors on the lowest levels of the kinetic energy and the nuclei."""
    core = twin.integrals("int1e_kin") + twin.integrals("int1e_nuc")
    states = eigh(core, twin.integrals("int1e_ovlp"))[1]
    return np.array([states[:, :count] @ states[:, :count].T for count in (6, 4)])


@pytest.fixture(scope="module")
def molecule():
    positions = [[0, 0, 0.2], [0.1, 1.5, -0.9], [0, -1.4, -1.0], [2.7, 0.3, 1.1], [3.9, 1.0, 2.3]]
    twin = Twin(["O", "H", "H", "O", "H"], positions, SMALL)
    return twin, two_spins(twin)


@pytest.mark.parametrize("omega", [0.0, 0.11, 1.5])
def test_both_spins_of_a_molecule_get_libcints_exchange(molecule, omega):
    twin, density = molecule
    expected = np.einsum("ijkl,sjl->sik", twin.integrals(omega=omega), density)
    ours = fitted(twin.system, density[:, None], omega, 1e-6)[0].at(np.zeros(3))
    assert np.abs(ours - expected).max() < 1e-4
    assert np.abs(np.linalg.eigvals(density @ (ours - expected))).max() < 5e-5  # in the filled levels


def test_a_looser_tolerance_does_less_work_and_errs_more(molecule):
    twin, density = molecule
    expected = np.einsum("ijkl,sjl->sik", twin.integrals(omega=0.11), density)
    found = [fitted(twin.system, density[:, None], 0.11, tolerance) for tolerance in (1e-2, 1e-3, 1e-4)]
    errors = [np.abs(exchange.at(np.zeros(3)) - expected).max() for exchange, _ in found]
    assert errors == sorted(errors, reverse=True)
    assert found[0][1] <= found[1][1] <= found[2][1]
    assert found[0][1] < found[2][1]


def test_many_distances_are_read_from_tables():
    cloud = np.indices((3, 3, 2)).reshape(3, -1).T * 2.4 + np.random.default_rng(0).normal(0, 0.2, (18, 3))
    twin = Twin(["H"] * 18, cloud, {"H": [[0, [0.7, 1]]]})
    density = two_spins(twin)
    ours = fitted(twin.system, density[:, None], 0.11, 1e-5)[0].at(np.zeros(3))
    assert np.abs(ours - np.einsum("ijkl,sjl->sik", twin.integrals(omega=0.11), density)).max() < 3e-5


@pytest.mark.parametrize(("omega", "symmetric"), [(0.3, False), (0.3, True), (0.0, True)])
def test_a_crystal_gets_the_exact_engines_exchange(omega, symmetric):
    bases = {"Li": [[0, [0.6, 1]], [1, [0.8, 1]]], "H": [[0, [0.7, 1]]]}
    system = Twin(["Li", "H"], [[0, 0, 0], [1.8, 1.8, 1.8]], bases, cell=3.6 * (1 - np.eye(3))).system
    kmesh = (3, 3, 3)
    overlap = liberi.overlap(system, mesh_points(kmesh))
    density = np.linalg.inv(overlap + 0.5 * np.eye(system.size))[None]
    expected = liberi.exchange(system, density, 1e-5, omega, kmesh, workers=1)
    ours = fitted(system, density, omega, 1e-5, kmesh, symmetric)[0].at(mesh_points(kmesh))
    assert np.abs(ours - expected).max() < 2e-4
