"""The parts of the pair-local fit, each against libcint or a closed form."""

import numpy as np
import pytest
from pyscf import gto
from scipy.special import erfc

from aiida_liberi import Basis, Shell
from aiida_liberi.engine.interaction import ERFC, Interaction
from aiida_liberi.engine.local_fit.couplings import couplings
from aiida_liberi.engine.local_fit.distances import STENCIL, Stencils
from aiida_liberi.engine.local_fit.projections import projections
from aiida_liberi.engine.local_fit.radial import Species
from aiida_liberi.engine.local_fit.turning import fill_coupling, turned_coefficients
from aiida_liberi.engine.local_fit.waves import Waves
from aiida_liberi.engine.special.bessel import spherical_bessel

ORBITALS = [(0, 0.9), (2, 0.8), (3, 1.1)], [(0, 0.6), (2, 1.2)]
AUXILIARY = [(4, 1.0), (0, 0.7), (2, 1.3), (5, 1.1)], [(3, 0.9), (0, 1.5)]
BOND = np.array([0.9, -1.7, 1.2])
OMEGA = 0.3


def species(orbitals, auxiliary, waves):
    """Gaussians for both sets. There is no p shell, whose order differs in PySCF."""
    r = (np.arange(200) + 0.5) * 0.035
    l = np.array([own for own, _ in auxiliary])
    bessels = spherical_bessel(int(l.max()), np.outer(r, waves.k))
    transforms = np.array(
        [0.035 * r**2 * Shell.gaussian(*shell)(r) @ bessels[shell[0]] for shell in auxiliary]
    )
    potentials = np.array(
        [bessels[own] @ (waves.kernel * row) for own, row in zip(l, transforms, strict=True)]
    )
    return Species(Basis([Shell.gaussian(*shell) for shell in orbitals]), 7.0, r, l, transforms, potentials)


def libcint(name, *sides):
    """Integrals with erfc(ωr)/r between sets of (shells, position), in the order in which the shells are given."""
    atoms = [[(shell, position) for shell in shells] for shells, position in sides]
    flat = [each for side in atoms for each in side]
    basis = {f"X{n}": [[l, [exponent, 1]]] for n, ((l, exponent), _) in enumerate(flat)}
    mol = gto.M(atom=[(f"X{n}", at) for n, (_, at) in enumerate(flat)], basis=basis, unit="bohr")
    bounds = np.cumsum([0, *map(len, atoms)])
    with mol.with_range_coulomb(-OMEGA):
        return mol.intor(name, shls_slice=np.column_stack([bounds[:-1], bounds[1:]]).ravel().tolist())


@pytest.fixture(scope="module")
def both():
    waves = Waves.of(8.0, Interaction(ERFC, OMEGA), 17.0)
    return waves, *(species(*sets, waves) for sets in zip(ORBITALS, AUXILIARY, strict=True))


def test_turned_couplings_are_libcints(both):
    waves, bra, ket = both
    axial = couplings(bra, ket, waves.k, waves.kernel, np.array([np.linalg.norm(BOND)]))[0]
    out = np.full((16, 32), np.nan, np.float32)
    fill_coupling(np.ascontiguousarray(axial.swapaxes(1, 2), np.float32), BOND, bra.l, ket.l, (16, 32), out)
    expected = np.zeros(out.shape)
    expected[: ket.size, : bra.size] = libcint("int2c2e", (AUXILIARY[1], BOND), (AUXILIARY[0], 0 * BOND))
    assert out == pytest.approx(expected, abs=3e-6)


@pytest.mark.parametrize("bond", [BOND, 0 * BOND])
def test_turned_projections_are_libcints(both, bond):
    _, own, other = both
    values = projections(own, other, np.array([np.linalg.norm(bond)]))[0].swapaxes(1, 2)
    turned = turned_coefficients(
        values.astype(np.float32).ravel(), bond, own.l, own.orbital_l, other.orbital_l
    )
    expected = libcint("int3c2e", (ORBITALS[0], 0 * bond), (ORBITALS[1], bond), (AUXILIARY[0], 0 * bond))
    assert turned == pytest.approx(expected.T, abs=1e-5)


@pytest.mark.parametrize("omega", [1e-9, 0.02, 0.5])
def test_the_kernels_weights_give_the_energy_of_two_gaussian_charges(omega):
    waves, distance = Waves.of(6.0, Interaction(ERFC, omega), 20.0), 6.0
    ours = waves.kernel @ (np.exp(-(waves.k**2) / 2) * np.sinc(waves.k * distance / np.pi)) / (4 * np.pi)
    smeared = (2 + omega**-2) ** -0.5
    assert ours == pytest.approx((erfc(smeared * distance) - erfc(distance / 2**0.5)) / distance, abs=1e-8)


def test_a_table_has_few_distances_themselves_and_interpolates_many():
    def read(stencils):
        values = np.append(np.cos(2 * stencils.nodes), np.zeros(STENCIL))
        return (values[stencils.first[:, None] + np.arange(STENCIL)] * stencils.weights).sum(axis=1)

    few = np.array([4.4, 0, 7.1, 4.4])
    assert Stencils.of(few, 0.1).nodes.tolist() == [0, 4.4, 7.1]
    many = np.append(np.random.default_rng(0).uniform(0.1, 5, 300), 0)
    assert len(Stencils.of(many, 0.1).nodes) < 60
    for distances in (few, many):
        assert read(Stencils.of(distances, 0.1)) == pytest.approx(np.cos(2 * distances), abs=2e-6)
