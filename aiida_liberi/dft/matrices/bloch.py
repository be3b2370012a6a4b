"""The k points at which the Bloch sums of a crystal's matrices are taken.

M(T)[i, j] = ⟨i in the home cell| M |j in the cell T⟩, and M(k) = Σ_T exp(2πi k·T) M(T). T counts lattice
vectors and k counts reciprocal vectors. A molecule is the case of the one cell T = 0.
"""

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

_SAME_POINT = 1e-12  # reciprocal vectors: the rounding of a mesh point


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
