"""Gaunt coefficients in a frame whose z is the axis of translation, where m is conserved."""

import threading
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.special.harmonics import gauss_legendre, legendre

# Two threads could each make a table. The cache would keep one, and free the other while its address is in use.
_MAKING = threading.Lock()


def axial_coupling(a: int, b: int) -> FloatArray:
    """i^(a - b - λ) (2λ + 1) ∫ Θ_am Θ_bm P_λ du, as a square [m, (λ - |a - b|)/2]."""
    (values, starts), count = axial_couplings(max(a, b)), min(a, b) + 1
    return values[starts[a, b] :][: count**2].reshape(count, count).T / 8


def axial_couplings(lmax: int, single: bool = False) -> tuple[FloatArray, IntArray]:
    """The squares 8 × `axial_coupling(a, b)`, transposed to [λ, m], for all a and b up to at least `lmax`.

    Returns them flat and one after another, and the index [a, b] at which each starts. With `single` they
    are in single precision. The arrays live as long as the process.
    """
    with _MAKING:
        return (_single_table if single else _table)(min(-(-max(lmax, 1) // 8) * 8, MAX_L))


@cache
def _single_table(lmax: int) -> tuple[np.ndarray, IntArray]:
    values, starts = _table(lmax)
    return values.astype(np.float32), starts


@cache
def _table(lmax: int) -> tuple[FloatArray, IntArray]:
    u, weights = gauss_legendre(2 * lmax + 1)
    theta = legendre(lmax, u)
    polynomials = np.polynomial.legendre.legvander(u, 2 * lmax) * weights[:, None]
    squares, starts, size = [], np.zeros((lmax + 1, lmax + 1), np.int64), 0
    for a, b in np.ndindex(starts.shape):
        lam, count = np.arange(abs(a - b), a + b + 1, 2), min(a, b) + 1
        factors = 8 * (2 * lam + 1) * (-1.0) ** ((a - b - lam) // 2)
        squares.append(((theta[:count, a] * theta[:count, b]) @ polynomials[:, lam] * factors).T.ravel())
        starts[a, b], size = size, size + count**2
    return np.concatenate(squares), starts
