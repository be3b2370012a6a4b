"""The matrix T that couples two expansions, for a stretch of k nodes.

    T[L M, L' M', j] = Σ_m E[L M, L' M', m] Z[L, L', m, j]
    E[L M, L' M', m] = Σ Dᴬ[L, M, m] Dᴮ[L', M', m], over the cosine and the sine harmonic of m
    Z[L, L', m, j]   = 8 Σ_λ i^(L - L' - λ) (2λ + 1) (∫ Θ_Lm Θ_L'm P_λ du) W_λj(R)

Z is the coupling in the frame whose z is R, and D rotates each bond frame into that one. L and M belong to the
*outer* side of a segment, L' and M' to the *inner* side, and R points from the first to the second.

A term (L, L', j) is bounded by the product of the two sides' `tail_norms`, which fall with L and L'. So the terms
above a threshold form a staircase: at each L and node, a range of L'.
"""

import math
from typing import Any, NamedTuple

from aiida_liberi.engine.quartets.meshes import MULTIPOLE
from aiida_liberi.engine.quartets.orders import tails_at
from aiida_liberi.engine.quartets.segment import BRA, Segments
from aiida_liberi.engine.quartets.workspace import STRETCH
from aiida_liberi.engine.simd.compiled import inner
from aiida_liberi.engine.simd.matrices import IN_ORDER, WIDEST, move, product, products
from aiida_liberi.engine.simd.memory import address_of, doubles, integers
from aiida_liberi.engine.special.bessel import POINTS, scaled_bessel
from aiida_liberi.engine.special.harmonics import fill_frame, fill_rotation


class Stretch(NamedTuple):
    """Up to `STRETCH` consecutive nodes of a segment, and the highest L, L', m and λ of their terms, or -1."""

    first: int
    nodes: int
    outer_lmax: int
    inner_lmax: int
    axial_mmax: int
    wave_lmax: int


@inner
def stretch_length(nodes: int) -> int:
    """How many nodes to take at a time, so that the stretches are of like length."""
    return -(-nodes // -(-nodes // STRETCH)) if nodes else 1


@inner
def fill_stairs(
    space: Any, segments: Segments, segment: Any, outer: int, first: int, floor: float, ceiling: float
) -> Stretch:
    """Find the terms whose bounds lie from `floor` to below `ceiling`, in the stretch that starts at node `first`.

    `outer` says which side is the outer one. The ranges of L' go into `space.stairs`.
    """
    nodes = min(stretch_length(segment.nodes), segment.nodes - first)
    own, other = segments.tables[segment.table[outer]], segments.tables[segment.table[1 - outer]]
    outer_lmax = inner_lmax = axial_mmax = wave_lmax = -1
    for node in range(nodes):
        a, b = tails_at(own, first + node), tails_at(other, first + node)
        last = segments.orders[segment.first_node + first + node, outer]
        start = stop = segments.orders[segment.first_node + first + node, 1 - outer] + 1
        for l in range(segment.order[outer] + 1):
            while stop > 0 and (l > last or a[l] * b[stop - 1] < floor):
                stop -= 1
            start = min(start, stop)
            while start > 0 and a[l] * b[start - 1] < ceiling:
                start -= 1
            space.stairs[l, node, 0], space.stairs[l, node, 1] = start, stop
            if start < stop:
                outer_lmax, inner_lmax = max(outer_lmax, l), max(inner_lmax, stop - 1)
                axial_mmax, wave_lmax = max(axial_mmax, min(l, stop - 1)), max(wave_lmax, l + stop - 1)
    return Stretch(first, nodes, outer_lmax, inner_lmax, axial_mmax, wave_lmax)


@inner
def steps_at(space: Any, l: int, nodes: int) -> tuple[int, int, int, int]:
    """The range of the nodes that have terms at one L, and the range of L' of those terms."""
    low, high, lowest, beyond = nodes, 0, l + 1000, 0
    for node in range(nodes):
        start, stop = space.stairs[l, node, 0], space.stairs[l, node, 1]
        if start < stop:
            low, high, lowest, beyond = min(low, node), node + 1, min(lowest, start), max(beyond, stop)
    return low, high, lowest, beyond


@inner
def nodes_reaching(space: Any, l: int, other_l: int, low: int, high: int) -> tuple[int, int]:
    """Narrow a range of nodes to those whose stairs at L = `l` reach L' = `other_l`. At least one must."""
    while space.stairs[l, low, 1] <= other_l:
        low += 1
    while space.stairs[l, high - 1, 1] <= other_l:
        high -= 1
    return low, high


@inner
def fill_weights(space: Any, segment: Any, mesh: Any, stretch: Stretch) -> None:
    """W[λ, node], the weights of the integral over k with the plane wave's j_λ(kR) in them."""
    top, nodes, distance = stretch.wave_lmax, stretch.nodes, segment.distance
    w, points = doubles(space.staging), address_of(space.points)
    if segment.kind == MULTIPOLE:  # ∫ k^λ j_λ(kR) dk
        w[0] = math.pi / (2 * distance)
        for lam in range(1, top + 1):
            w[lam * STRETCH] = w[(lam - 1) * STRETCH] * (2 * lam - 1) / distance
    elif mesh.sample_count:
        bessel = space.staging + (top + 1) * STRETCH
        for n in range((top + 1) * STRETCH):
            w[n] = 0.0
        for start in range(0, mesh.sample_count, POINTS):
            count = min(mesh.sample_count - start, POINTS)
            for i in range(count):
                space.points[0, i], space.points[1, i] = doubles(mesh.samples)[start + i] * distance, 1.0
            scaled_bessel(points, count, top, bessel, POINTS)
            for lam in range(top + 1):
                for i in range(count):
                    value = doubles(bessel)[lam * POINTS + i]
                    spread = doubles(mesh.spread + (start + i) * mesh.nodes + stretch.first)
                    for node in range(nodes):
                        w[lam * STRETCH + node] += value * spread[node]
    else:
        for node in range(nodes):
            phase = doubles(mesh.k)[stretch.first + node] * distance
            kept = math.erfc(10 * (phase / mesh.fade - 1)) / 2 if phase > 0.4 * mesh.fade else 1.0
            space.points[0, node], space.points[1, node] = (
                phase,
                doubles(mesh.weights)[stretch.first + node] * kept,
            )
        scaled_bessel(points, nodes, top, space.staging, STRETCH)
    for n in range((space.highest_wave + 1) * STRETCH, (top + 1) * STRETCH):
        w[n] = 0.0
    move(
        space.from_double, (top + 1, nodes), (space.w, STRETCH, IN_ORDER), (space.staging, STRETCH, IN_ORDER)
    )


@inner
def fill_turns(
    space: Any, segment: Any, outer: int, stretch: Stretch, frames: tuple[int, int], mmax: tuple[int, int]
) -> None:
    """D of the outer and of the inner side, from the addresses of their bond frames, for |M| up to their `mmax`."""
    sign, r = 1.0 if outer == BRA else -1.0, segment.separation
    fill_frame(sign * r[0], sign * r[1], sign * r[2], address_of(space.axes))
    for side in range(2):
        lmax, turn = (
            (stretch.inner_lmax, space.inner_turn) if side else (stretch.outer_lmax, space.outer_turn)
        )
        fill_rotation(
            frames[side], address_of(space.axes), lmax, mmax[side], stretch.axial_mmax, space.staging
        )
        size = turn_offset(stretch, lmax + 1, mmax[side])
        move(space.from_double, (1, size), (turn, 0, IN_ORDER), (space.staging, 0, IN_ORDER))


@inner
def turn_offset(stretch: Stretch, l: int, mmax: int) -> int:
    """Where the matrix D [|m|, kind, M + mmax] of one order starts in its buffer."""
    return l * (stretch.axial_mmax + 1) * 2 * (2 * mmax + 1)


@inner
def fill_axial(space: Any, kind: int, l: int, other_l: int, low: int, high: int) -> None:
    """Z[m, node - low] of one L and L', for the nodes from `low` to below `high`."""
    count = min(l, other_l) + 1
    skipped = count - 1 if kind == MULTIPOLE else 0  # moments couple through λ = L + L' alone
    coupling = space.coupling + integers(space.coupling_start)[l * space.coupling_orders + other_l]
    waves = space.w + (abs(l - other_l) + 2 * skipped) * STRETCH + low
    shape = count, high - low, count - skipped
    product(
        space.product,
        shape,
        (space.z, STRETCH),
        (coupling + skipped * count, count),
        (waves, 2 * STRETCH),
        False,
    )


@inner
def fill_coupling(
    space: Any, kind: int, stretch: Stretch, l: int, steps: tuple[int, int, int, int], mmax: tuple[int, int]
) -> tuple[int, int]:
    """T[node, L', M' + mmax', M + min(L, mmax)] of one L, for its `steps_at`. Returns the first two strides."""
    (low, high, lowest, beyond), (outer_mmax, inner_mmax) = steps, mmax
    outer_width, inner_width, top = 2 * outer_mmax + 1, 2 * inner_mmax + 1, min(l, outer_mmax)
    width = 2 * top + 1
    per_order = -(-width * inner_width // WIDEST) * WIDEST
    per_node, per_m = ((beyond * per_order) // WIDEST + 1 | 1) * WIDEST, per_order + WIDEST
    outer_turn = space.outer_turn + turn_offset(stretch, l, outer_mmax) + outer_mmax - top
    for other_l in range(lowest, beyond):
        low, high = nodes_reaching(space, l, other_l, low, high)
        count, skipped = min(l, other_l) + 1, max(inner_mmax - other_l, 0)
        height = inner_width - 2 * skipped
        products(
            space.product,
            (count, height, width),
            (0, 2, 0),
            (space.e, width, per_m),
            (
                space.inner_turn + turn_offset(stretch, other_l, inner_mmax) + skipped,
                inner_width,
                2 * inner_width,
            ),
            (outer_turn, outer_width, 2 * outer_width),
        )
        fill_axial(space, kind, l, other_l, low, high)
        target = space.t + low * per_node + other_l * per_order + skipped * width
        shape = high - low, height * width, count
        product(space.product, shape, (target, per_node), (space.z, STRETCH), (space.e, per_m), False)
    return per_node, per_order
