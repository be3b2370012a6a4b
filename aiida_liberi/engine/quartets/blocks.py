"""The block kernel: (a|b) = Σ P̃ᵃ_L(k_j) T[L M_a, L' M_b, j] P̃ᵇ_L'(k_j) for all functions of two pairs."""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.placed import Layouts, Pairs
from aiida_liberi.engine.quartets.cutoffs import QUARTET
from aiida_liberi.engine.quartets.products import map_and_transpose, pair_map
from aiida_liberi.engine.quartets.segment import Segments, begin_run, run_length, segment_orders, turned
from aiida_liberi.engine.quartets.translation import Workspace, fill_column, strides_of
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, array_at, dot_add, multiply


class Side(NamedTuple):
    """One pair in a segment: its table, its layout, and its stride in the reduced block."""

    values: int
    groups: int
    orders: int
    mmax: int
    row_start: IntArray
    reduced_start: IntArray
    stride: int


@compiled
def side_of(layouts: Layouts, kind: int, table: IntArray, stride: int) -> Side:
    """A `Side` from a row of `Segments.tables`."""
    rows, reduced = layouts.row_start[kind], layouts.reduced_start[kind]
    return Side(table[0], table[2], table[3] + 1, layouts.mmax[kind], rows, reduced, stride)


@compiled
def pack_cells(side: Side, first: int, orders: IntArray, packed: FloatArray) -> IntArray:
    """Copy the (group, L) cells in use of each radial row next to each other.

    Returns [|M|, group] → the offset of that group in a row. After the groups come the length of a row, and the
    address of the first row with that |M|.
    """
    groups, at = len(orders), 0
    cells = np.zeros((min(side.mmax, orders.max()) + 1, groups + 2), np.int64)
    for m in range(len(cells)):
        for group in range(groups):
            cells[m, group + 1] = cells[m, group] + max(orders[group] + 1 - m, 0) * LANES
        cells[m, groups + 1] = address(packed) + at
        for row in range(side.row_start[m], side.row_start[m + 1]):
            for group in range(groups):
                count = cells[m, group + 1] - cells[m, group]
                source = array_at(
                    side.values + ((row * side.groups + first + group) * side.orders + m) * LANES, count
                )
                for n in range(count):
                    packed[np.uint64(at + n)] = source[n]
                at += count
    return cells


@compiled
def _add_run(
    space: Workspace,
    scratch: FloatArray,
    sides: tuple[Side, Side],
    turns: tuple[FloatArray, FloatArray],
    orders: tuple[IntArray, IntArray],
    spans: IntArray,
    first: int,
    block: int,
) -> None:
    """Add a run of k nodes: X = T P̃ᵇ, a column M_b of T at a time, and then P̃ᵃ X."""
    (a, b), da, (la, lb) = sides, turns[0], orders
    groups, x, t = len(la), address(scratch[1]), address(space.t)
    cells = pack_cells(a, first, la, scratch[0])
    top_b, per_row = min(b.mmax, lb.max()), b.groups * b.orders * LANES
    strides, places = strides_of(da, spans.shape[0], spans.shape[1]), np.arange(spans.shape[1]) * LANES
    per_group, per_m, per_l = strides
    for mb in range(-top_b, top_b + 1):
        low = abs(mb)
        count_b = b.row_start[low + 1] - b.row_start[low]
        fill_column(space, spans, groups, turns, mb, strides, places)
        for ma in range(1 - len(cells), len(cells)):
            m, length = abs(ma), cells[abs(ma), groups]
            for g in range(groups):
                ket = b.values + b.row_start[low] * per_row + ((first + g) * b.orders + low) * LANES
                matrix = t + g * per_group + (da.shape[1] // 2 + ma) * per_m + m * per_l + low * LANES
                target = (x + cells[m, g], length, LANES)
                multiply(
                    count_b,
                    la[g] + 1 - m,
                    lb[g] + 1 - low,
                    target,
                    (ket, per_row, LANES),
                    (matrix, per_l, LANES),
                )
            corner = block + a.reduced_start[a.mmax + ma] * a.stride + b.reduced_start[b.mmax + mb] * b.stride
            dot_add(
                a.row_start[m + 1] - a.row_start[m],
                count_b,
                length // LANES,
                (corner, a.stride, b.stride),
                (cells[m, groups + 1], length, LANES),
                (x, length, LANES),
            )


@compiled
def _cost(a: Side, b: Side, la: IntArray, lb: IntArray) -> float:
    """The operations of `_add_run` with the sides in this order."""
    size_a, size_b, cost = a.reduced_start[2 * a.mmax + 1], b.reduced_start[2 * b.mmax + 1], 0.0
    for g in range(len(la)):
        cost += size_b * (la[g] + 1) * (size_a + (2 * min(a.mmax, la[g]) + 1) * (lb[g] + 3))
    return cost


@compiled
def fill_blocks(
    bras: tuple[Layouts, Pairs, IntArray],
    kets: tuple[Layouts, Pairs, IntArray],
    segments: Segments,
    space: Workspace,
    scratch: FloatArray,
    out: FloatArray,
) -> None:
    """Write the blocks [bra product, ket product] of some quartets one after another. `scratch` has three rows."""
    (bra_layouts, bra_pairs, bra), (ket_layouts, ket_pairs, ket) = bras, kets
    reduced, n, at = scratch[2], 0, 0
    for quartet in range(len(bra)):
        p, q = bra[quartet], ket[quartet]
        size_a, size_b = bra_layouts.size[bra_pairs.layout[p]], ket_layouts.size[ket_pairs.layout[q]]
        reduced[: size_a * size_b] = 0.0
        while n < len(segments.plan) and segments.plan[n, QUARTET] == quartet:
            orders, separation = segment_orders(segments, n), segments.separations[n]
            if orders.size:
                a = side_of(bra_layouts, bra_pairs.layout[p], segments.tables[n, 0], 1)
                b = side_of(ket_layouts, ket_pairs.layout[q], segments.tables[n, 1], size_a)
                la, lb, fa, fb, sign = orders[0], orders[1], bra_pairs.frame[p], ket_pairs.frame[q], 1.0
                if _cost(b, a, lb, la) < _cost(a, b, la, lb):
                    a, b, la, lb, fa, fb, sign = b, a, lb, la, fb, fa, -1.0
                turns = (
                    turned(fa, separation, sign, la.max(), a.mmax),
                    turned(fb, separation, sign, lb.max(), b.mmax),
                )
                length = run_length(len(la))
                for first in range(0, len(la), length):
                    run = la[first : first + length], lb[first : first + length]
                    spans = begin_run(space, segments, n, first, run[0], run[1])
                    _add_run(space, scratch, (a, b), turns, run, spans, first, address(reduced))
            n += 1
        rows, columns = pair_map(ket_layouts, ket_pairs, q, True), pair_map(bra_layouts, bra_pairs, p, True)
        map_and_transpose(reduced, rows, columns, scratch, out[at:], size_b)
        at += size_a * size_b
