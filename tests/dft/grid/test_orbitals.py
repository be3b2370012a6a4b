"""Orbitals on the grid, against PySCF's values of the same Gaussians."""

import numpy as np
from pyscf.pbc import gto

from aiida_liberi.dft.grid.orbitals import GridOrbitals, GridShells, overlapping_links
from aiida_liberi.dft.grid.wedge import Wedge
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from tests.libcint import Twin

BASIS = {"C": [[l, [0.8, 1]] for l in range(5)], "H": [[0, [0.6, 1]], [1, [0.9, 1]]]}


def whole_grid(system, step):
    return Wedge.of(Symmetry.none(system).operations, step)[0]


def on_grid(system, step):
    pattern = overlapping_links(system, Symmetry.none(system))
    return GridOrbitals(system, pattern, whole_grid(system, step), np.float32)


def test_values_and_gradients_up_to_g_shells_are_pyscfs():
    twin = Twin(["C"], [[0.1, 0.2, 0.3]], BASIS)
    wedge = whole_grid(twin.system, 0.5)
    shells = GridShells(twin.system, {"C": twin.system.bases["C"].shells}, wedge, np.float32)
    for patch in range(len(wedge.patches)):
        for points, values in zip(wedge.positions(patch), shells.values(patch), strict=True):
            exact = twin.mol.eval_gto("GTOval_sph_deriv1", points.T)[:, :, twin.order].transpose(0, 2, 1)
            assert np.abs(values - exact if values.size else exact).max() < 3e-5


def test_the_density_and_its_gradient_are_pyscfs():
    twin = Twin(["H", "C", "H"], [[0, 0, 0], [1.2, 0.4, -1.5], [-3, 1, 2]], BASIS)
    orbitals = on_grid(twin.system, 0.7)
    matrices = np.random.default_rng(0).normal(size=(2, 1, twin.system.size, twin.system.size))
    matrices += matrices.transpose(0, 1, 3, 2)
    blocks = Blocks.of_dense(orbitals.pattern.sizes, np.zeros((1, 3), int), matrices).on(orbitals.pattern)
    for patch, points in enumerate(orbitals.wedge.patches):
        positions = orbitals.wedge.grid.positions(orbitals.wedge.numbers[points])
        values = twin.mol.eval_gto("GTOval_sph_deriv1", positions.T)[:, :, twin.order]
        exact = np.einsum("xpi,spi->sxp", values, values[0] @ matrices[:, 0]) * [[1], [2], [2], [2]]
        assert np.abs(orbitals.density(patch, blocks.values) - exact).max() < 2e-4


def test_a_constant_potential_gives_the_overlap_of_a_skewed_crystal_with_a_point_on_a_nucleus():
    lattice = np.array([[5.0, 0, 0], [6.0, 4.5, 0], [1, -1, 5.5]])
    twin = Twin(["H", "C", "H"], [[0, 0, 0], [1.2, 0.4, -1.5], [-7, 1, 2]], BASIS, cell=lattice)
    orbitals = on_grid(twin.system, 0.4)
    half = Blocks.zeros(orbitals.pattern, 1)
    # A constant u adds ∫ u · ∇(φφ) = 0.
    potential = np.ones((1, 4, len(orbitals.wedge.numbers)))
    for patch, points in enumerate(orbitals.wedge.patches):
        half.add(orbitals.half_matrix(patch, potential[..., points]))
    k = np.array([0.1, 0.3, -0.2])
    half = half.at(k)[0]
    cell = gto.M(atom=twin.mol.atom, a=lattice, basis=BASIS, unit="bohr", verbose=0)
    exact = cell.pbc_intor("int1e_ovlp", kpts=cell.get_abs_kpts(k))[np.ix_(twin.order, twin.order)]
    assert np.abs(half + half.conj().T - exact).max() < 3e-5
