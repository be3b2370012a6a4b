"""The spherical Bessel transform of many functions on one radial quadrature, as a matrix product."""

import math
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import aligned
from aiida_liberi.engine.simd.matrices import DOUBLE, IN_ORDER, WIDEST, move, product, routines
from aiida_liberi.engine.simd.memory import address_of, flush_denormals, restore_denormals
from aiida_liberi.engine.simd.scratch import Scratch
from aiida_liberi.engine.special.bessel import POINT_ROWS, POINTS, scaled_bessel

_WAVES, _RADII = 45, 32  # wave numbers and radii whose Bessel functions stay in the cache together
_FADE_AT, _FADE_WIDTH = 0.65, 0.06  # in units of the wave number that the grid resolves
_FADE_ENDS = 6.0  # widths after which erfc is 0 or 2 to the last digit

_scratch = Scratch()


def bessel_sums(
    values: FloatArray, r: FloatArray, weights: FloatArray, resolved: FloatArray, k: FloatArray
) -> FloatArray:
    """Σ_n weights[n] j_L(k r[n]) values[L, row, n], as [L, k, row]. The wave numbers k must ascend.

    `resolved[n]` is the largest wave number that the grid can integrate near r[n], and must not grow with n. A
    node is faded out as k nears it: the function is smooth on that scale there, so the true contribution is nil,
    and the sum would be noise.
    """
    orders, rows, _ = values.shape
    width = -(-rows // 8) * 8
    out = aligned(orders * len(k) * rows).reshape(orders, len(k), rows)
    sizes = (
        POINT_ROWS * POINTS,
        orders * (_WAVES * _RADII + 8),
        2 * (_RADII + WIDEST) * width,
        orders * _WAVES * width,
    )
    work = tuple(map(_scratch, ("points", "bessel", "transposed", "sums"), sizes))
    _fill_sums(routines()[DOUBLE], np.ascontiguousarray(values), (r, weights, resolved), k, work, out)
    return out


@compiled
def _fill_sums(
    using: Any,
    values: FloatArray,
    grid: tuple[FloatArray, FloatArray, FloatArray],
    k: FloatArray,
    work: tuple[FloatArray, ...],
    out: FloatArray,
) -> None:
    (orders, rows, radii), (r, weights, resolved), mode = values.shape, grid, flush_denormals()
    points, bessel, transposed, sums = work[0], address_of(work[1]), address_of(work[2]), address_of(work[3])
    width, per_order = -(-rows // 8) * 8, _WAVES * _RADII + 8
    copied = transposed + (_RADII + WIDEST) * width
    step = -(-len(k) // max(-(-len(k) // _WAVES), 1))
    for first in range(0, len(k), max(step, 1)):
        waves, used = min(len(k) - first, step), radii
        while used > 1 and k[first] > (_FADE_AT + _FADE_ENDS * _FADE_WIDTH) * resolved[used - 1]:
            used -= 1
        for start in range(0, used, _RADII):
            count, filled, done = min(used - start, _RADII), 0, 0
            for n in range(start, start + count):
                per_wave = 1 / (resolved[n] * _FADE_WIDTH)
                for j in range(first, first + waves):
                    fade = k[j] * per_wave - _FADE_AT / _FADE_WIDTH
                    kept = 1.0 if fade < -_FADE_ENDS else 0.0 if fade > _FADE_ENDS else math.erfc(fade) / 2
                    points[filled], points[POINTS + filled] = k[j] * r[n], weights[n] * kept
                    filled += 1
                    if filled == POINTS or done + filled == count * waves:
                        scaled_bessel(address_of(points), filled, orders - 1, bessel + done, per_order)
                        filled, done = 0, done + filled
            for l in range(orders):
                source = (address_of(values) + l * rows * radii + start, radii, IN_ORDER)
                if start + _RADII > ((orders - 1 - l) * rows + 1) * radii:
                    # A transpose reads whole vectors, which must not pass the end of the array.
                    move(using.copy, (rows, count), (copied, _RADII, IN_ORDER), source)
                    source = (copied, _RADII, IN_ORDER)
                move(using.transpose, (rows, count), (transposed, width, IN_ORDER), source)
                target, kernel = (sums + l * waves * width, width), (bessel + l * per_order, waves)
                product(using.product, (waves, rows, count), target, kernel, (transposed, width), start > 0)
        for l in range(orders):
            target = address_of(out) + (l * len(k) + first) * rows
            move(
                using.copy,
                (waves, rows),
                (target, rows, IN_ORDER),
                (sums + l * waves * width, width, IN_ORDER),
            )
    restore_denormals(mode)
