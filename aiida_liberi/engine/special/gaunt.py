"""Gaunt coefficients in a frame whose z is the axis of translation, where m is conserved."""

from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.special.harmonics import gauss_legendre, legendre


def axial_coupling(a: int, b: int) -> FloatArray:
    """i^(a - b - λ) (2λ + 1) ∫ Θ_am Θ_bm P_λ du, as a square [m, (λ - |a - b|)/2]."""
    (values, starts), count = axial_couplings(max(a, b)), min(a, b) + 1
    return values[starts[a, b] :][: count**2].reshape(count, count) / 8


def axial_couplings(lmax: int) -> tuple[FloatArray, IntArray]:
    """Eight times `axial_coupling` for all orders up to at least `lmax`, flat, and where each square starts."""
    return _table(min(-(-max(lmax, 1) // 8) * 8, MAX_L))


@cache
def _table(lmax: int) -> tuple[FloatArray, IntArray]:
    u, weights = gauss_legendre(2 * lmax + 1)
    theta = legendre(lmax, u)
    polynomials = np.polynomial.legendre.legvander(u, 2 * lmax) * weights[:, None]
    squares, starts, size = [], np.zeros((lmax + 1, lmax + 1), np.int64), 0
    for a, b in np.ndindex(starts.shape):
        lam, count = np.arange(abs(a - b), a + b + 1, 2), min(a, b) + 1
        factors = 8 * (2 * lam + 1) * (-1.0) ** ((a - b - lam) // 2)
        squares.append(((theta[:count, a] * theta[:count, b]) @ polynomials[:, lam] * factors).ravel())
        starts[a, b], size = size, size + count**2
    return np.concatenate(squares), starts
