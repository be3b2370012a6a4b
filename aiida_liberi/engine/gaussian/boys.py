"""The Boys function F_m(x) = ∫_0^1 t^2m exp(-x t²) dt."""

import math
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import compiled

MAX_ORDER = 16
# Points of the table in each unit of x, and terms of the Taylor series, which is then exact to 4e-17.
_PER_UNIT, _TERMS = 8, 9
_ASYMPTOTIC = 88  # from here on exp(-x) is below the rounding error of every F_m
_INVERSES = 1 / np.maximum(np.arange(2 * MAX_ORDER + 2), 1)


@cache
def boys_table() -> FloatArray:
    """F_m at x = point / _PER_UNIT as [point, m], with exp(-x) in the last column.

    The highest order comes from its power series, and the lower ones from the downward recurrence.
    """
    x, top = np.arange(_ASYMPTOTIC * _PER_UNIT + 1) / _PER_UNIT, MAX_ORDER + _TERMS - 1
    table = np.empty((len(x), top + 2))
    table[:, -1] = np.exp(-x)
    series = np.ones_like(x)
    for n in range(3 * _ASYMPTOTIC, 0, -1):
        series = 1 + series * 2 * x / (2 * (top + n) + 1)
    table[:, top] = table[:, -1] * series / (2 * top + 1)
    for m in range(top - 1, -1, -1):
        table[:, m] = (2 * x * table[:, m + 1] + table[:, -1]) / (2 * m + 1)
    return table


@compiled
def fill_boys(table: FloatArray, x: FloatArray, low: int, count: int, out: FloatArray) -> None:
    """Set out[n, i] = F_(low + n)(x[i]) for n < count. `table` is `boys_table()`.

    The highest order is a Taylor series around the nearest point of the table, or for large x the asymptotic
    form. The lower ones follow from F_m = (2x F_(m+1) + exp(-x)) / (2m + 1), which is stable.
    """
    top = low + count - 1
    for i in range(len(x)):
        decay = 0.0
        if x[i] < _ASYMPTOTIC:
            point = np.uint64(x[i] * _PER_UNIT + 0.5)
            step, power, value = point / _PER_UNIT - x[i], 1.0, 0.0
            for n in range(_TERMS):
                value += power * table[point, np.uint64(top + n)]
                decay += power
                power *= step * (1 / (n + 1))
            decay *= table[point, MAX_ORDER + _TERMS]
        else:
            inverse = 1 / x[i]
            value = math.sqrt(math.pi / 4 * inverse)
            for m in range(top):
                value *= (m + 0.5) * inverse
        out[np.uint64(count - 1), i] = value
        for n in range(count - 2, -1, -1):
            value = (2 * x[i] * value + decay) * _INVERSES[np.uint64(2 * (low + n) + 1)]
            out[np.uint64(n), i] = value
