"""A Γ-centred k mesh, and the supercell whose lattice cells are all that the mesh can tell apart."""

import itertools
from functools import cached_property

import numpy as np
from scipy import fft

from aiida_liberi.dft.matrices.bloch import CellMatrices, mesh_points
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System

_MESH_AXES = (-5, -4, -3)
_TIE = 1e-4  # bohr


class Supercell:
    """Moves real matrices between their lattice cells and the points of a mesh.

    M(-k) is the conjugate of M(k), so `points` holds only one of each k and -k. Their `weights` add up to 1.
    Matrices on the mesh are (..., points, n, n). *Folded* matrices are (..., cells of the supercell, n, n), and
    each is the sum of M(T) over all the T that differ by a translation of the supercell.
    """

    def __init__(self, system: System, kmesh: tuple[int, int, int]) -> None:
        self.system, self.kmesh = system, kmesh
        self._cells = np.indices(kmesh).reshape(3, -1).T
        own, opposite = np.arange(len(self._cells)), self.number_of(-self._cells)
        self._kept, self._source = np.unique(np.minimum(own, opposite), return_inverse=True)
        self._conjugated = opposite < own
        self.points, self.weights = mesh_points(kmesh)[self._kept], np.bincount(self._source) / len(own)

    def number_of(self, cells: IntArray) -> IntArray:
        """The cell of the supercell in which each lattice translation falls."""
        return np.ravel_multi_index(tuple(cells.T), self.kmesh, mode="wrap")

    def on_points(self, matrices: CellMatrices) -> np.ndarray:
        """M(k) at the `points`."""
        values = np.moveaxis(matrices.values, -3, 0)
        folded = np.zeros((len(self._cells), *values.shape[1:]))
        for number, block in zip(self.number_of(matrices.cells), values, strict=True):
            folded[number] += block
        if len(folded) == 1:
            return np.moveaxis(folded, 0, -3)
        waves = fft.ifftn(folded.reshape(*self.kmesh, -1), axes=(0, 1, 2), norm="forward")
        return np.moveaxis(waves.reshape(folded.shape)[self._kept], 0, -3)

    def whole_mesh(self, matrices: np.ndarray) -> np.ndarray:
        """From the `points` to all points of the mesh, in the order of `mesh_points`."""
        whole = matrices[..., self._source, :, :]
        return np.where(self._conjugated[:, None, None], whole.conj(), whole)

    def folded(self, whole: np.ndarray) -> FloatArray:
        """Σ_k exp(-2πi k·T) M(k) / N, from matrices on all N points of the mesh."""
        grid = whole.reshape(*whole.shape[:-3], *self.kmesh, *whole.shape[-2:])
        return np.array(fft.fftn(grid, axes=_MESH_AXES, norm="forward").real).reshape(whole.shape)

    def unfolded(self, folded: FloatArray) -> CellMatrices:
        """Matrices that give the same M(k) on the mesh, and interpolate it between the points.

        The block of two atoms goes to the translation at which they are nearest. Ties share it equally.
        """
        cells, shares = self._nearest_images
        atoms = np.repeat(np.arange(len(self.system.symbols)), np.diff(self.system.offsets))
        return CellMatrices(
            cells, folded[..., self.number_of(cells), :, :] * shares[:, atoms[:, None], atoms]
        )

    @cached_property
    def _nearest_images(self) -> tuple[IntArray, FloatArray]:
        """The translations that `unfolded` uses, and the share of each as [translation, atom, atom]."""
        from ase.geometry import minkowski_reduce

        system, lattice = self.system, lattice_vectors(self.system)
        mesh, pbc = np.array(self.kmesh), np.array(system.pbc)
        # In the shortest vectors of the supercell, the nearest image is next to the one that rounding finds.
        periods = minkowski_reduce(lattice * mesh[:, None], pbc)[1] * mesh * pbc[:, None]
        inverse, count = np.linalg.pinv(periods @ lattice), len(system.symbols)
        around = np.array(list(itertools.product(*([-1, 0, 1] if own else [0] for own in pbc)))) @ periods
        rows = []
        for atom, position in enumerate(system.positions):
            bonds = (system.positions - position)[:, None]
            home = self._cells - np.rint((bonds + self._cells @ lattice) @ inverse).astype(int) @ periods
            cells = home[:, :, None] + around
            distances = np.linalg.norm(bonds[:, None] + cells @ lattice, axis=-1)
            nearest = distances < distances.min(axis=-1, keepdims=True) + _TIE
            other, cell, _ = np.nonzero(nearest)
            rows.append(
                (cells[nearest], np.full(len(other), atom), other, 1 / nearest.sum(axis=-1)[other, cell])
            )
        translations, first, second, share = map(np.concatenate, zip(*rows, strict=True))
        distinct, places = np.unique(translations, axis=0, return_inverse=True)
        shares = np.zeros((len(distinct), count, count))
        shares[places.ravel(), first, second] = share
        return distinct, shares
