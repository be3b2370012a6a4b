"""Sample two atoms' orbitals on spheres around a centre, multiply, and project on Θ_LM."""

import math
from dataclasses import dataclass, field
from functools import cache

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
_ROUGH, _FEW_KNOTS = 8.0, 2500  # a scale of the resolution, and the knots of a table


@dataclass(frozen=True, eq=False)
class Product:
    """Orbitals at z = 0 times orbitals at z = `distance`, to be expanded around z = `center`."""

    left: Radials
    right: Radials
    layout: Layout
    distance: float
    center: float
    spare_degrees: int = field(default=0, kw_only=True)  # of the polar rule, beyond what the orders need

    @property
    def heights(self) -> tuple[float, float]:
        """The z of the two nuclei, seen from the centre."""
        return -self.center, self.distance - self.center

    @property
    def exact_order(self) -> int:
        """The L at which the expansion ends by itself, as it does on one centre."""
        return self.layout.mmax if self.distance == 0 else MAX_L + 1

    def grid(self, resolution: Resolution) -> RadialGrid:
        """A radial grid that breaks at the nuclei, and where a sphere touches the edge of an orbital."""
        a, b = map(abs, self.heights)
        first, second = self.left.radius, self.right.radius
        radius = min(first + a, second + b)
        breaks = [a, b]
        for offset, radials in ((a, self.left), (b, self.right)):
            breaks += [abs(kink + side * offset) for kink in radials.kinks.tolist() for side in (1, -1)]
        if self.distance > abs(first - second):  # the two edges cross, and the product ends on that rim
            radius = min(
                radius, math.sqrt(max((first**2 * b + second**2 * a) / self.distance - a * b, 1e-12))
            )
        if self.distance == 0 and resolution.scale > _ROUGH and len(self.left.knots) < _FEW_KNOTS:
            # Only a rough table needs so fine a grid. On one centre, a panel for each of its intervals is exact.
            edges = np.union1d(self.left.knots, self.right.knots)
            edges = edges[edges <= radius]
            return RadialGrid(edges, np.ceil(resolution(edges[:-1]) * np.diff(edges) / 8).astype(int) + 3)
        return RadialGrid.covering(radius, breaks, resolution)

    def expand(self, lmax: int, resolution: Resolution) -> Expansion:
        """The expansion up to `lmax`, on one grid."""
        grid = self.grid(resolution)
        return Expansion(self.center, grid, resolution, self.sample(grid.nodes[0], lmax, resolution))

    def sample(self, r: FloatArray, lmax: int, resolution: Resolution) -> FloatArray:
        """P_L(r) of each radial row, as [L, row, r]."""
        # On a sphere, the distance to a nucleus at height z changes by at most min(r, |z|) per radian.
        ripples = [resolution(np.maximum(r, abs(z))) * np.minimum(r, abs(z)) / 2 for z in self.heights]
        # Each finer grid gets at least one more vector of nodes, or two grids could agree by being the same.
        steps = 24 * max(math.log(resolution.scale), 0) * (self.distance > 0) + self.spare_degrees
        degrees = lmax + max(self.left.l) + max(self.right.l) + np.maximum(*ripples) + steps
        # Not `zeros`: adding to a page that was never written copies it, and that interrupts every other thread.
        layout, values = self.layout, np.full((len(r), lmax + 1, len(self.layout.scales)), 0.0)
        _project(
            (self.left.pieces, self.right.pieces),
            (self.left.kinks, self.right.kinks),
            self.heights,
            (layout.channels, layout.scales, layout.row_start),
            (r, degrees, _rules()),
            aligned(len(layout.scales) * _CHUNK).reshape(-1, _CHUNK),
            aligned((layout.mmax + 1) * (lmax + 1) * _CHUNK).reshape(-1, lmax + 1, _CHUNK),
            values,
        )
        return values.transpose(1, 2, 0)


@cache
def _rules() -> FloatArray:
    """Gauss-Legendre rules as [count, node or weight, i]: every small one, and every fourth large one."""
    rules = np.zeros((LARGEST_RULE + 1, 2, LARGEST_RULE))
    for count in (*range(1, _SMALL_RULE), *range(_SMALL_RULE, LARGEST_RULE + 1, LANES)):
        rules[count, :, :count] = gauss_legendre(count)
    return rules


@compiled
def _polar_rule(edges: FloatArray, degree: float, rules: FloatArray) -> FloatArray:
    """The u and the weights of Gauss panels between `edges`, padded to whole vectors with weights of zero."""
    rule, at = np.zeros((2, int(2 * degree) + 16 * len(edges))), 0
    for e in range(len(edges) - 1):
        if edges[e + 1] <= edges[e]:
            continue
        start, stop = math.acos(edges[e + 1]), math.acos(edges[e])
        # A whole sphere needs degree / 2 nodes; an arc needs π / 2 times its share of them.
        nodes = min(degree / 2 + 1, degree * (stop - start) / 4 + 3)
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
def _polar_edges(r: float, heights: tuple[float, float], kinks: tuple[FloatArray, FloatArray]) -> FloatArray:
    """The u = cos θ at which a sphere crosses a kink, ascending, over the range where both atoms reach."""
    edges = np.empty(2 + len(kinks[0]) + len(kinks[1]))
    low, high, count = -1.0, 1.0, 0
    for side in range(2):
        z = heights[side]
        if z != 0:
            for kink in kinks[side]:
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
def _fill_channels(
    pieces: Pieces, z: float, r: float, u: FloatArray, work: FloatArray, out: FloatArray
) -> None:
    """out[channel, i] = f Θ_l|m| of the orbitals at height z, at the points (r, u[i])."""
    l, over_r, knots, cubics, buckets = pieces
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
        t, inverse, channel = distance - knots[interval], 1 / distance, 0
        for n in range(len(l)):
            value = cubics[interval, n, 2] + t * cubics[interval, n, 3]
            value = cubics[interval, n, 0] + t * (cubics[interval, n, 1] + t * value)
            out[channel, i] = value * inverse if over_r[n] else value
            channel += l[n] + 1
    fill_legendre(cosine[:count], one, theta)
    channel = 0
    for n in range(len(l)):
        for m in range(l[n], -1, -1):
            for i in range(count):
                out[channel + m, i] = out[channel, i] * theta[m, l[n], i]
        channel += l[n] + 1


@compiled
def _project(
    pieces: tuple[Pieces, Pieces],
    kinks: tuple[FloatArray, FloatArray],
    heights: tuple[float, float],
    rows: tuple[IntArray, FloatArray, IntArray],
    spheres: tuple[FloatArray, FloatArray, FloatArray],
    products: FloatArray,
    theta: FloatArray,
    values: FloatArray,
) -> None:
    """Add ∫ (left channel)(right channel) Θ_LM du to values[r, L, row]."""
    (channels, scales, row_start), (radii, degrees, rules) = rows, spheres
    _, orders, count_rows = values.shape
    left_l, right_l = pieces[0][0], pieces[1][0]
    top = max(left_l.max(), right_l.max(), 1) + 1
    work = np.empty((top + 1, top, _CHUNK))
    sampled = np.empty((2, top * max(len(left_l), len(right_l)), _CHUNK))
    for n, r in enumerate(radii):
        rule = _polar_rule(_polar_edges(r, heights, kinks), degrees[n], rules)
        for start in range(0, rule.shape[1], _CHUNK):
            u, weights = rule[0, start : start + _CHUNK], rule[1, start : start + _CHUNK]
            for side in range(2):
                _fill_channels(pieces[side], heights[side], r, u, work, sampled[side])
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
