"""Plan the segments of a block: whether each counts at all, and which k mesh it needs."""

import math
from typing import Any, NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.budget import BLOCK_DROP, BLOCK_MULTIPOLES, BLOCK_REACH
from aiida_liberi.engine.interaction import ERF, ERFC, PLAIN, TRUNCATED, YUKAWA, Interaction
from aiida_liberi.engine.overlaps.expansion import TAIL_RATIO, TAIL_STEPS
from aiida_liberi.engine.overlaps.placed import Parts
from aiida_liberi.engine.quartets.far_field import range_at
from aiida_liberi.engine.quartets.meshes import (
    BARE,
    LAGUERRE,
    LONG_RANGE,
    MULTIPOLE,
    PERIOD_RATIO,
    SCREENED,
    SPLIT,
)
from aiida_liberi.engine.quartets.segment import BRA, KET, SEGMENT
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import compiled, inner

_STEP = -math.log(TAIL_RATIO)
# The largest energy of two unit moments of orders L and L' at a distance of 1.
_MULTIPOLE_COUPLING = np.array(
    [
        [4 * math.pi * math.comb(a + b, a) / math.sqrt((2 * a + 1) * (2 * b + 1)) for b in range(MAX_L + 1)]
        for a in range(MAX_L + 1)
    ]
)


class Rule(NamedTuple):
    """The settings that decide a plan: the interaction, whether Laguerre nodes are asked for, and `lmax_gl` or -1.

    With `coarse`, only every other level of the midpoint meshes is used. That takes fewer tables and more nodes.
    """

    interaction: Interaction
    laguerre: bool
    lmax: int
    coarse: bool


@inner
def _span(first: FloatArray, second: FloatArray, depth: float, interaction: Interaction) -> float:
    """The largest r₁ + r₂ + gap over the shells of two densities whose charges multiply to over exp(-depth).

    `first` and `second` are their `Parts.radii`. The gap is how far the interaction carries that product, and
    is left out if it has no range.
    """
    span, last = 0.0, min(int(max(depth, 0.0) / _STEP), 2 * TAIL_STEPS - 2)
    fades = interaction.form == ERFC or interaction.form == YUKAWA
    for total in range(0 if fades else last, last + 1):
        gap = range_at(interaction, depth - total * _STEP) if fades else interaction.radius
        for n in range(max(total - TAIL_STEPS + 1, 0), min(total, TAIL_STEPS - 1) + 1):
            span = max(span, first[n] + second[total - n] + gap)
    return span


@compiled
def reach(bra: Parts, a: int, ket: Parts, b: int, tolerance: float, interaction: Interaction) -> float:
    """The distance between two parts past which their block is negligible: -1 if it always is."""
    if bra.norm[a] * ket.norm[b] < BLOCK_DROP * tolerance:
        return -1.0
    if interaction.form == PLAIN or interaction.form == ERF:
        return math.inf
    depth = math.log(bra.charge[a] * ket.charge[b] / tolerance)
    return _span(bra.radii[a], ket.radii[b], depth, interaction)


@inner
def _highest_moment(own: FloatArray, other: FloatArray, distance: float, allowed: float) -> int:
    """The highest of the moments `own` that matters to a density with the moments `other`."""
    dropped, inverse = 0.0, 1 / distance
    for a in range(len(own) - 1, 0, -1):
        total = 0.0
        for b in range(len(other) - 1, -1, -1):
            total = total * inverse + _MULTIPOLE_COUPLING[a, b] * other[b]
        dropped += total * own[a] * inverse ** (a + 1)
        if dropped >= allowed:
            return a
    return 0


@inner
def _tails_are_harmless(
    first: FloatArray, second: FloatArray, distance: float, order: int, depth: float
) -> bool:
    """Whether a multipole series up to this total order can be trusted, though the tails of the densities overlap.

    Charges at r₁ and r₂ enter it as ((r₁ + r₂)/R)^order, so a faint tail can swamp it.
    """
    if first[-1] + second[-1] <= distance:
        return True
    for total in range(TAIL_STEPS):
        span = distance
        for n in range(total + 1):
            span = max(span, first[n] + second[total - n])
        growth = order * math.log(span / distance)
        if span > distance and growth + depth - total * _STEP > math.log(3 * distance):
            return False
    return True


@inner
def _level(period: float) -> int:
    """The lowest level whose meshes have at least this period."""
    return math.ceil(math.log(max(period, 1.0)) / math.log(PERIOD_RATIO))


@inner
def _screen(segment: Any, bra: Parts, ket: Parts, depth: float, span: float, interaction: Interaction) -> int:
    """Change a segment's mesh for 1/r into one for the interaction. Returns what `_choose_meshes` does.

    `span` is the `_span` of its two densities, with no gap.
    """
    a, b, distance, form = segment.part[BRA], segment.part[KET], segment.distance, interaction.form
    if form == TRUNCATED:
        if distance + span > interaction.radius:
            segment.kind, segment.level = SCREENED, _level(distance + span + interaction.radius)
        return -1
    # The mesh's image of the interaction enters through its slope, which is why the gap is wider.
    short = Interaction(ERFC, SPLIT if form == YUKAWA else interaction.omega, 0.0)
    widened = _span(bra.radii[a], ket.radii[b], depth + 6, short)
    period, long_range = distance + widened, -1
    if form == YUKAWA:
        long_range = _level(distance + span)
        if distance > widened:  # only the smooth part gets so far
            segment.kind, segment.level = LONG_RANGE, long_range
            return -1
    elif form == ERF:
        if distance > widened:  # it has become 1/r
            return -1
    else:  # either one mesh for erfc, or that of 1/r and a short, fine mesh for -erf
        kmax = min(bra.kmax[a], ket.kmax[b])
        apart = 8 * interaction.omega * period + (
            0.0 if segment.kind == MULTIPOLE else kmax * (span + distance)
        )
        if apart < kmax * period:
            return _level(period)
    segment.kind, segment.level = SCREENED, _level(period)
    return long_range


@inner
def _choose_meshes(segment: Any, bra: Parts, ket: Parts, tolerance: float, rule: Rule) -> int:
    """Set a segment's mesh and orders. Returns the level of a `LONG_RANGE` segment to add to it, or -1."""
    a, b, distance = segment.part[BRA], segment.part[KET], segment.distance
    depth = math.log(bra.charge[a] * ket.charge[b] / (BLOCK_REACH * tolerance))
    span = _span(bra.radii[a], ket.radii[b], depth, Interaction(PLAIN, 0.0, 0.0))
    segment.kind, segment.level = BARE, _level(span + distance)
    la, lb, long_range = segment.order[BRA], segment.order[KET], -1
    if rule.laguerre:
        segment.kind, segment.level = LAGUERRE, _level(distance) // 4
        return -1
    if distance > span:
        first, second = bra.moments[a, : la + 1], ket.moments[b, : lb + 1]
        allowed = 0.0 if rule.lmax >= 0 else BLOCK_MULTIPOLES * tolerance
        la, lb = (
            _highest_moment(first, second, distance, allowed),
            _highest_moment(second, first, distance, allowed),
        )
        if _tails_are_harmless(bra.radii[a], ket.radii[b], distance, la + lb, depth):
            segment.kind, segment.level = MULTIPOLE, 0
    if rule.interaction.form != PLAIN:
        long_range = _screen(segment, bra, ket, depth, span, rule.interaction)
    if rule.coarse:
        segment.level += segment.level % 2
    if segment.kind == MULTIPOLE:
        segment.order[BRA], segment.order[KET] = la, lb
        segment.strength = min(segment.strength, bra.charge[a] * ket.charge[b] / distance)
    return long_range


@compiled
def plan_segments(
    bra: Parts, ket: Parts, part_ranges: IntArray, shifts: FloatArray, tolerances: FloatArray, rule: Rule
) -> np.ndarray:
    """The `SEGMENT`s of some quartets that are not negligible, in the order of the quartets.

    `part_ranges[quartet]` is the bra's first and last + 1 part, and then the ket's.
    """
    most, count, limit = 0, 0, rule.lmax if rule.lmax >= 0 else MAX_L
    for ranges in part_ranges:
        most += 2 * (ranges[1] - ranges[0]) * (ranges[3] - ranges[2])
    segments = np.empty(most, SEGMENT)
    for quartet in range(len(tolerances)):
        ranges, tolerance = part_ranges[quartet], tolerances[quartet]
        # A pair with cores has several parts, whose errors meet in one block and add up like random ones.
        share = tolerance / math.sqrt((ranges[1] - ranges[0]) * (ranges[3] - ranges[2]))
        for a in range(ranges[0], ranges[1]):
            for b in range(ranges[2], ranges[3]):
                segment, square = segments[count], 0.0
                for axis in range(3):
                    segment.separation[axis] = (
                        ket.center[b, axis] + shifts[quartet, axis] - bra.center[a, axis]
                    )
                    square += segment.separation[axis] ** 2
                segment.distance = math.sqrt(square)
                if segment.distance > reach(bra, a, ket, b, tolerance, rule.interaction):
                    continue
                segment.quartet, segment.part[BRA], segment.part[KET] = quartet, a, b
                segment.order[BRA], segment.order[KET] = min(bra.lmax[a], limit), min(ket.lmax[b], limit)
                segment.strength, segment.tolerance = bra.norm[a] * ket.norm[b], share
                segments[count + 1] = segment
                long_range = _choose_meshes(segment, bra, ket, tolerance, rule)
                segments[count + 1].kind, segments[count + 1].level = LONG_RANGE, long_range
                count += 1 if long_range < 0 else 2
    return segments[:count]
