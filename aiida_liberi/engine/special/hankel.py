"""The spherical Bessel transform of many functions on one radial quadrature, as a matrix product."""

import math
from typing import Any, NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.lanes import aligned
from aiida_liberi.engine.simd.matrices import DOUBLE, IN_ORDER, WIDEST, move, product, routines
from aiida_liberi.engine.simd.memory import address_of, doubles, flush_denormals, location, restore_denormals
from aiida_liberi.engine.simd.scratch import Scratch
from aiida_liberi.engine.special.bessel import POINT_ROWS, POINTS, scaled_bessel

_WAVES = 45  # wave numbers that are taken together
_CACHED = 2**16  # Bessel functions that are made together, and stay in the cache until they are used
_FADE_AT, _FADE_WIDTH = 0.65, 0.06  # in units of the wave number that the grid resolves
_FADE_ENDS = 6.0  # widths after which erfc is 0 or 2 to the last digit

_scratch = Scratch()


class _Work(NamedTuple):
    """How many wave numbers and radii are taken together, the padded length of a row, and the buffers' addresses."""

    waves: int
    radii: int
    width: int
    points: int  # for `scaled_bessel`
    bessel: int  # [L, radius, wave number], with the weights in it
    copied: int  # [row, radius] of one L
    transposed: int  # [radius, row] of one L
    sums: int  # [L, wave number, row]


def bessel_sums(
    values: FloatArray, r: FloatArray, weights: FloatArray, resolved: FloatArray, k: FloatArray
) -> FloatArray:
    """Σ_n weights[n] j_L(k r[n]) values[L, row, n], as [L, k, row]. The wave numbers k must ascend.

    `resolved[n]` is the largest wave number that the grid can integrate near r[n], and must not grow with n. A
    node is faded out as k nears it: the function is smooth on that scale there, so the true contribution is nil,
    and the sum would be noise.
    """
    orders, rows, _ = values.shape
    out = aligned(orders * len(k) * rows).reshape(orders, len(k), rows)
    waves, width = _even_share(len(k), _WAVES), -(-rows // WIDEST) * WIDEST + 8
    radii = -(-_even_share(len(r), max(_CACHED // (orders * waves), 32)) // 8) * 8
    sizes = {
        "points": POINT_ROWS * POINTS,
        "bessel": orders * (waves * radii + 8),
        "copied": rows * radii,
        "transposed": radii * width,
        "sums": orders * waves * width,
    }
    work = _Work(
        waves, radii, width, **{name: location(_scratch(name, size)) for name, size in sizes.items()}
    )
    _fill_sums(routines()[DOUBLE], np.ascontiguousarray(values), (r, weights, resolved), k, work, out)
    return out


def _even_share(total: int, most: int) -> int:
    """The length of the fewest like pieces of up to `most` that make up a total."""
    return math.ceil(total / math.ceil(total / most)) if total else 1


@inner
def _fill_bessel(work: _Work, grid: Any, k: FloatArray, start: int, stop: int, orders: int) -> None:
    """`work.bessel` for the radii from `start` to below `stop`."""
    (r, weights, resolved), points, filled, done = grid, doubles(work.points), 0, 0
    for n in range(start, stop):
        for j in range(len(k)):
            fade = (k[j] / resolved[n] - _FADE_AT) * (1 / _FADE_WIDTH)
            kept = 1.0 if fade < -_FADE_ENDS else 0.0 if fade > _FADE_ENDS else math.erfc(fade) / 2
            points[filled], points[POINTS + filled] = k[j] * r[n], weights[n] * kept
            filled += 1
            if filled == POINTS or done + filled == (stop - start) * len(k):
                scaled_bessel(
                    work.points, filled, orders - 1, work.bessel + done, work.waves * work.radii + 8
                )
                filled, done = 0, done + filled


@compiled
def _fill_sums(
    using: Any,
    values: FloatArray,
    grid: tuple[FloatArray, FloatArray, FloatArray],
    k: FloatArray,
    work: _Work,
    out: FloatArray,
) -> None:
    (orders, rows, radii), resolved, width, mode = values.shape, grid[2], work.width, flush_denormals()
    for first in range(0, len(k), work.waves):
        waves, used = min(len(k) - first, work.waves), radii
        while used > 1 and k[first] > (_FADE_AT + _FADE_ENDS * _FADE_WIDTH) * resolved[used - 1]:
            used -= 1
        per_order = waves * width if used > work.radii else 0  # sums that are done at once share one place
        for start in range(0, used, work.radii):
            count = min(used - start, work.radii)
            _fill_bessel(work, grid, k[first : first + waves], start, start + count, orders)
            for l in range(orders):
                source = address_of(values) + l * rows * radii + start, radii, IN_ORDER
                if start + work.radii > ((orders - 1 - l) * rows + 1) * radii:
                    # A transpose reads whole vectors, which must not pass the end of the array.
                    move(using.copy, (rows, count), (work.copied, work.radii, IN_ORDER), source)
                    source = work.copied, work.radii, IN_ORDER
                move(using.transpose, (rows, count), (work.transposed, width, IN_ORDER), source)
                sums, bessel = work.sums + l * per_order, work.bessel + l * (work.waves * work.radii + 8)
                shape, right = (waves, rows, count), (work.transposed, width)
                product(using.product, shape, (sums, width), (bessel, waves), right, start > 0)
                if start + count == used:
                    target = address_of(out) + (l * len(k) + first) * rows, rows, IN_ORDER
                    move(using.copy, (waves, rows), target, (sums, width, IN_ORDER))
    restore_denormals(mode)
