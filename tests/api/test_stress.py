"""The stress of the Coulomb and exchange energies, against finite strains at a fixed density matrix."""

import numpy as np
import pytest
from scipy.special import erf

import aiida_liberi as liberi
from tests.api.test_crystals import CELL, OMEGA, crystal, hermitian
from tests.api.test_symmetry import CRYSTALS, hermitian_noise
from tests.densities import huckel_density
from tests.libcint import Twin

STRAIN = np.array([[0.7, -0.4, 0.3], [-0.4, -0.5, 0.9], [0.3, 0.9, 0.6]])
MEASURES = {1: np.linalg.norm(CELL[0]), 2: np.linalg.norm(np.cross(*CELL[:2])), 3: np.linalg.det(CELL)}


def strained_slope(system, density, kmesh, omega, strain, tolerance=1e-9, step=0.004):
    """dE/dt of the two energies under the strain t × `strain`, as [J or K, ...], from five points."""

    def energies(t):
        stretch = np.eye(3) + t * strain
        moved = liberi.System(
            system.symbols, system.positions @ stretch, system.bases, cell=system.cell @ stretch
        )
        matrices = np.array(liberi.jk(moved, density, tolerance, omega, kmesh))
        return np.einsum("...kij,a...kji->a...", density, matrices).real / (2 * np.prod(kmesh))

    return np.tensordot([1, -8, 8, -1], [energies(n * step) for n in (-2, -1, 1, 2)], 1) / (12 * step)


@pytest.mark.parametrize(("directions", "kmesh"), [(3, (3, 2, 1)), (2, (2, 3, 1)), (1, (3, 1, 1))])
def test_the_stress_matches_a_finite_strain(directions, kmesh):
    system, density, report = crystal(directions), 5 * hermitian(np.prod(kmesh)), {}
    stresses = np.array(
        liberi.jk_gradient(system, density, 1e-7, OMEGA, kmesh, report=report, stress=True)[2:]
    )
    expected = strained_slope(system, density, kmesh, OMEGA, STRAIN) / MEASURES[directions]
    assert np.abs(expected).min() > 1e-4
    assert np.sum(stresses * STRAIN, axis=(1, 2)) == pytest.approx(expected, abs=1e-7)
    assert np.array_equal(stresses, stresses.swapaxes(1, 2))
    assert 0 < report["error_estimate"] < 1e-7


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_a_chain_of_far_apart_charges_has_the_closed_form(tolerance):
    exponent, length, omega, report = 1.0, 9.0, 0.02, {}
    basis = liberi.Basis([liberi.Shell.gaussian(0, exponent)])
    chain = liberi.System(["H"], [[0, 0, 0]], {"H": basis}, cell=[[0, length, 0]])
    stress = liberi.jk_gradient(chain, [[2.0]], tolerance, omega, report=report, stress=True)[2]
    # Two unit clouds repel by [erf(μr) - erf(νr)] / r. A complex step gives its derivative.
    mu, nu = exponent**0.5, (1 / exponent + 1 / omega**2) ** -0.5
    r = length * np.arange(1, 100) * (1 + 1e-8j)
    slope = 4 * np.sum((erf(mu * r) - erf(nu * r)) / r).imag / 1e-8
    assert np.abs(stress - np.diag([0, slope / length, 0])).max() < report["error_estimate"] < tolerance


@pytest.mark.parametrize("name", ["diamond on an uneven mesh", "buckled sheet", "helix"])
def test_symmetry_saves_blocks_and_leaves_the_stress_of_two_spins_as_it_is(name):
    make, kmesh, _ = CRYSTALS[name]
    system, on, off, tolerance = make(), {}, {}, 1e-5
    shifts = np.array([0.1, -0.1]) if len(system.symbols) == 2 else 0.0
    spins = np.array([huckel_density(system, kmesh, shifts=sign * shifts) for sign in (1, -1)])
    arguments = system, spins + 1e-5 * hermitian_noise(spins.shape), tolerance, 0.6, kmesh
    ours = liberi.jk_gradient(*arguments, report=on, stress=True)[2:]
    plain = liberi.jk_gradient(*arguments, settings={"symmetry": False}, report=off, stress=True)[2:]
    assert np.shape(ours) == (2, 2, 3, 3)
    assert np.abs(plain).max(axis=(2, 3)).min() > 30 * tolerance
    assert np.abs(np.subtract(ours, plain)).max() < tolerance
    assert on["blocks"] < off["blocks"]


def test_the_stress_with_symmetry_matches_a_finite_strain_that_breaks_it():
    make, kmesh, _ = CRYSTALS["buckled sheet"]
    density = huckel_density(system := make(), kmesh)
    stresses = np.array(liberi.jk_gradient(system, density, 1e-6, 0.6, kmesh, stress=True)[2:])
    area = np.linalg.norm(np.cross(*system.cell[:2]))
    expected = strained_slope(system, density, kmesh, 0.6, STRAIN, 1e-8) / area
    assert np.abs(expected).min() > 1e-4
    assert np.sum(stresses * STRAIN, axis=(1, 2)) == pytest.approx(expected, abs=1e-6)


def test_asking_for_the_stress_leaves_the_forces_as_they_are():
    arguments = crystal(2), hermitian(1)[0], 1e-6, OMEGA
    with_stress = liberi.jk_gradient(*arguments, stress=True)[:2]
    assert np.abs(np.subtract(with_stress, liberi.jk_gradient(*arguments))).max() < 1e-6


def test_a_molecule_has_no_stress():
    molecule = liberi.System(["He"], [[0, 0, 0]], crystal().bases)
    with pytest.raises(liberi.InputError, match="a stress needs a crystal"):
        liberi.jk_gradient(molecule, np.eye(4), stress=True)


def test_the_tolerance_holds_in_a_dense_chain_where_errors_of_one_sign_add_up():
    cell, basis = np.array([[2.76, -0.26, 1.0]]), {"H": [[0, [0.47, 1]]], "C": [[0, [0.8, 1]]]}
    positions = np.outer([0, 1 / 3, 2 / 3], cell) + np.array([[0, 0, 0], [0.1, 0.4, 0], [0, -0.2, 0.5]])
    system, along = (
        Twin(["C", "C", "H"], positions, basis, cell).system,
        np.outer(cell, cell) / np.sum(cell**2),
    )
    density, report = huckel_density(system, (1, 1, 1)), {}
    stresses = liberi.jk_gradient(system, density, 1e-4, 0.11, (1, 1, 1), report=report, stress=True)[2:]
    expected = strained_slope(system, density, (1, 1, 1), 0.11, along, 1e-8) / np.linalg.norm(cell)
    assert np.abs(np.sum(stresses * along, axis=(1, 2)) - expected).max() < report["error_estimate"] < 1e-4
