"""The force kernel: the potential that a bra pair's reduced functions feel, weighted by the two-particle density.

    V[a, M, L, j] = Σ T[L M, L' M_b, j] Γ[a, b] P̃ᵇ_L'(k_j)

Γ is applied first, so no derivative integral is ever formed. A derivative of function a has only five values of
M, its *slots*: its own, and ±(|M| ± 1). The Coulomb term has Γ[a, b] = D_a D_b, and needs one more row.
"""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import IK, IL, JK, JL, KL
from aiida_liberi.engine.overlaps.placed import Layouts, Pairs
from aiida_liberi.engine.quartets.blocks import Side, side_of
from aiida_liberi.engine.quartets.cutoffs import QUARTET
from aiida_liberi.engine.quartets.products import PairMap, map_and_transpose, pair_map
from aiida_liberi.engine.quartets.segment import Segments, begin_run, run_length, segment_orders, turned
from aiida_liberi.engine.quartets.translation import Workspace, fill_column, strides_of
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, combine, multiply_add

SLOTS = 5
_NONE = 1000


@compiled
def slot_values(M: int) -> tuple[int, int, int, int, int]:
    """The M of each slot of a function with M = `M`. A slot that is not needed gets a huge one."""
    m = abs(M)
    return M, m + 1, -m - 1, m - 1 if m > 0 else _NONE, 1 - m if m > 1 else _NONE


@compiled
def _fill_exchange_density(
    pieces: FloatArray, signs: FloatArray, offsets: IntArray, atoms: IntArray, cell: IntArray, out: FloatArray
) -> None:
    """out[k, l, i, j] = Σ_pieces sign (D_il D_jk + D_ik D_jl)."""
    oi, oj, ok, ol = offsets[atoms[0]], offsets[atoms[1]], offsets[atoms[2]], offsets[atoms[3]]
    ni, nj = offsets[atoms[0] + 1] - oi, offsets[atoms[1] + 1] - oj
    nk, nl = offsets[atoms[2] + 1] - ok, offsets[atoms[3] + 1] - ol
    out[: ni * nj * nk * nl] = 0.0
    for p, sign in enumerate(signs):
        density, spread = pieces[p], np.empty((2, max(nk, nl), 2, ni * nj))
        for side, (start, count, of_i, of_j) in enumerate(((ok, nk, IK, JK), (ol, nl, IL, JL))):
            for k in range(count):
                for i in range(ni):
                    for j in range(nj):
                        spread[side, k, 0, i * nj + j] = density[cell[of_i], oi + i, start + k] * sign
                        spread[side, k, 1, i * nj + j] = density[cell[of_j], oj + j, start + k]
        for k in range(nk):
            for l in range(nl):
                row = out[(k * nl + l) * ni * nj :]
                for n in range(ni * nj):
                    row[n] += (
                        spread[1, l, 0, n] * spread[0, k, 1, n] + spread[0, k, 0, n] * spread[1, l, 1, n]
                    )


@compiled
def _fill_coulomb_row(
    density: FloatArray, by: PairMap, maps: FloatArray, weight: float, out: FloatArray
) -> None:
    """The ket's own block of the density, in its reduced functions."""
    start, at, columns = 0, by.blocks - address(maps), density.shape[1]
    out[: len(by.source)] = 0.0
    for size in by.sizes:
        for product in range(size):
            value = (
                weight * density[by.source[start + product] // columns, by.source[start + product] % columns]
            )
            for reduced in range(size):
                out[by.target[start + reduced]] += maps[at + product * size + reduced] * value
        start, at = start + size, at + size * size


@compiled
def _add_group(
    t: tuple[int, int, int, int],
    ket: Side,
    group: int,
    orders: tuple[int, int],
    places: IntArray,
    groups_of_m: IntArray,
    gamma: tuple[int, int],
    y: int,
    potentials: tuple[FloatArray, FloatArray],
) -> None:
    """One group of k nodes: Y = Γ P̃ᵇ, and then V += T Y."""
    (matrix, per_m, per_l, width), (la, lb), (exchange, coulomb) = t, orders, potentials
    rows, top, length = len(exchange) + 1, min(ket.mmax, lb), places[lb + 1] - min(lb + 1, ket.mmax) * LANES
    per_row = ket.groups * ket.orders * LANES
    for mb in range(-top, top + 1):
        low, count = abs(mb), ket.row_start[abs(mb) + 1] - ket.row_start[abs(mb)]
        weights = (gamma[0] + ket.reduced_start[ket.mmax + mb], gamma[1], 1)
        table = ket.values + ket.row_start[low] * per_row + group * ket.orders * LANES
        for l in range(low, top + 1):  # from the ket's highest M on, the cells of one M are evenly spaced
            target = (y + places[l] + mb * LANES, length, (2 * top + 1) * LANES)
            combine(
                rows,
                lb + 1 - l if l == top else 1,
                count,
                target,
                weights,
                (table + l * LANES, LANES, per_row),
            )
    per_group = exchange.shape[3] * LANES
    per_slot, top = exchange.shape[2] * per_group, min(la, width)
    for n in range(len(groups_of_m)):
        first, count = groups_of_m[n, 1], groups_of_m[n, 2]
        for slot, M in enumerate(slot_values(groups_of_m[n, 0])):
            if abs(M) <= top:
                start = (
                    address(exchange) + (first * SLOTS + slot) * per_slot + group * per_group + abs(M) * LANES
                )
                column = (matrix + (width + M) * per_m + abs(M) * per_l, per_l, LANES)
                source = (y + first * length, length, LANES)
                multiply_add(
                    count,
                    la + 1 - abs(M),
                    length // LANES,
                    (start, SLOTS * per_slot, LANES),
                    source,
                    column,
                )
    for M in range(-top, top + 1):
        start = address(coulomb) + (len(coulomb) // 2 + M) * per_slot + group * per_group + abs(M) * LANES
        column = (matrix + (width + M) * per_m + abs(M) * per_l, per_l, LANES)
        multiply_add(
            1,
            la + 1 - abs(M),
            length // LANES,
            (start, 0, LANES),
            (y + (rows - 1) * length, 0, LANES),
            column,
        )


@compiled
def add_potentials(
    bra: tuple[int, IntArray],
    kets: tuple[Layouts, Pairs, IntArray],
    segments: Segments,
    chosen: IntArray,
    density: tuple[FloatArray, FloatArray, IntArray, IntArray, IntArray, FloatArray],
    space: Workspace,
    scratch: FloatArray,
    potentials: tuple[FloatArray, FloatArray],
) -> None:
    """Add the `chosen` segments, which share one bra part and one mesh, to V of exchange and of Coulomb.

    `bra` is the pair's index among the kets, and rows of (M, first reduced function, count).
    """
    (p, groups_of_m), (layouts, pairs, ket) = bra, kets
    pieces, signs, offsets, atoms, cells, weights = density
    gamma, size_a = scratch[2], len(potentials[0])
    for n in chosen:
        orders, quartet = segment_orders(segments, n), segments.plan[n, QUARTET]
        if orders.size == 0:
            continue
        q, la, lb, separation = ket[quartet], orders[0], orders[1], segments.separations[n]
        b = side_of(layouts, pairs.layout[q], segments.tables[n, 1], 1)
        by = pair_map(layouts, pairs, q, False)
        size_b, c, d = len(by.source), atoms[quartet, 2], atoms[quartet, 3]
        _fill_exchange_density(
            pieces, signs * (weights[quartet] / 2), offsets, atoms[quartet], cells[quartet], gamma
        )
        map_and_transpose(gamma, by, pair_map(layouts, pairs, p, False), scratch, gamma, size_b)
        own = pieces[0, cells[quartet, KL], offsets[c] : offsets[c + 1], offsets[d] : offsets[d + 1]]
        _fill_coulomb_row(own, by, pairs.maps, weights[quartet], gamma[size_a * size_b :])
        da = turned(pairs.frame[p], separation, 1.0, la.max(), len(potentials[1]) // 2)
        db = turned(pairs.frame[q], separation, 1.0, lb.max(), b.mmax)
        # The cells (L', M') in the order of L', so that a lower cut-off is a prefix. This is where M' = 0 lies.
        places, cell = np.empty(lb.max() + 2, np.int64), 0
        for l in range(len(places)):
            places[l], cell = (cell + min(l, b.mmax)) * LANES, cell + 2 * min(l, b.mmax) + 1
        length = run_length(len(la))
        for first in range(0, len(la), length):
            run_a, run_b = la[first : first + length], lb[first : first + length]
            spans, top = begin_run(space, segments, n, first, run_a, run_b), min(b.mmax, run_b.max())
            strides = strides_of(da, len(spans), places[run_b.max()] // LANES + top + 1)
            for mb in range(-top, top + 1):
                fill_column(space, spans, len(run_a), (da, db), mb, strides, places + mb * LANES)
            for g in range(len(run_a)):
                t = address(space.t) + g * strides[0], strides[1], strides[2], da.shape[1] // 2
                weighting, y = (address(gamma), size_b), address(scratch[0])
                _add_group(
                    t, b, first + g, (run_a[g], run_b[g]), places, groups_of_m, weighting, y, potentials
                )
