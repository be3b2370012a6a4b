"""The k nodes, the orders L and the precision that each segment needs, from Schwarz bounds."""

import math
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.budget import BLOCK_ORDERS, BLOCK_WAVES, SINGLE_RANGE
from aiida_liberi.engine.quartets.meshes import LAGUERRE, MULTIPOLE
from aiida_liberi.engine.quartets.segment import BRA, KET, Segments
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.memory import doubles

_SINGLE_MOMENTS = 16  # the highest L + L' at which moments and their couplings stay within its exponents
_FEWEST_SHARES = 32  # the allowed error is split among the nodes, but never among fewer than these
_WAVE_STEP = 1 / np.sqrt(np.maximum(4.0 * np.arange(MAX_L + 2) ** 2 - 1, 1))


@inner
def tails_at(table: Any, node: int) -> Any:
    """A pointer to the `tail_norms` [L] of a `TABLE` at one node."""
    return doubles(table.tails + node * (table.orders + 1))


@inner
def _order_needed(own: Any, other: Any, node: int, spread: FloatArray, allowed: float) -> int:
    """The highest L of the table `own` that matters to the table `other`.

    Seen from the first centre, the other density has order L only through its own orders above L - λ, with
    the weight `spread[λ]` that a plane wave of phase kR has there.
    """
    first, second = tails_at(own, node), tails_at(other, node)
    for l in range(own.orders - 1, 0, -1):
        if first[l] * second[0] >= allowed:
            for order in range(min(l + 1, other.orders)):
                if first[l] * second[order] * spread[l - order] >= allowed:
                    return l
    return 0


@inner
def _choose(segment: Any, segments: Segments, slack: float, spread: FloatArray) -> None:
    """Set the nodes, the orders at each node, and the two thresholds of a segment on a mesh of k nodes."""
    bra, ket = segments.tables[segment.table[BRA]], segments.tables[segment.table[KET]]
    mesh, nodes, dropped, strength = segments.meshes[segment.mesh], segment.nodes, 0.0, 0.0
    k = doubles(mesh.k)
    for node in range(segment.nodes - 1, -1, -1):
        bound = tails_at(bra, node)[0] * tails_at(ket, node)[0]
        if nodes == node + 1 and k[node] * segment.distance > 1.6 * mesh.fade:
            nodes = node
        elif nodes == node + 1 and dropped + bound < BLOCK_WAVES * segment.tolerance:
            nodes, dropped = node, dropped + bound
        else:
            strength += bound
    segment.nodes = nodes
    segment.negligible = BLOCK_ORDERS * slack * segment.tolerance / max(nodes, _FEWEST_SHARES)
    limit = SINGLE_RANGE * segment.tolerance
    segment.strong = max(limit / nodes, segment.negligible) if strength > limit else math.inf
    segment.order[BRA] = segment.order[KET] = 0
    for node in range(nodes):
        wave = spread[0] = 1.0
        for lam in range(
            1, max(bra.orders, ket.orders)
        ):  # √(2λ + 1) (kR)^λ / (2λ + 1)!! bounds the wave's order λ
            wave *= k[node] * segment.distance * _WAVE_STEP[lam]
            spread[lam] = min(wave, 1.0)
        for side in range(2):
            own, other = segments.tables[segment.table[side]], segments.tables[segment.table[1 - side]]
            order = _order_needed(own, other, node, spread, segment.negligible)
            segments.orders[segment.first_node + node, side] = order
            segment.order[side] = max(segment.order[side], order)


@compiled
def fill_orders(segments: Segments, slack: float, obeyed: bool) -> None:
    """Complete the rows of the segments, and fill `segments.orders`.

    Each row comes with the `nodes` that both its tables have. `slack` multiplies the error that leaving out
    orders may make. `obeyed` says that the user gave `lmax_gl`, so that no order may be left out.
    """
    spread, first = np.empty(MAX_L + 1), 0
    for n in range(len(segments.rows)):
        segment = segments.rows[n]
        segment.first_node, available = first, segment.nodes
        if not (obeyed or segment.kind == MULTIPOLE):
            _choose(segment, segments, slack, spread)
        if obeyed or segment.kind == MULTIPOLE or segment.kind == LAGUERRE:
            # These take every term: moments have no Schwarz bound, and interpolation ties Laguerre nodes together.
            segment.nodes, segment.negligible, segment.strong = available if segment.nodes else 0, 0.0, 0.0
            for node in range(first, first + segment.nodes):
                segments.orders[node, BRA], segments.orders[node, KET] = (
                    segment.order[BRA],
                    segment.order[KET],
                )
        weak = segment.strength < SINGLE_RANGE * segment.tolerance
        in_range = segment.distance > 1 and segment.order[BRA] + segment.order[KET] <= _SINGLE_MOMENTS
        if segment.kind == MULTIPOLE and weak and in_range and not obeyed:
            segment.strong = math.inf
        segment.lines[BRA] = segment.lines[KET] = segment.terms = 0
        for node in range(first, first + segment.nodes):
            a, b = segments.orders[node, BRA] + 1, segments.orders[node, KET] + 1
            segment.lines[BRA] += a
            segment.lines[KET] += b
            segment.terms += a * b
        first += segment.nodes
