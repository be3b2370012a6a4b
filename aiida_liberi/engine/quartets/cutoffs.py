"""What a block needs: whether it counts at all, and which k mesh."""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.budget import BLOCK_DROP, BLOCK_MULTIPOLES, BLOCK_REACH
from aiida_liberi.engine.overlaps.expansion import TAIL_RATIO, TAIL_STEPS
from aiida_liberi.engine.overlaps.placed import Parts
from aiida_liberi.engine.quartets.meshes import BARE, LAGUERRE, LONG_RANGE, MULTIPOLE, PERIOD_RATIO, SCREENED
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import compiled

# A segment is one pair of parts on one mesh. These are the columns of a table of segments.
QUARTET, BRA, KET, KIND, LEVEL, BRA_ORDER, KET_ORDER = range(7)

_STEP = -math.log(TAIL_RATIO)
# The largest energy of two unit moments of orders L and L' at a distance of 1.
_MULTIPOLE_COUPLING = np.array(
    [
        [4 * math.pi * math.comb(a + b, a) / math.sqrt((2 * a + 1) * (2 * b + 1)) for b in range(MAX_L + 1)]
        for a in range(MAX_L + 1)
    ]
)


@compiled
def _gap(omega: float, depth: float) -> float:
    """The distance at which erfc(ωr)/r has fallen to exp(-depth), from above."""
    first = math.sqrt(max(depth, 1.0)) / omega
    return math.sqrt(max(depth - math.log(max(0.5 * omega * first * first, 1.0)), 1.0)) / omega


@compiled
def _span(first: FloatArray, second: FloatArray, depth: float, omega: float) -> float:
    """The largest r₁ + r₂ + gap over the shells of two densities whose charges multiply to over exp(-depth).

    The gap is how far erfc(ωr)/r carries that product, and is left out for ω = 0.
    """
    span, last = 0.0, min(int(max(depth, 0.0) / _STEP), 2 * TAIL_STEPS - 2)
    for total in range(0 if omega > 0 else last, last + 1):
        gap = _gap(omega, depth - total * _STEP) if omega > 0 else 0.0
        for n in range(max(total - TAIL_STEPS + 1, 0), min(total, TAIL_STEPS - 1) + 1):
            span = max(span, first[n] + second[total - n] + gap)
    return span


@compiled
def reach(bra: Parts, a: int, ket: Parts, b: int, tolerance: float, omega: float) -> float:
    """The distance between two parts past which their block is negligible: -1 if it always is."""
    if bra.norm[a] * ket.norm[b] < BLOCK_DROP * tolerance:
        return -1.0
    if omega == 0:
        return math.inf
    return _span(bra.radii[a], ket.radii[b], math.log(bra.charge[a] * ket.charge[b] / tolerance), omega)


@compiled
def _multipole_orders(
    first: FloatArray, second: FloatArray, distance: float, allowed: float
) -> tuple[int, int]:
    """The highest moments that two densities need."""
    rows, columns, outer = np.zeros(len(first)), np.zeros(len(second)), 1 / distance
    for a in range(len(first)):
        inner = outer * first[a]
        for b in range(len(second)):
            term = _MULTIPOLE_COUPLING[a, b] * inner * second[b]
            rows[a] += term
            columns[b] += term
            inner /= distance
        outer /= distance
    return _last_needed(rows, allowed), _last_needed(columns, allowed)


@compiled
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


@compiled
def _last_needed(terms: FloatArray, allowed: float) -> int:
    last, dropped = len(terms) - 1, 0.0
    while last > 0 and dropped + terms[last] < allowed:
        dropped += terms[last]
        last -= 1
    return last


@compiled
def _level(period: float) -> int:
    return math.ceil(math.log(max(period, 1.0)) / math.log(PERIOD_RATIO))


@compiled
def plan_segments(
    bra: Parts,
    ket: Parts,
    part_ranges: IntArray,
    shifts: FloatArray,
    tolerances: FloatArray,
    omega: float,
    rule: tuple[bool, int],
) -> IntArray:
    """The segments of some quartets, in order.

    `part_ranges[quartet]` is the bra's first and last + 1 part, and then the ket's. `rule` says whether the
    Laguerre mesh is asked for, and gives `lmax_gl` or -1.
    """
    laguerre, limit = rule
    counts = (part_ranges[:, 1] - part_ranges[:, 0]) * (part_ranges[:, 3] - part_ranges[:, 2])
    segments, count = np.empty((2 * counts.sum(), 7), np.int64), 0
    for quartet, tolerance in enumerate(tolerances):
        for a in range(part_ranges[quartet, 0], part_ranges[quartet, 1]):
            for b in range(part_ranges[quartet, 2], part_ranges[quartet, 3]):
                square = 0.0
                for axis in range(3):
                    square += (ket.center[b, axis] + shifts[quartet, axis] - bra.center[a, axis]) ** 2
                distance = math.sqrt(square)
                if distance > reach(bra, a, ket, b, tolerance, omega):
                    continue
                la, lb = bra.lmax[a], ket.lmax[b]
                if limit >= 0:
                    la, lb = min(la, limit), min(lb, limit)
                depth = math.log(bra.charge[a] * ket.charge[b] / (BLOCK_REACH * tolerance))
                span = _span(bra.radii[a], ket.radii[b], depth, 0.0)
                kind, level, ma, mb = BARE, _level(span + distance), la, lb
                if laguerre:
                    kind, level = LAGUERRE, _level(distance) // 4
                elif distance > span:
                    allowed = 0.0 if limit >= 0 else BLOCK_MULTIPOLES * tolerance
                    ma, mb = _multipole_orders(
                        bra.moments[a, : la + 1], ket.moments[b, : lb + 1], distance, allowed
                    )
                    if _tails_are_harmless(bra.radii[a], ket.radii[b], distance, ma + mb, depth):
                        kind, level = MULTIPOLE, 0
                    else:
                        ma, mb = la, lb
                if omega > 0 and not laguerre:
                    # Either one mesh for erfc, or the bare kernel and a short, fine mesh for -erf.
                    # The mesh's image of the kernel enters through its slope, which is why the gap is wider.
                    period = distance + _span(bra.radii[a], ket.radii[b], depth + 6, omega)
                    kmax = min(bra.kmax[a], ket.kmax[b])
                    apart = 8 * omega * period + (0.0 if kind == MULTIPOLE else kmax * (span + distance))
                    if apart < kmax * period:
                        segments[count] = quartet, a, b, LONG_RANGE, _level(period), la, lb
                        count += 1
                    else:
                        kind, level, ma, mb = SCREENED, _level(period), la, lb
                segments[count] = quartet, a, b, kind, level, ma, mb
                count += 1
    return segments[:count]
