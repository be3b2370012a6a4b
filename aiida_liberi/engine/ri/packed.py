"""J and K from the factor B[P, i(i + 1)/2 + j], with (ij|kl) ≈ Σ_P B B."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.packing import packed_places


def coulomb(factor: FloatArray, density: FloatArray) -> FloatArray:
    """J_ij = Σ_P B_Pij Σ_kl B_Pkl D_lk."""
    places = packed_places(len(density))
    return (factor @ np.bincount(places.ravel(), density.ravel()) @ factor)[places]


def low_rank(density: FloatArray) -> tuple[FloatArray, FloatArray]:
    """U and V with D = U Vᵀ, and as few columns as D allows: one for each occupied orbital."""
    left, values, right = np.linalg.svd(density)
    kept = values > 1e-14 * values[0]
    return left[:, kept] * values[kept], right[kept].T


def exchange(factor: FloatArray, left: FloatArray, right: FloatArray) -> FloatArray:
    """K = Σ_P (B_P U) (B_P V)ᵀ, for D = U Vᵀ."""
    size, rank = left.shape
    square = np.take(factor, packed_places(size), axis=1)
    halves = np.hstack([left, right]).T @ square
    return halves[:, :rank].reshape(-1, size).T @ halves[:, rank:].reshape(-1, size)
