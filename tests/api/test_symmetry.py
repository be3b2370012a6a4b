"""J, K and forces with symmetry: the same numbers for any density, from fewer blocks where the density allows."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import aiida_liberi as liberi
from tests.densities import huckel_density
from tests.libcint import Twin

SP, SPD = [[0, [0.6, 1]], [1, [0.7, 1]]], [[0, [0.6, 1]], [1, [0.7, 1]], [2, [0.9, 1]]]
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
FCC, HEXAGONAL = 1 - np.eye(3), np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0]])
OMEGA = 0.6


def ring(count, radius, height=0.0, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), np.full(count, height)])


def pyramid(shake=0.0):
    """C₅ᵥ, which no lattice has, in no special place or orientation."""
    positions = np.vstack([ring(5, 2.0), [0, 0, 1.5]]) @ TURN + [3, -1, 2]
    positions[0, 0] += shake
    return Twin(["H"] * 5 + ["N"], positions, {"H": SP, "N": SPD})


def crystal(symbols, positions, cell, basis=SP):
    return Twin(symbols, np.array(positions) @ TURN + [0.3, 0.1, 0.7], basis, np.array(cell) @ TURN).system


def diamond():
    """Half of its operations have a fractional translation, and one atom lies outside the cell."""
    return crystal(["C", "C"], [[0, 0, 0], [2, 2, 2] + 4 * FCC[0] - 8 * FCC[2]], 4 * FCC)


CRYSTALS = {  # a system, a k mesh, and the least factor that symmetry must save
    "diamond": (diamond, (3, 3, 3), 10),
    "diamond on an uneven mesh": (diamond, (3, 2, 2), 2),
    "buckled sheet": (
        lambda: crystal(["C", "C"], [[0, 0, 0], [0, 5 / 3**0.5, 1.1]], 5 * HEXAGONAL),
        (3, 3, 1),
        5,
    ),
    "helix": (
        lambda: crystal(["C"] * 5, ring(5, 1.5) + np.outer(range(5), [0, 0, 1.6]), [[0, 0, 8]]),
        (2, 1, 1),
        3,
    ),
}


def both_ways(function, system, density, kmesh, tolerance=1e-5):
    """The largest difference that symmetry makes, in tolerances, and the factor by which it cuts the blocks."""
    on, off = {}, {}
    ours = function(system, density, tolerance, OMEGA, kmesh, report=on)
    plain = function(system, density, tolerance, OMEGA, kmesh, settings={"symmetry": False}, report=off)
    assert np.abs(plain).max() > 100 * tolerance
    return np.abs(np.subtract(ours, plain)).max() / tolerance, off["blocks"] / on["blocks"]


def noise(shape, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary


def hermitian_noise(shape):
    values = noise(shape)
    return values + values.conj().swapaxes(-1, -2)


@pytest.mark.parametrize(("rest", "most_blocks"), [(0, 50), (1e-5, 231 + 50), (1, 231)])
def test_a_molecule_matches_libcint_however_symmetric_its_density(rest, most_blocks):
    twin, report = pyramid(), {}
    density = huckel_density(twin.system) + rest * noise([twin.system.size] * 2)
    coulomb, exchange = liberi.jk(twin.system, density, 1e-6, report=report)
    assert np.abs(coulomb - np.einsum("ijkl,lk->ij", twin.integrals(), density)).max() < 1e-6
    assert np.abs(exchange - np.einsum("ijkl,jk->il", twin.integrals(), density)).max() < 1e-6
    assert report["blocks"] <= most_blocks  # 21 pairs make 231 quartets


@pytest.mark.parametrize("rest", [0, 1e-4])
def test_a_molecules_forces_match_libcint(rest):
    twin, report = pyramid(), {}
    density = huckel_density(twin.system) + rest * hermitian_noise([twin.system.size] * 2)
    ours = liberi.jk_gradient(twin.system, density, 1e-5, report=report)
    assert np.abs(np.subtract(ours, twin.gradients(density))).max() < 1e-5
    assert report["tasks"] == 5 + 21 * (rest > 0)  # a task for each class of pairs, and for each pair


@pytest.mark.parametrize(("tolerance", "used"), [(1e-3, True), (1e-7, False)])
def test_the_geometry_must_have_an_operation_to_within_the_tolerance(tolerance, used):
    twin, report = pyramid(shake=1e-5), {}
    density = huckel_density(pyramid().system)
    coulomb = liberi.jk(twin.system, density, tolerance, report=report)[0]
    assert np.abs(coulomb - np.einsum("ijkl,lk->ij", twin.integrals(), density)).max() < tolerance
    assert (report["blocks"] < 100) == used


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_crystal_with_a_nearly_symmetric_density_needs_fewer_blocks(name):
    make, kmesh, least = CRYSTALS[name]
    density = huckel_density(system := make(), kmesh)
    change, saving = both_ways(liberi.jk, system, density + 3e-6 * noise(density.shape), kmesh)
    assert change < 1
    assert saving > least


def test_a_density_with_no_symmetry_costs_no_more():
    assert both_ways(liberi.exchange, diamond(), noise((2, 8, 8, 8)), (2, 2, 2), 1e-3) == pytest.approx(
        (0, 1), abs=1e-9
    )


def test_the_two_spins_of_an_antiferromagnet_share_their_blocks():
    system, kmesh = diamond(), (2, 2, 2)
    spins = np.array([huckel_density(system, kmesh, shifts=[sign, -sign]) for sign in (0.1, -0.1)])
    change, saving = both_ways(liberi.jk, system, spins, kmesh)
    one_change, one_saving = both_ways(liberi.jk, system, spins[0], kmesh)
    assert max(change, one_change) < 1
    assert saving > 1.3 * one_saving > 10


def test_a_sheets_forces_need_fewer_blocks():
    system, kmesh = CRYSTALS["buckled sheet"][0](), (3, 3, 1)
    spins = np.array([huckel_density(system, kmesh, shifts=[sign, -sign]) for sign in (0.1, -0.1)])
    change, saving = both_ways(liberi.jk_gradient, system, spins + 1e-5 * hermitian_noise(spins.shape), kmesh)
    assert change < 1
    assert saving > 2


@pytest.mark.parametrize(("exponent", "blocks"), [(0.6, 4), (0.61, 6)])
def test_atoms_are_alike_if_their_orbitals_are_whatever_their_labels(exponent, blocks):
    twin, report = (
        Twin(["H1", "H2"], [[0, 0, 0], [1, 1, 1]], {"H1": SP, "H2": [[0, [exponent, 1]], SP[1]]}),
        {},
    )
    exchange = liberi.jk(twin.system, np.eye(8), report=report)[1]
    assert np.abs(exchange - np.einsum("ijjl->il", twin.integrals())).max() < 1e-6
    assert report["blocks"] == blocks
