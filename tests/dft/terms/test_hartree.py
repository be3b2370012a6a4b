"""The potential of neutral sets of Gaussian charges, against their lattice sums in real space."""

import itertools

import numpy as np
import pytest
from scipy.special import erf

from aiida_liberi import Basis, Shell, System
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.terms.hartree import HartreeSolver
from aiida_liberi.engine.lattice import lattice_vectors

LATTICE = np.array([[4.0, 0.5, 1.0], [1.5, 4.5, -0.5], [0, 1, 4.2]])
POSITIONS = np.array([[0, 0, 0], [0.6, -0.8, 1.3]])
EXPONENT = 1.5


def solved(periodic, charges, exponents):
    """Some points of a grid around two atoms, and the potential there."""
    cell = LATTICE[:periodic] if periodic else None
    system = System(["H", "H"], POSITIONS, {"H": Basis([Shell.gaussian(0, 0.3)])}, cell=cell)
    grid = UniformGrid.covering(system, 0.3)
    points = grid.positions(np.arange(grid.size)).T
    density = sum(
        charge * (a / np.pi) ** 1.5 * np.exp(-a * ((points - center) ** 2).sum(axis=1))
        for shift in shifts(system, 2)
        for center, charge, a in zip(POSITIONS + shift, charges, exponents, strict=True)
    )
    near = np.flatnonzero(np.linalg.norm(points - POSITIONS[1], axis=1) < 3.5)[::97]
    return system, points[near], HartreeSolver(grid)(density.reshape(grid.shape)).ravel()[near]


def shifts(system, count):
    ranges = (range(-count, count + 1) if periodic else [0] for periodic in system.pbc)
    return np.array(list(itertools.product(*ranges))) @ lattice_vectors(system)


def lattice_sum(system, points, count):
    distances = (
        np.linalg.norm(points[:, None, None] - POSITIONS - shifts(system, count)[:, None], axis=-1) + 1e-12
    )
    return (erf(EXPONENT**0.5 * distances) / distances).sum(axis=1) @ [1, -1]


@pytest.mark.parametrize("periodic", [0, 1, 2])
def test_a_dipole_feels_its_images_only_along_the_periodic_directions(periodic):
    system, points, potential = solved(periodic, (1, -1), (EXPONENT, EXPONENT))
    # A sheet's sum converges as 1 / count, which two counts remove.
    near, far = (lattice_sum(system, points, count) for count in (40, 121))
    assert np.abs(potential - (far + (far - near) / 2 * (periodic == 2))).max() < 3e-5
    assert np.abs(potential).max() > 0.3


def test_the_potential_of_a_solid_is_its_fourier_series():
    system, points, potential = solved(3, (1, -1), (EXPONENT, EXPONENT))
    cycles = np.array([n for n in itertools.product(range(-8, 9), repeat=3) if any(n)])
    waves = 2 * np.pi * cycles @ np.linalg.inv(LATTICE).T
    squares = (waves**2).sum(axis=1)
    amplitudes = 4 * np.pi / squares * np.exp(-squares / (4 * EXPONENT)) / np.linalg.det(system.cell)
    assert (
        np.abs(potential - np.cos((points[:, None] - POSITIONS) @ waves.T) @ amplitudes @ [1, -1]).max()
        < 1e-5
    )
