"""Sample two atoms' orbitals on spheres around a centre, multiply, and project on Θ_LM."""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.grid import LARGEST_RULE, RadialGrid, Resolution
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.radial import Pieces, Radials
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, aligned, dot_add, padded
from aiida_liberi.engine.special.harmonics import fill_legendre, gauss_legendre

_CHUNK = 104  # polar nodes that are sampled together
_SMALL_RULE = 16
# An on-site product that needs a resolution of this scale is rough. With so few knots, each gets a panel.
_ROUGH, _FEW_KNOTS = 8.0, 2500
# The share of the degrees of two polynomials that a rule integrates. Their highest terms are small, and so the
# product of those may be left out.
_DEGREE_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Product:
    """Orbitals at z = 0 times orbitals at z = `distance`, to be expanded around z = `center`."""

    left: Radials
    right: Radials
    layout: Layout
    distance: float
    center: float
    spare_degrees: int = field(default=0, kw_only=True)  # of the polar rule, beyond what the orders need
    negligible: float = field(default=0.0, kw_only=True)  # the charge that may lie beyond the grid

    @property
    def heights(self) -> tuple[float, float]:
        """The z of the two nuclei, seen from the centre."""
        return -self.center, self.distance - self.center

    @property
    def exact_order(self) -> int:
        """The L at which the expansion ends by itself, as it does on one centre."""
        return self.layout.mmax if self.distance == 0 else MAX_L + 1

    @property
    def is_polynomial(self) -> bool:
        """Whether polynomials stand in for the orbitals of both atoms."""
        return self.left.degree > 0 and self.right.degree > 0

    @cached_property
    def radius(self) -> float:
        """The radius around the centre at which the product ends, or beyond which its charge is `negligible`."""
        (a, b), first, second = map(abs, self.heights), self.left.radius, self.right.radius
        radius = min(first + a, second + b)
        if self.distance > abs(first - second):  # the two edges cross, and the product ends on that rim
            radius = min(
                radius, math.sqrt(max((first**2 * b + second**2 * a) / self.distance - a * b, 1e-12))
            )
        if self.is_polynomial or not self.negligible:
            return radius
        r = np.linspace(0, radius, 200)
        charges = 4 * np.pi * r[1:] ** 2 * r[1]
        for offset, radials in ((a, self.left), (b, self.right)):
            charges *= radials.ceiling[np.searchsorted(radials.knots[1:-1], r[:-1] - offset, side="right")]
        return float(r[max(np.count_nonzero(np.cumsum(charges[::-1]) > self.negligible), 1)])

    def grid(self, resolution: Resolution) -> RadialGrid:
        """A radial grid that breaks at the nuclei, and where a sphere touches a kink or the edge of an orbital."""
        (a, b), radius, breaks = map(abs, self.heights), self.radius, []
        for offset, radials in ((a, self.left), (b, self.right)):
            breaks += [abs(kink + side * offset) for kink in radials.kinks.tolist() for side in (1, -1)]
        if self.is_polynomial:
            return self._polynomial_grid(breaks, resolution.outer)
        if self.distance == 0 and resolution.scale > _ROUGH and len(self.left.knots) < _FEW_KNOTS:
            # Only a rough table needs so fine a grid. On one centre, a panel for each of its intervals is exact.
            edges = np.union1d(self.left.knots, self.right.knots)
            edges = edges[edges <= radius]
            return RadialGrid(edges, np.ceil(resolution(edges[:-1]) * np.diff(edges) / 8).astype(int) + 3)
        return RadialGrid.covering(radius, [a, b, *breaks], resolution)

    def _polynomial_grid(self, breaks: list[float], resolution: float) -> RadialGrid:
        """A Gauss rule between each two breaks, of the degree that the orbitals and j_L(kr) have there.

        The orbitals vary fastest with r along the axis. On a part of its range, from x₁ to x₂ of the radius, a
        polynomial of degree N looks like one of degree N sin((asin x₂ - asin x₁)/2).
        """

        def degree(radials: Radials, low: float, high: float) -> float:
            first, last = (math.asin(min(max(x / radials.radius, -1), 1)) for x in (low, high))
            return 2 * radials.degree * math.sin((last - first) / 2)

        edges, sides = [0.0], list(zip((self.left, self.right), self.heights, strict=True))
        for edge in sorted([*breaks, self.radius]):
            if edges[-1] + 1e-9 < edge <= self.radius:
                edges.append(edge)
        edges, counts = edges if len(edges) > 1 else [0.0, self.radius], []
        for low, high in pairwise(edges):
            own = max(
                sum(degree(each, low + way * z, high + way * z) for each, z in sides) for way in (1, -1)
            )
            # Where a sphere no longer reaches the axis, it runs into the corner between the two edges.
            own = max(own, *(degree(each, each.radius - (high - low), each.radius) for each, _ in sides))
            counts.append(math.ceil(_DEGREE_SHARE * own / 2 + 0.1 * resolution * (high - low) + 3))
        return RadialGrid(np.array(edges), np.array(counts))

    def expand(self, lmax: int, resolution: Resolution) -> Expansion:
        """The expansion up to `lmax`, on one grid."""
        grid = self.grid(resolution)
        return Expansion(self.center, grid, resolution, self.sample(grid.nodes[0], lmax, resolution))

    def sample(self, r: FloatArray, lmax: int, resolution: Resolution) -> FloatArray:
        """P_L(r) of each radial row, as [L, row, r]."""
        degrees = np.full(len(r), float(lmax + max(self.left.l) + max(self.right.l)))
        if not self.is_polynomial:  # the degrees of polynomials are added arc by arc
            # On a sphere, the distance to a nucleus at height z changes by at most min(r, |z|) per radian.
            ripples = [resolution(np.maximum(r, abs(z))) * np.minimum(r, abs(z)) / 2 for z in self.heights]
            # Each finer grid gets at least one more vector of nodes, or two grids could agree by being the same.
            steps = 24 * max(math.log(resolution.scale), 0) * (self.distance > 0) + self.spare_degrees
            degrees += np.maximum(*ripples) + steps
        # Not `zeros`: adding to a page that was never written copies it, and that interrupts every other thread.
        layout, values = self.layout, np.full((len(r), lmax + 1, len(self.layout.scales)), 0.0)
        _project(
            _Atom(self.left.pieces, layout.shells_in_use[0], float(self.heights[0])),
            _Atom(self.right.pieces, layout.shells_in_use[1], float(self.heights[1])),
            _Rows(layout.channels, layout.scales, layout.row_start),
            _Spheres(r, degrees, _rules()),
            aligned(len(layout.scales) * _CHUNK).reshape(-1, _CHUNK),
            aligned((layout.mmax + 1) * (lmax + 1) * _CHUNK).reshape(-1, lmax + 1, _CHUNK),
            values,
        )
        return values.transpose(1, 2, 0)


class _Atom(NamedTuple):
    """The orbitals of one atom, the shells among them that are sampled, and the z of its nucleus."""

    pieces: Pieces
    shells: IntArray
    height: float


class _Rows(NamedTuple):
    """The radial rows of a `Layout`."""

    channels: IntArray
    scales: FloatArray
    row_start: IntArray


class _Spheres(NamedTuple):
    """The radii, the degree in cos θ that each sphere's rule must integrate, and the table of `_rules`."""

    radii: FloatArray
    degrees: FloatArray
    rules: FloatArray


@cache
def _rules() -> FloatArray:
    """Gauss-Legendre rules as [count, node or weight, i]: every small one, and every fourth large one."""
    rules = np.zeros((LARGEST_RULE + 1, 2, LARGEST_RULE))
    for count in (*range(1, _SMALL_RULE), *range(_SMALL_RULE, LARGEST_RULE + 1, LANES)):
        rules[count, :, :count] = gauss_legendre(count)
    return rules


@compiled
def _arc_degree(atom: _Atom, r: float, low: float, high: float) -> float:
    """The degree in u = cos θ that an atom's polynomials seem to have on the arc of a sphere from `low` to `high`."""
    z, square = atom.height, atom.pieces.knots[-1] ** 2
    first = min(max((r * r + z * z - 2 * r * z * low) / square, 0.0), 1.0)
    last = min(max((r * r + z * z - 2 * r * z * high) / square, 0.0), 1.0)
    return atom.pieces.degree * abs(math.sqrt(first * (1 - last)) - math.sqrt(last * (1 - first)))


@compiled
def _polar_rule(left: _Atom, right: _Atom, r: float, degree: float, rules: FloatArray) -> FloatArray:
    """The u and the weights of Gauss panels on a sphere, padded to whole vectors with weights of zero."""
    edges = _polar_edges(left, right, r)
    rule, at = (
        np.zeros((2, int(2 * (degree + left.pieces.degree + right.pieces.degree)) + 16 * len(edges))),
        0,
    )
    for e in range(len(edges) - 1):
        if edges[e + 1] <= edges[e]:
            continue
        start, stop = math.acos(edges[e + 1]), math.acos(edges[e])
        # A whole sphere needs degree / 2 nodes; an arc needs π / 2 times its share of them.
        nodes = min(degree / 2 + 1, degree * (stop - start) / 4 + 3)
        own = _arc_degree(left, r, edges[e], edges[e + 1]) + _arc_degree(right, r, edges[e], edges[e + 1])
        nodes += _DEGREE_SHARE * own / 2
        panels = 1 if nodes <= LARGEST_RULE else int(1.6 * nodes / (LARGEST_RULE - 8)) + 1
        count = math.ceil(nodes if panels == 1 else 1.6 * nodes / panels + 4)
        count = count if count < _SMALL_RULE else padded(count)
        for panel in range(panels):
            high = math.cos(start + (stop - start) * panel / panels)
            half = (high - math.cos(start + (stop - start) * (panel + 1) / panels)) / 2
            for i in range(count):
                rule[0, at + i] = high - half * (1 - rules[count, 0, i])
                rule[1, at + i] = half * rules[count, 1, i]
            at += count
    return rule[:, : padded(at)].copy()


@compiled
def _polar_edges(left: _Atom, right: _Atom, r: float) -> FloatArray:
    """The u = cos θ at which a sphere crosses a kink, ascending, over the range where both atoms reach."""
    edges = np.empty(2 + len(left.pieces.kinks) + len(right.pieces.kinks))
    low, high, count = -1.0, 1.0, 0
    for atom in (left, right):
        z = atom.height
        if z != 0:
            for kink in atom.pieces.kinks:
                edges[count] = (r * r + z * z - kink * kink) / (2 * r * z)
                count += 1
            low, high = (max(low, edges[count - 1]), high) if z > 0 else (low, min(high, edges[count - 1]))
    edges[count], edges[count + 1] = low, high
    for i in range(count + 2):
        value, j = max(min(edges[i], high), low), i
        while j > 0 and edges[j - 1] > value:
            edges[j] = edges[j - 1]
            j -= 1
        edges[j] = value
    return edges[: count + 2]


@compiled
def _fill_channels(atom: _Atom, r: float, u: FloatArray, work: FloatArray, out: FloatArray) -> None:
    """out[channel, i] = f Θ_l|m| of an atom's orbitals, at the points (r, u[i])."""
    l, over_r, knots, cubics, buckets, first_channel, _, _ = atom.pieces
    shells, z = atom.shells, atom.height
    count, cosine, one = len(u), work[0, 0], work[0, 1]
    theta, per_root = work[1:], (len(buckets) - 1) / math.sqrt(knots[-1])
    for i in range(count):
        along = r * u[i] - z
        distance = max(math.sqrt(along * along + r * r * (1 - u[i] * u[i])), 1e-300)
        cosine[i], one[i] = along / distance, 1.0 if distance <= knots[-1] else 0.0
        distance = min(distance, knots[-1])
        interval = buckets[int(math.sqrt(distance) * per_root)]
        while distance > knots[interval + 1]:
            interval += 1
        t, inverse = distance - knots[interval], 1 / distance
        for n in shells:
            value = cubics[interval, n, 2] + t * cubics[interval, n, 3]
            value = cubics[interval, n, 0] + t * (cubics[interval, n, 1] + t * value)
            out[first_channel[n], i] = value * inverse if over_r[n] else value
    fill_legendre(cosine[:count], one, theta)
    for n in shells:
        channel = first_channel[n]
        for m in range(l[n], -1, -1):
            for i in range(count):
                out[channel + m, i] = out[channel, i] * theta[m, l[n], i]


@compiled
def _project(
    left: _Atom,
    right: _Atom,
    rows: _Rows,
    spheres: _Spheres,
    products: FloatArray,
    theta: FloatArray,
    values: FloatArray,
) -> None:
    """Add ∫ (left channel)(right channel) Θ_LM du to values[r, L, row]. `products` and `theta` are scratch."""
    (channels, scales, row_start), (radii, degrees, rules) = rows, spheres
    _, orders, count_rows = values.shape
    left_l, right_l = left.pieces.l, right.pieces.l
    top = max(left_l.max(), right_l.max(), 1) + 1
    work = np.empty((top + 1, top, _CHUNK))
    sampled = np.empty((2, top * max(len(left_l), len(right_l)), _CHUNK))
    for n, r in enumerate(radii):
        rule = _polar_rule(left, right, r, degrees[n], rules)
        for start in range(0, rule.shape[1], _CHUNK):
            u, weights = rule[0, start : start + _CHUNK], rule[1, start : start + _CHUNK]
            _fill_channels(left, r, u, work, sampled[0])
            _fill_channels(right, r, u, work, sampled[1])
            fill_legendre(u, weights, theta)
            for row in range(count_rows):
                first, second, scale = np.uint64(channels[row, 0]), np.uint64(channels[row, 1]), scales[row]
                for i in range(len(u)):
                    products[row, i] = scale * sampled[0, first, i] * sampled[1, second, i]
            for m in range(min(len(row_start) - 1, orders)):
                dot_add(
                    orders - m,
                    row_start[m + 1] - row_start[m],
                    len(u) // LANES,
                    (address(values) + (n * orders + m) * count_rows + row_start[m], count_rows, 1),
                    (address(theta) + (m * orders + m) * _CHUNK, _CHUNK, LANES),
                    (address(products) + row_start[m] * _CHUNK, _CHUNK, LANES),
                )
