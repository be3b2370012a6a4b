"""Spherical Bessel functions of all orders at once."""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import compiled

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))


@compiled
def _sin_cos(x: float) -> tuple[float, float]:
    """Taylor series around the nearest multiple of π. Unlike the C library's functions, they vectorise.

    The error is that of rounding x.
    """
    turns = np.rint(x * (1 / math.pi))
    rest, sign = x - turns * math.pi, 1 - 2 * abs(turns - 2 * np.rint(turns / 2))
    square, sin, cos = rest * rest, 0.0, 0.0
    for n in range(len(_SINE)):
        sin, cos = sin * square + _SINE[n], cos * square + _COSINE[n]
    return sign * rest * sin, sign * cos


@compiled
def fill_bessel(x: FloatArray, out: FloatArray) -> None:
    """out[l, i] = j_l(x[i]), for x ≥ 0.

    The upward recurrence is stable while l ≤ x. Beyond that, j_l / j_(l-1) comes from its continued fraction.
    """
    top, count = out.shape[0] - 1, len(x)
    ratio, inverse, before = np.zeros(count), np.empty(count), np.empty(count)
    lowest = top + 1.0
    for i in range(count):
        lowest = min(lowest, x[i])
    for l in range(top + 8 + int(6 * top ** (1 / 3)) if lowest < top else 0, int(lowest), -1):
        for i in range(count):
            ratio[i] = x[i] / (2 * l + 1 - x[i] * ratio[i])
        if l <= top:
            for i in range(count):
                out[l, i] = ratio[i]
    first = out[0]
    for i in range(count):
        safe = max(x[i], 1e-100)
        inverse[i] = 1 / safe
        sin, cos = _sin_cos(safe)
        first[i], before[i] = sin * inverse[i], cos * inverse[i]
    for l in range(1, top + 1):
        last, this = out[l - 1], out[l]
        for i in range(count):
            upward = (2 * l - 1) * inverse[i] * last[i] - before[i]
            this[i] = upward if l <= x[i] else this[i] * last[i]
            before[i] = last[i]


def spherical_bessel(lmax: int, x: FloatArray) -> FloatArray:
    """j_l(x) for l = 0 … lmax, with shape (lmax + 1, *x.shape)."""
    out = np.empty((lmax + 1, x.size))
    fill_bessel(np.array(x, dtype=float).ravel(), out)
    return out.reshape(lmax + 1, *x.shape)
