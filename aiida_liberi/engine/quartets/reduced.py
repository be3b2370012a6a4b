"""The block between the reduced functions of two pairs, which the block kernel and the force kernel share.

    X[M, (L, j), b] = Σ_L' T[L M, L' M_b, j] P̃ᵇ_L'(k_j)
    (a|b)           = Σ_(L, j) P̃ᵃ_L(k_j) X[M_a, (L, j), b]

The functions a belong to the *outer* side, whose order L is the outermost loop. The functions b belong to the
*inner* side, and lie along the vectors. Either the bra or the ket can be the outer side, whichever is cheaper.
A *line* is what the outer side's table holds at one (L, j). A *term* is what one (L, L', j) adds to the sum.

Every term that is weak enough is summed in single precision. The few strong ones, at low L and L', are then
added in double precision.
"""

import math
from typing import Any, NamedTuple

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.overlaps.placed import Layouts, Pairs
from aiida_liberi.engine.quartets.segment import BRA, KET, Segments
from aiida_liberi.engine.quartets.translation import (
    Stretch,
    fill_coupling,
    fill_stairs,
    fill_turns,
    fill_weights,
    nodes_reaching,
    steps_at,
    stretch_length,
)
from aiida_liberi.engine.quartets.workspace import LINES, stride_for
from aiida_liberi.engine.simd.compiled import inner
from aiida_liberi.engine.simd.matrices import DOUBLE, IN_ORDER, SINGLE, WIDEST, move, product, products
from aiida_liberi.engine.simd.memory import address_of, integers

_NODES_TOGETHER = 4  # whose T and P̃ᵇ stay in the first cache while all M' are done


class Members(NamedTuple):
    """The bras or the kets of some quartets: the tables of their `Placed`, and the pair of each quartet."""

    layouts: Layouts
    pairs: Pairs
    chosen: IntArray


class Side(NamedTuple):
    """One pair of a quartet, as far as the reduced functions with |M| ≤ `mmax` go.

    The radial rows of |M| start at `integers(row_start)[|M|]`, and the reduced functions of M, which may be
    negative, at `integers(reduced_start)[M]`. `frame` is the address of the bond frame.
    """

    mmax: int
    row_start: int
    reduced_start: int
    frame: int


class Reduced(NamedTuple):
    """A reduced block in the workspace of its `precision`, as [outer function, inner function].

    It has `shape[side]` functions from `first[side]` on, which are those with |M| ≤ `mmax[side]`. The others are
    negligible. `outer` is `BRA` or `KET`.
    """

    precision: int
    outer: int
    address: int
    stride: int
    mmax: tuple[int, int]
    first: tuple[int, int]
    shape: tuple[int, int]


@inner
def side_of(layouts: Layouts, pairs: Pairs, pair: int) -> Side:
    """A pair with all its reduced functions."""
    kind = pairs.layout[pair]
    mmax = layouts.mmax[kind]
    rows, reduced = address_of(layouts.row_start[kind]), address_of(layouts.reduced_start[kind])
    return Side(mmax, rows, reduced + mmax, address_of(pairs.frame[pair]))


@inner
def _functions(side: Side, mmax: int) -> tuple[int, int]:
    """The first reduced function with |M| ≤ mmax, and the number of them."""
    start = integers(side.reduced_start)
    return start[-mmax], max(start[mmax + 1] - start[-mmax], 0)


@inner
def _cost(a: Side, b: Side, lines: int, terms: int) -> int:
    """About how many vector instructions a block takes with `a` as its outer side."""
    start, vectors = integers(b.reduced_start), 0
    for m in range(-b.mmax, b.mmax + 1):
        vectors += -(-(start[m + 1] - start[m]) // WIDEST)
    whole = -(-_functions(b, b.mmax)[1] // WIDEST)
    return (terms + 6 * lines) * (2 * a.mmax + 1) * vectors + lines * _functions(a, a.mmax)[1] * whole


@inner
def _pack_inner_table(space: Any, table: Any, b: Side, stretch: Stretch) -> None:
    """Copy P̃ᵇ into `space.inner_table`, in its precision and with the rows of each |M'| on whole vectors."""
    rows, orders, start = integers(b.row_start), stretch.inner_lmax + 1, space.inner_table
    for m in range(b.mmax + 1):
        space.inner_start[m] = start
        start += stretch.nodes * orders * -(-(rows[m + 1] - rows[m]) // space.lanes) * space.lanes
    low, high = 0, stretch.nodes
    for l in range(orders):
        low, high = nodes_reaching(space, 0, l, low, high)
        source = table.values + (l * table.nodes + stretch.first + low) * table.rows
        for m in range(min(l, b.mmax) + 1):
            count = rows[m + 1] - rows[m]
            width = -(-count // space.lanes) * space.lanes
            target = space.inner_start[m] + (low * orders + l) * width, orders * width, IN_ORDER
            move(space.from_double, (high - low, count), target, (source + rows[m], table.rows, IN_ORDER))


@inner
def _fill_x(space: Any, b: Side, stretch: Stretch, l: int, nodes: Any, t: Any, x: Any) -> None:
    """X of one L, for a range of `nodes`.

    `t` holds the number of M and the strides of `fill_coupling`, and `x` the address and the strides of M and line.
    """
    (low, high), (width, per_node, per_order), (target, per_m, per_line) = nodes, t, x
    start, orders = integers(b.reduced_start), stretch.inner_lmax + 1
    for first in range(low, high, _NODES_TOGETHER):
        batch, line = min(high - first, _NODES_TOGETHER), target + (first - low) * per_line
        for m in range(
            -b.mmax, b.mmax + 1
        ):  # in ascending order, so that each overwrites the spill of the last
            count = start[m + 1] - start[m]
            padded = -(-count // space.lanes) * space.lanes
            products(
                space.product,
                (batch, width, count),
                (abs(m), 0, address_of(space.stairs[l, first])),
                (line + start[m] - start[-b.mmax], per_m, per_line),
                (space.t + first * per_node + (b.mmax + m) * width, per_order, per_node),
                (space.inner_start[abs(m)] + first * orders * padded, padded, orders * padded),
            )


@inner
def _add_lines(space: Any, a: Side, columns: int, lines: int, top: int, written: int) -> None:
    """Add P̃ᵃ X over the gathered lines, for |M| ≤ top. The block's rows with |M| > `written` hold nothing yet."""
    rows, start, stride = integers(a.row_start), integers(a.reduced_start), stride_for(columns)
    width = rows[a.mmax + 1]
    for m in range(-top, top + 1):
        first = space.first_line[abs(m)]
        product(
            space.product,
            (start[m + 1] - start[m], columns, lines - first),
            (space.block + start[m] * stride, stride),
            (space.outer_table + first * width + rows[abs(m)], width),
            (space.x + (a.mmax + m) * (LINES * stride + WIDEST) + first * stride, stride),
            abs(m) <= written,
        )


@inner
def _add_stretch(
    space: Any, segments: Segments, segment: Any, outer: int, a: Side, b: Side, stretch: Stretch, written: int
) -> int:
    """Add the terms in `space.stairs` to the block. Returns the highest |M| of its rows that are now written."""
    table, mmax = segments.tables[segment.table[outer]], (a.mmax, b.mmax)
    fill_weights(space, segment, segments.meshes[segment.mesh], stretch)
    fill_turns(space, segment, outer, stretch, (a.frame, b.frame), mmax)
    _pack_inner_table(space, segments.tables[segment.table[1 - outer]], b, stretch)
    rows, columns, lines, top = integers(a.row_start), _functions(b, b.mmax)[1], 0, -1
    stride, width = stride_for(columns), rows[a.mmax + 1]
    for l in range(stretch.outer_lmax + 1):
        steps = steps_at(space, l, stretch.nodes)
        low, high = steps[0], steps[1]
        if low >= high:
            continue
        if lines + high - low > LINES:
            _add_lines(space, a, columns, lines, top, written)
            lines, top, written = 0, -1, max(written, top)
        while top < min(l, a.mmax):
            top += 1
            space.first_line[top] = lines
        per_node, per_order = fill_coupling(space, segment.kind, stretch, l, steps, mmax)
        per_m = LINES * stride + WIDEST
        x = space.x + (a.mmax - top) * per_m + lines * stride, per_m, stride
        _fill_x(space, b, stretch, l, (low, high), (2 * top + 1, per_node, per_order), x)
        source = table.values + (l * table.nodes + stretch.first + low) * table.rows, table.rows, IN_ORDER
        target = space.outer_table + lines * width, width, IN_ORDER
        move(space.from_double, (high - low, rows[top + 1]), target, source)
        lines += high - low
    _add_lines(space, a, columns, lines, top, written)
    return max(written, top)


@inner
def _arrange(segments: Segments, start: int, stop: int, bra: Side, ket: Side) -> tuple[int, int, Side, Side]:
    """The precision that some segments need, their outer side, and the outer and inner `Side` as far as they matter."""
    bra_lmax = ket_lmax = bra_lines = ket_lines = terms = 0
    precision = SINGLE
    for n in range(start, stop):
        segment = segments.rows[n]
        if segment.nodes:
            bra_lmax, ket_lmax = max(bra_lmax, segment.order[BRA]), max(ket_lmax, segment.order[KET])
            bra_lines, ket_lines = bra_lines + segment.lines[BRA], ket_lines + segment.lines[KET]
            terms, precision = terms + segment.terms, DOUBLE if segment.strong < math.inf else precision
    bra = Side(min(bra.mmax, bra_lmax), bra.row_start, bra.reduced_start, bra.frame)
    ket = Side(min(ket.mmax, ket_lmax), ket.row_start, ket.reduced_start, ket.frame)
    if _cost(ket, bra, ket_lines, terms) <= _cost(bra, ket, bra_lines, terms):
        return precision, KET, ket, bra
    return precision, BRA, bra, ket


@inner
def reduced_block(spaces: Any, segments: Segments, start: int, stop: int, bra: Side, ket: Side) -> Reduced:
    """The sum of the segments from `start` to below `stop`, which are those of one quartet."""
    precision, outer, a, b = _arrange(segments, start, stop, bra, ket)
    first_column, columns = _functions(b, b.mmax)
    stride, written = stride_for(columns), -1
    for current in range(precision + 1):
        space = spaces[current]
        if current == DOUBLE:  # the strong terms are added to the sum of the weak ones
            first_row, rows = _functions(a, written)
            source = spaces[SINGLE].block + first_row * stride, stride, IN_ORDER
            target = space.block + first_row * stride, stride, IN_ORDER
            move(spaces[SINGLE].to_double, (rows, columns), target, source)
        for n in range(start, stop):
            segment = segments.rows[n]
            floor = segment.strong if current == DOUBLE else segment.negligible
            ceiling = math.inf if current == DOUBLE else segment.strong
            for first in range(0, segment.nodes if floor < ceiling else 0, stretch_length(segment.nodes)):
                stretch = fill_stairs(space, segments, segment, outer, first, floor, ceiling)
                if stretch.outer_lmax >= 0:
                    written = _add_stretch(space, segments, segment, outer, a, b, stretch, written)
    first_row, rows = _functions(a, written)
    mmax, firsts, shape = (written, b.mmax), (first_row, first_column), (rows, columns)
    if outer == KET:
        mmax, firsts, shape = (b.mmax, written), (first_column, first_row), (columns, rows)
    return Reduced(
        precision, outer, spaces[precision].block + first_row * stride, stride, mmax, firsts, shape
    )


@inner
def segments_end(segments: Segments, start: int, quartet: int) -> int:
    """Where the segments of a quartet end, if they begin at `start`."""
    while start < len(segments.rows) and segments.rows[start].quartet == quartet:
        start += 1
    return start
