"""Spherical Bessel functions of all orders at once."""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.memory import address_of, doubles, integers, use_widest_vectors

POINTS = 128  # arguments that `scaled_bessel` takes at once
POINT_ROWS = 7
_X, _SCALE, _SQUARE, _INVERSE, _FACTOR, _LOWER, _UPPER = range(0, POINT_ROWS * POINTS, POINTS)

# Tables, since LLVM would turn a product with 1/n back into a division, in every pass of a loop.
_HIGHEST = 400
_INVERSE_ODD = 1 / (2.0 * np.arange(_HIGHEST + 100) + 1)
_STEP = _INVERSE_ODD[:-1] * _INVERSE_ODD[1:]  # g_(l-1) = g_l - STEP[l] x² g_(l+1)

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))


@inner
def _sin_cos(x: float) -> tuple[float, float]:
    """sin x and cos x, by Taylor series around the nearest multiple of π.

    Unlike the C library's functions, they vectorise. The error is that of rounding x.
    """
    turns = np.rint(x * (1 / math.pi))
    rest, sign = x - turns * math.pi, 1 - 2 * abs(turns - 2 * np.rint(turns / 2))
    square, sin, cos = rest * rest, 0.0, 0.0
    for n in range(len(_SINE)):
        sin, cos = sin * square + _SINE[n], cos * square + _COSINE[n]
    return sign * rest * sin, sign * cos


@inner
def scaled_bessel(points: int, count: int, top: int, out: int, stride: int) -> None:
    """out[l, i] = scale[i] j_l(x[i]), for l ≤ top ≤ 400, i < count ≤ POINTS and x ≥ 0.

    `points` is the address of `POINT_ROWS` rows of `POINTS` doubles: x, the scale, and working space. `out` is an
    address too, and `stride` is that of l.

    The upward recurrence is stable while l ≤ x. For smaller x, Miller's downward recurrence runs on
    g_l = j_l (2l + 1)!!/x^l, which needs no division and cannot overflow, and is normalised by j_0 and j_1.
    """
    use_widest_vectors()
    # One pointer serves all the rows, so that LLVM can see that they do not overlap.
    p, first, is_needed = doubles(points), doubles(out), False
    for i in range(count):
        p[_SQUARE + i], p[_LOWER + i], p[_UPPER + i] = min(p[_X + i], top) ** 2, 1.0, 0.0
        is_needed |= p[_X + i] < top
    largest = 0  # positive doubles are ordered like their bits, and the maximum of integers vectorises
    for i in range(count):
        largest = max(largest, integers(points)[_SQUARE + i])
    integers(points)[_INVERSE] = largest
    extra = (
        (9 + int(3 * math.sqrt(math.sqrt(p[_INVERSE])))) // 4 * 4
    )  # orders above `top` at which Miller starts
    for l in range(top + extra if is_needed else 0, top, -4):
        steps = _STEP[l], _STEP[l - 1], _STEP[l - 2], _STEP[l - 3]
        for i in range(count):
            lower, upper = p[_LOWER + i], p[_UPPER + i]
            for step in steps:
                lower, upper = lower - step * p[_SQUARE + i] * upper, lower
            p[_LOWER + i], p[_UPPER + i] = lower, upper
    for l in range(top if is_needed else 0, 0, -1):
        step, row = _STEP[l], doubles(out + l * stride)
        for i in range(count):
            row[i] = value = p[_LOWER + i]
            p[_LOWER + i], p[_UPPER + i] = value - step * p[_SQUARE + i] * p[_UPPER + i], value
    for i in range(count):
        x, scale = max(p[_X + i], 1e-100), p[_SCALE + i]
        (sin, cos), inverse = _sin_cos(x), 1 / x
        j0, g0, g1 = sin * inverse, p[_LOWER + i], p[_UPPER + i] * x * (1 / 3)
        p[_FACTOR + i] = scale * (j0 * g0 + (j0 - cos) * inverse * g1) / (g0 * g0 + g1 * g1)
        p[_INVERSE + i], p[_LOWER + i], p[_UPPER + i] = inverse, scale * cos * inverse, scale * j0
    for i in range(count):
        first[i] = p[_UPPER + i]
    for l in range(1, top + 1):
        step, row = _INVERSE_ODD[l], doubles(out + l * stride)
        for i in range(count):
            p[_FACTOR + i] = factor = p[_FACTOR + i] * p[_X + i] * step
            last = p[_UPPER + i]
            upward, downward = (2 * l - 1) * p[_INVERSE + i] * last - p[_LOWER + i], row[i] * factor
            row[i] = value = downward if p[_X + i] < top else upward
            p[_LOWER + i], p[_UPPER + i] = last, value


@compiled
def fill_bessel(x: FloatArray, out: FloatArray) -> None:
    """out[l, i] = j_l(x[i]), for x ≥ 0. The rows of `out` must be contiguous."""
    if len(out) > _HIGHEST + 1:
        raise ValueError("spherical Bessel functions are limited to the order 400")
    points = np.empty((POINT_ROWS, POINTS))
    for start in range(0, len(x), POINTS):
        count = min(len(x) - start, POINTS)
        for i in range(count):
            points[0, i], points[1, i] = x[start + i], 1.0
        scaled_bessel(address_of(points), count, len(out) - 1, address_of(out) + start, out.strides[0] // 8)


def spherical_bessel(lmax: int, x: FloatArray) -> FloatArray:
    """j_l(x) for l = 0 … lmax, with shape (lmax + 1, *x.shape)."""
    out = np.empty((lmax + 1, x.size))
    fill_bessel(np.array(x, dtype=float).ravel(), out)
    return out.reshape(lmax + 1, *x.shape)
