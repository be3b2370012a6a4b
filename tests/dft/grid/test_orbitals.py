"""Orbitals on the grid, against PySCF's values of the same Gaussians."""

import numpy as np
from pyscf.pbc import gto

from aiida_liberi.dft.grid.orbitals import GridOrbitals
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.matrices.bloch import CellMatrices
from tests.libcint import Twin

BASIS = {"C": [[l, [0.8, 1]] for l in range(5)], "H": [[0, [0.6, 1]], [1, [0.9, 1]]]}


def on_grid(system, step):
    shells = {label: basis.shells for label, basis in system.bases.items()}
    return GridOrbitals(system, shells, UniformGrid.covering(system, step))


def test_values_and_gradients_up_to_g_shells_are_pyscfs():
    twin = Twin(["C"], [[0.1, 0.2, 0.3]], BASIS)
    orbitals = on_grid(twin.system, 0.5)
    for number, box in enumerate(orbitals.boxes):
        exact = twin.mol.eval_gto("GTOval_sph_deriv1", orbitals.grid.points(box).T)[:, :, twin.order]
        assert np.abs(orbitals.values(number) - exact.transpose(2, 0, 1)).max() < 3e-5


def test_a_constant_potential_gives_the_overlap_of_a_skewed_crystal_with_a_point_on_a_nucleus():
    lattice = np.array([[5.0, 0, 0], [6.0, 4.5, 0], [1, -1, 5.5]])
    twin = Twin(["H", "C", "H"], [[0, 0, 0], [1.2, 0.4, -1.5], [-7, 1, 2]], BASIS, cell=lattice)
    orbitals, size = on_grid(twin.system, 0.4), twin.system.size
    half = np.zeros(len(orbitals.cells) * size**2)
    for number, box in enumerate(orbitals.boxes):
        # A constant u adds ∫ u · ∇(φφ) = 0.
        places, values = orbitals.half_matrix(number, np.ones((1, 4, orbitals.grid.points(box).shape[1])))
        np.add.at(half, places, values[0])
    k = np.array([0.1, 0.3, -0.2])
    half = CellMatrices(orbitals.cells, half.reshape(-1, size, size)).at(k)
    cell = gto.M(atom=twin.mol.atom, a=lattice, basis=BASIS, unit="bohr", verbose=0)
    exact = cell.pbc_intor("int1e_ovlp", kpts=cell.get_abs_kpts(k))[np.ix_(twin.order, twin.order)]
    assert np.abs(half + half.conj().T - exact).max() < 3e-5
