"""The product of two atoms' orbitals, the radial grid that it needs, and its expansion on that grid."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.grid import RadialGrid, Resolution
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.projection import DEGREE_SHARE, Atom, Rows, project
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.settings import MAX_L

# An on-site product that needs a resolution of this scale is rough. With so few knots, each gets a panel.
_ROUGH, _FEW_KNOTS = 8.0, 2500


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
        return float(r[max(int(np.sum(np.cumsum(charges[::-1]) > self.negligible)), 1)])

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
            counts.append(math.ceil(DEGREE_SHARE * own / 2 + 0.1 * resolution * (high - low) + 3))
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
        layout, shells, (left, right) = self.layout, self.layout.shells_in_use, map(float, self.heights)
        atoms = Atom(self.left.pieces, shells[0], left), Atom(self.right.pieces, shells[1], right)
        return project(*atoms, Rows(layout.channels, layout.scales, layout.row_start), r, degrees, lmax)
