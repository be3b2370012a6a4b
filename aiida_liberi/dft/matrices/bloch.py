"""Matrices of a crystal, as blocks between lattice cells and as their Bloch sums.

M(T)[i, j] = ⟨i in the home cell| M |j in the cell T⟩, and M(k) = Σ_T exp(2πi k·T) M(T). T counts lattice
vectors and k counts reciprocal vectors. A molecule is the case of the one cell T = 0.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray, real_array
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

_SAME_POINT = 1e-12  # reciprocal vectors: the rounding of a mesh point


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """Real matrices M(T). `cells` is (cells, 3), and `values` is (..., cells, n, n), such as one set a spin."""

    cells: IntArray
    values: FloatArray

    @classmethod
    def summed(cls, *terms: "CellMatrices") -> "CellMatrices":
        """Σ M(T) of some terms, on the sorted union of their cells. A cell may be listed several times."""
        cells, places = np.unique(np.vstack([term.cells for term in terms]), axis=0, return_inverse=True)
        shape = terms[0].values.shape
        total = np.zeros((*shape[:-3], len(cells), *shape[-2:]))
        blocks = (block for term in terms for block in np.moveaxis(term.values, -3, 0))
        for place, block in zip(places.ravel(), blocks, strict=True):
            total[..., place, :, :] += block
        return cls(cells, total)

    def at(self, k: FloatArray) -> np.ndarray:
        """M(k), as (..., n, n) for one k point and as (..., points, n, n) for rows of them.

        It is real if all the points are Γ.
        """
        flat = self.values.reshape(*self.values.shape[:-2], -1)
        angles = 2 * np.pi * k @ self.cells.T
        sums = np.cos(angles) @ flat
        if angles.any():
            sums = sums + 1j * (np.sin(angles) @ flat)
        return sums.reshape(*sums.shape[:-1], *self.values.shape[-2:])

    def transposed(self) -> "CellMatrices":
        """M(-T)ᵀ, which equals M(T) when M is Hermitian."""
        return CellMatrices(-self.cells, self.values.swapaxes(-1, -2))

    def scaled(self, factor: float) -> "CellMatrices":
        """The matrices times a number."""
        return CellMatrices(self.cells, factor * self.values)


def checked_k(system: System, k: ArrayLike | None) -> FloatArray:
    """A user's k point, or rows of them, as an array. None is Γ."""
    points = real_array(np.zeros(3) if k is None else k, "k")
    if points.ndim not in (1, 2) or points.shape[-1] != 3 or not points.size:
        raise InputError(f"k must be three numbers, or rows of three, but has shape {points.shape}")
    if (points * ~np.array(system.pbc)).any():
        raise InputError("k must be 0 along the directions that are not periodic")
    return points


def is_real_point(k: FloatArray) -> np.ndarray:
    """Whether each k differs from -k by a reciprocal vector, so that the Bloch sum of real blocks is real."""
    return np.asarray((np.abs(2 * k - np.rint(2 * k)) < _SAME_POINT).all(axis=-1))


def mesh_points(kmesh: tuple[int, int, int]) -> FloatArray:
    """The points of a Γ-centred mesh, as rows in the order of PySCF's ``make_kpts``."""
    return np.indices(kmesh).reshape(3, -1).T / np.array(kmesh)
