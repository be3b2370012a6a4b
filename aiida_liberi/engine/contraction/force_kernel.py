"""The force kernel: derivative integrals, contracted with the two-particle density as they are made.

The bra is the gradient density of one pair, with reduced functions g. The ket has the reduced functions b. For
the pair's own reduced functions a, the kernel sums over the quartets

    exchange[g, a] = Σ_b (g|b) Γ[a, b],  where Γ[ij, kl] = D_il D_jk + D_ik D_jl
    coulomb[g]     = Σ_b (g|b) D_b

Only the few (g, a) in which g is part of a derivative of a are needed: the *terms*. The block (g|b) is never
turned back to products of orbitals. The smaller Γ is turned to reduced functions instead.

For the stress, the same two sums are also taken with each component of the quartet's arm as a factor.
"""

from typing import Any, NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import IK, IL, JK, JL, KL
from aiida_liberi.engine.quartets.products import PairMap, pair_map, reduce_rows
from aiida_liberi.engine.quartets.reduced import Members, Reduced, reduced_block, segments_end, side_of
from aiida_liberi.engine.quartets.segment import BRA, KET, Segments
from aiida_liberi.engine.quartets.workspace import stride_for
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.matrices import IN_ORDER, SINGLE, WIDEST, move
from aiida_liberi.engine.simd.memory import (
    address_of,
    doubles,
    flush_denormals,
    integers,
    restore_denormals,
    singles,
    use_widest_vectors,
)


class Weighting(NamedTuple):
    """The densities, and how each quartet meets them.

    The pieces of density n are those from `firsts[n]` to `firsts[n + 1]`. Each enters Γ with its `signs`, and the
    first is the one that J uses. `atoms` and `cells` are those of `Links`, and `weights` multiply the quartets.
    `arms` is [quartet, axis], as `stress.arms_of` gives it.
    """

    pieces: FloatArray
    signs: FloatArray
    firsts: IntArray
    offsets: IntArray
    atoms: IntArray
    cells: IntArray
    weights: FloatArray
    arms: FloatArray


class ForceSums(NamedTuple):
    """The terms, sorted by g, and what is summed for them.

    Those of g are from `starts[g]` to `starts[g + 1]`, and `slots` has the slot of each one's a. `exchange` is
    [density, moment, term], and `coulomb` is [density, moment, g]. Moment 0 is the plain sum. For the stress there
    are three more, which have a component of the arm as a factor.
    """

    starts: IntArray
    slots: IntArray
    exchange: FloatArray
    coulomb: FloatArray


@inner
def _fill_products(
    by: Weighting, density: int, quartet: int, slots: int, stride: int, out: int, spare: int
) -> None:
    """Write Γ as doubles [slot of kl, ij], with the Coulomb density D_kl as one more column.

    `slots` is the address of the ket's `slot_of_product`, `out` that of the result, and `spare` of working space.
    """
    use_widest_vectors()
    offsets, atoms, cells = by.offsets, by.atoms[quartet], by.cells[quartet]
    oi, oj, ok, ol = offsets[atoms[0]], offsets[atoms[1]], offsets[atoms[2]], offsets[atoms[3]]
    ni, nj = offsets[atoms[0] + 1] - oi, offsets[atoms[1] + 1] - oj
    nk, nl = offsets[atoms[2] + 1] - ok, offsets[atoms[3] + 1] - ol
    size, first = ni * nj, by.firsts[density]
    for piece in range(first, by.firsts[density + 1]):
        matrix, weight = by.pieces[piece], by.signs[piece] * by.weights[quartet] / 2
        for n in range(nk + nl):  # D_in and D_jn, spread over ij, for n = k and then n = l
            column, of_i, of_j = (
                (ok + n, cells[IK], cells[JK]) if n < nk else (ol + n - nk, cells[IL], cells[JL])
            )
            with_i, with_j = doubles(spare + 2 * n * size), doubles(spare + (2 * n + 1) * size)
            for i in range(ni):
                value = weight * matrix[of_i, oi + i, column]
                for j in range(nj):
                    with_i[i * nj + j], with_j[i * nj + j] = value, matrix[of_j, oj + j, column]
        for k in range(nk):
            for l in range(nl):
                row = doubles(out + integers(slots)[k * nl + l] * stride)
                of_k, of_l = doubles(spare + 2 * k * size), doubles(spare + 2 * (nk + l) * size)
                if piece == first:
                    row[size] = by.weights[quartet] * matrix[cells[KL], ok + k, ol + l]
                for n in range(size):
                    before = 0.0 if piece == first else row[n]
                    row[n] = before + of_l[n] * of_k[size + n] + of_k[n] * of_l[size + n]


@inner
def _reduce_density(
    space: Any, bra: PairMap, ket: PairMap, block: Reduced, room: tuple[int, int, int]
) -> int:
    """Turn the Γ of `_fill_products` from the first of three buffers into [slot of a, b] in the third.

    D_b becomes the row after the last slot. Returns the stride.
    """
    stride, kets, second, third = stride_for(bra.size + 1), block.shape[KET], room[1], room[2]
    move(space.from_double, (ket.size, bra.size + 1), (second, stride, IN_ORDER), (room[0], stride, IN_ORDER))
    reduce_rows(space, ket, bra.size + 1, stride, third, second)
    rows, narrow = ket.slot_of_reduced + block.first[KET], stride_for(kets)
    move(space.transpose, (kets, bra.size), (second, narrow, bra.slot_of_product), (third, stride, rows))
    last = second + bra.size * narrow
    move(space.transpose, (kets, 1), (last, 0, IN_ORDER), (third + bra.size, stride, rows))
    reduce_rows(space, bra, kets, narrow, third, second)
    move(space.copy, (1, kets), (third + bra.size * narrow, 0, IN_ORDER), (last, 0, IN_ORDER))
    return narrow


@inner
def _add_terms(
    values: Any, gamma: Any, stride: int, last: int, block: Reduced, sums: ForceSums, density: int, arm: Any
) -> None:
    """Add the products of the rows of a block (g|b) and of Γ. Both are pointers, and D_b is the row `last` of Γ."""
    kets, has_moments = block.shape[KET], sums.coulomb.shape[1] > 1
    coulomb, exchange = (
        doubles(address_of(sums.coulomb[density])),
        doubles(address_of(sums.exchange[density])),
    )
    whole = -(-kets // WIDEST) * WIDEST  # so that the loops below have no remainder
    for slot in range(last + 1):
        for b in range(kets, whole):
            gamma[slot * stride + b] = 0.0
    for row in range(block.shape[BRA]):
        g, own = block.first[BRA] + row, row * stride
        for b in range(kets, whole):
            values[own + b] = 0.0
        for term in range(sums.starts[g], sums.starts[g + 1] + 1):
            is_coulomb = term == sums.starts[g + 1]
            other = (last if is_coulomb else sums.slots[term]) * stride
            total = values[own] - values[own]  # a zero of their precision
            for b in range(whole):
                total += values[own + b] * gamma[other + b]
            out, at = (coulomb, g) if is_coulomb else (exchange, term)
            out[at] += total
            if has_moments:
                step = sums.coulomb.shape[2] if is_coulomb else sums.exchange.shape[2]
                for axis in range(3):
                    out[at + (axis + 1) * step] += arm[axis] * total


@compiled
def add_force_sums(
    gradient: Members,
    kets: Members,
    pair: int,
    segments: Segments,
    spaces: np.ndarray,
    by: Weighting,
    scratch: FloatArray,
    sums: ForceSums,
) -> None:
    """Add some quartets to the sums. `gradient` is the gradient density of the kets' pair number `pair`.

    `scratch` has three rows, each with room for a Γ.
    """
    mode, stop, own = flush_denormals(), 0, side_of(gradient.layouts, gradient.pairs, 0)
    bra = pair_map(kets.layouts, kets.pairs, pair, kets.layouts.mmax[kets.pairs.layout[pair]] + 1)
    first, second, third = address_of(scratch[0]), address_of(scratch[1]), address_of(scratch[2])
    for quartet in range(len(kets.chosen)):
        q, start, stop = kets.chosen[quartet], stop, segments_end(segments, stop, quartet)
        block = reduced_block(spaces, segments, start, stop, own, side_of(kets.layouts, kets.pairs, q))
        if block.shape[block.outer] == 0:
            continue
        space, values = spaces[block.precision], block.address
        ket = pair_map(kets.layouts, kets.pairs, q, block.mmax[KET])
        if block.outer == KET:
            values, shape = space.spare, (block.shape[KET], block.shape[BRA])
            source = block.address, block.stride, IN_ORDER
            move(space.transpose, shape, (values, stride_for(block.shape[KET]), IN_ORDER), source)
        room = first, second * space.per_double, third * space.per_double
        arm = by.arms[quartet, 0], by.arms[quartet, 1], by.arms[quartet, 2]
        for density in range(len(sums.coulomb)):
            _fill_products(by, density, quartet, ket.slot_of_product, stride_for(bra.size + 1), first, second)
            stride = _reduce_density(space, bra, ket, block, room)
            if block.precision == SINGLE:
                _add_terms(singles(values), singles(room[2]), stride, bra.size, block, sums, density, arm)
            else:
                _add_terms(doubles(values), doubles(room[2]), stride, bra.size, block, sums, density, arm)
    restore_denormals(mode)
