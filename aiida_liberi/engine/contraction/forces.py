"""Derivatives of ½ tr(DJ) and ½ tr(DK) with respect to the two atoms of one pair."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import IJ, Links
from aiida_liberi.engine.contraction.potentials import SLOTS, add_potentials, slot_values
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.gradients import center_derivatives
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.cutoffs import BRA, KIND, LEVEL
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, array_at, padded

_BATCH = 512  # quartets whose tables are held at once


@dataclass(frozen=True, eq=False)
class _Terms:
    """The derivatives of a pair's reduced functions along its bond frame's axes, as a sparse sum.

    A row of `indices` is (3 × centre + axis, reduced function, slot, M, radial row of the gradient density).
    `groups` has rows of (M, first reduced function, count); the vanishing functions come last, with M = 0.
    """

    groups: IntArray
    indices: IntArray
    factors: FloatArray


@cache
def _terms(plain: Layout, gradient: Layout) -> _Terms:
    derivatives = center_derivatives(plain, gradient.matrix(np.eye(3))[:, : gradient.reduced_start[-1]])
    reduced = plain.matrix(np.eye(3)).T @ derivatives.reshape(6, plain.size, -1)
    direction, function, other = np.nonzero(np.abs(reduced) > 1e-12)
    starts = np.append(plain.reduced_start, plain.size)
    groups = np.column_stack([[*range(-plain.mmax, plain.mmax + 1), 0], starts[:-1], np.diff(starts)])
    slots = np.repeat([slot_values(M) for M in groups[:, 0]], groups[:, 2], axis=0)
    M = np.searchsorted(gradient.reduced_start, other, side="right") - 1 - gradient.mmax
    row = other - gradient.reduced_start[M + gradient.mmax] + gradient.row_start[np.abs(M)]
    slot = np.argmax(slots[function] == M[:, None], axis=1)
    order = np.lexsort((slot, function))
    indices = np.column_stack([direction, function, slot, M, row])[order]
    return _Terms(groups, indices, reduced[direction, function, other][order])


@compiled
def _contract(
    indices: IntArray,
    factors: FloatArray,
    table: int,
    potentials: tuple[FloatArray, FloatArray],
    density: FloatArray,
    out: FloatArray,
) -> None:
    exchange, coulomb = potentials
    length = exchange[0, 0].size
    exchange, coulomb = exchange.reshape(-1, length), coulomb.reshape(-1, length)
    for n, factor in enumerate(factors):
        direction, function, slot, M = indices[n, 0], indices[n, 1], indices[n, 2], indices[n, 3]
        row, first, second = array_at(table + indices[n, 4] * length, length), 0.0, 0.0
        for cell in range(length):
            first += row[cell] * coulomb[len(coulomb) // 2 + M, cell]
            second += row[cell] * exchange[function * SLOTS + slot, cell]
        out[0, direction] += factor * first * density[function]
        out[1, direction] += factor * second


def pair_forces(
    integrator: Integrator, pairs: PairList, gradient: Placed, quartets: Quartets, density: Density
) -> FloatArray:
    """What moving one pair's two atoms does to its quartets' energy, as [density, J or K, centre, axis].

    The quartets are all those with that pair as their bra, and `gradient` holds its gradient density alone.
    """
    kets, pair = integrator.kets, int(quartets.bra[0])
    plain, frame = kets.densities[pair].layout, kets.pairs.frame[pair]
    terms, to_products = _terms(plain, gradient.densities[0].layout), plain.matrix(frame)
    offsets, (i, j) = pairs.system.offsets, pairs.atoms[pair]
    signs = density.parities * (density.phases**2).real
    firsts = np.flatnonzero(np.diff(density.owners, prepend=-1, append=-1))
    sums, largest = np.zeros((len(firsts) - 1, 2, 6)), int(kets.sizes.max())
    for start in range(0, len(quartets), _BATCH):
        batch = quartets[start : start + _BATCH]
        links, columns = Links.of(pairs, batch, density), 2 * int(kets.layouts.mmax.max()) + 1
        weights = 4 * 0.5 ** (int(pairs.on_site[pair]) + pairs.on_site[batch.ket])
        with_gradient_bra = Quartets(0 * batch.bra, batch.ket, batch.cells, batch.shifts, batch.tolerances)
        prepared = integrator.prepare(gradient, with_gradient_bra, columns)
        segments = prepared.segments
        cells = columns * LANES * int(segments.tables[:, 1, 3].max(initial=0) + 1)
        width = padded((plain.size + LANES) * max(largest + LANES, cells))
        scratch = integrator.scratch("rows", 3 * width).reshape(3, width)
        kinds = np.unique(segments.plan[:, [BRA, KIND, LEVEL]], axis=0, return_inverse=True)[1]
        for kind, owner in np.ndindex(kinds.max(initial=-1) + 1, len(sums)):
            chosen, own = np.flatnonzero(kinds == kind), slice(firsts[owner], firsts[owner + 1])
            table, _, groups, lmax = segments.tables[chosen[0], 0].tolist()
            shape = groups, lmax + 1, LANES
            exchange = integrator.scratch("potentials", plain.size * SLOTS * math.prod(shape))
            exchange.fill(0.0)
            potentials = exchange.reshape(-1, SLOTS, *shape), np.zeros((2 * plain.mmax + 3, *shape))
            weighting = density.pieces[own], signs[own], offsets, links.atoms, links.cells, weights
            bra, others = (pair, terms.groups), (kets.layouts, kets.pairs, batch.ket)
            add_potentials(bra, others, segments, chosen, weighting, prepared.space, scratch, potentials)
            block = density.pieces[
                own.start, links.cells[0, IJ], offsets[i] : offsets[i + 1], offsets[j] : offsets[j + 1]
            ]
            _contract(
                terms.indices, terms.factors, table, potentials, block.ravel() @ to_products, sums[owner]
            )
    return sums.reshape(-1, 2, 2, 3) @ frame.T
