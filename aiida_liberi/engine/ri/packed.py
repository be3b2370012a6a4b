"""J and K from the factor B[P, i(i + 1)/2 + j], where (ij|kl) ≈ Σ_P B[P, ij] B[P, kl]."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.packing import packed_places


def coulomb(factor: FloatArray, density: FloatArray) -> FloatArray:
    """J_ij = Σ_P B_Pij Σ_kl B_Pkl D_lk."""
    places = packed_places(len(density))
    return (factor @ np.bincount(places.ravel(), density.ravel()) @ factor)[places]


def low_rank(density: FloatArray) -> tuple[FloatArray, FloatArray]:
    """U and V with D = U Vᵀ, each of shape (n, rank of D). An SCF density's rank is its occupied orbitals."""
    left, values, right = np.linalg.svd(density)
    kept = values > 1e-14 * values[0]
    return left[:, kept] * values[kept], right[kept].T


def exchange(factor: FloatArray, left: FloatArray, right: FloatArray) -> FloatArray:
    """K = Σ_P (B_P U) (B_P V)ᵀ for D = U Vᵀ, where U is `left`, V is `right` and B_P is an (n, n) matrix."""
    size, rank = left.shape
    square = np.take(factor, packed_places(size), axis=1)
    transformed = np.hstack([left, right]).T @ square
    return transformed[:, :rank].reshape(-1, size).T @ transformed[:, rank:].reshape(-1, size)
