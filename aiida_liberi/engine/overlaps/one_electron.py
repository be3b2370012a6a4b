"""Overlap, kinetic and nuclear-attraction integrals, from the expansion of a pair."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from aiida_liberi.engine.arrays import FloatArray
from aiida_liberi.engine.harmonics import frame_along, gauss_legendre, rotation_rows
from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.envelope import PROBE_K, PROBE_WEIGHTS, Envelope
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.gradients import gradient_matrix
from aiida_liberi.engine.overlaps.grid import RadialGrid
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.radial import Radials


@dataclass(frozen=True, eq=False)
class OneElectronPair:
    """The products a b, fit to meet point charges, and the overlaps of the shells a' and b' of their gradients.

    On one centre those overlaps are a matrix, and otherwise they come from the density of the products a' b'.
    """

    plain: PairDensity
    steep: PairDensity | FloatArray

    @classmethod
    def of(
        cls, builder: PairBuilder, charge: float, left: str, right: str, distance: float
    ) -> "OneElectronPair":
        """Expand a pair for nuclei up to `charge`."""
        first, second = builder.species[left], builder.species[right]
        unit = np.sqrt(2 / np.pi * PROBE_WEIGHTS)  # the norm of a unit point charge at each node
        # Past the fall-off only cores are left, and a point charge sees those through the radial integral.
        nuclei = Envelope(max(charge, 2.0) * unit / (1 + (PROBE_K / 30) ** 4), mutual=False)
        plain = replace(builder, envelope=nuclei).expand(first, second, distance, always_split=True)
        shells = [range(len(kind.radials.l), len(kind.steep.radials.l)) for kind in (first, second)]
        if distance == 0:
            return cls(plain, _on_site_overlaps(first.steep.radials, second.steep.radials, shells))
        monopole = replace(builder, envelope=Envelope(np.eye(len(unit))[0] * 2 / unit, mutual=False))
        return cls(
            plain,
            monopole.expand(
                first.steep, second.steep, distance, tuple(product(shells[0], shells[1])), always_split=True
            ),
        )

    @property
    def error(self) -> float:
        """As for `PairDensity`."""
        return max(density.error for density in (self.plain, self.steep) if isinstance(density, PairDensity))

    def blocks(self, bond: FloatArray, nuclei: FloatArray, charges: FloatArray) -> FloatArray:
        """S, T and V of the pair, as (3, left, right). `nuclei` are measured from its first atom."""
        frame, layout = frame_along(*bond), self.plain.layout
        first, second = map(gradient_matrix, layout.recipe)
        products = _charges(self.steep, frame) if isinstance(self.steep, PairDensity) else self.steep
        kinetic = (first @ products.reshape(first.shape[2], -1) @ second.transpose(0, 2, 1)).sum(axis=0) / 2
        attraction = np.zeros(layout.size)
        for part in self.plain.parts:
            for point, charge in zip(nuclei @ frame - [0, 0, part.center], charges, strict=True):
                attraction -= charge * _potential(part, layout, point)
        flat = _charges(self.plain, frame), kinetic.ravel(), layout.matrix(frame) @ attraction
        return np.reshape(flat, (3, *kinetic.shape))


def _on_site_overlaps(first: Radials, second: Radials, shells: list[range]) -> FloatArray:
    """Exact, interval by interval: a core's kinetic energy is too large to bear a grid's sampling of the spline."""
    edges = np.union1d(first.knots, second.knots)
    r, weights = RadialGrid(edges, np.full(len(edges) - 1, 4)).nodes
    radial = first(r).T * weights @ second(r)
    sizes = [2 * np.array(radials.l) + 1 for radials in (first, second)]
    return np.block(
        [
            [
                radial[i, j] * (sizes[0][i] == sizes[1][j]) * np.eye(sizes[0][i], sizes[1][j])
                for j in shells[1]
            ]
            for i in shells[0]
        ]
    )


def _charges(density: PairDensity, frame: FloatArray) -> FloatArray:
    """∫ a b of each product."""
    layout, reduced = density.layout, np.zeros(density.layout.size)
    start, count = layout.reduced_start[layout.mmax], layout.row_start[1]
    for part in density.parts:
        reduced[start : start + count] += np.sqrt(4 * np.pi) * part.moments[0, :count]
    return layout.matrix(frame) @ reduced


def _potential(part: Expansion, layout: Layout, point: FloatArray) -> FloatArray:
    """The potential of each reduced function at a point: Σ_L 4π/(2L + 1) Y_LM ∫ P_L r_<^L / r_>^(L+1) r² dr."""
    radial = (part.values @ _green_weights(part, float(np.linalg.norm(point)))[:, :, None])[:, :, 0]
    # Along the point's own axis only Y_L0 = √((2L + 1)/4π) is left.
    harmonics = rotation_rows(np.eye(3), frame_along(*point), part.lmax, layout.mmax)[:, :, 0, 0]
    by_m = (harmonics * np.sqrt(4 * np.pi / (2 * np.arange(part.lmax + 1) + 1))[:, None]).T @ radial
    rows = [
        by_m[layout.mmax + m, slice(*layout.row_start[abs(m) :][:2])]
        for m in range(-layout.mmax, layout.mmax + 1)
    ]
    return np.concatenate([*rows, np.zeros(layout.size - layout.reduced_start[-1])])


def _green_weights(part: Expansion, distance: float) -> FloatArray:
    """Weights [L, node] of ∫ P(r) r_<^L / r_>^(L+1) r² dr.

    The kernel has a kink at `distance`, and falls steeply on both sides of it. So P is interpolated within each
    panel, onto a finer rule that breaks there.
    """
    orders, grid = np.arange(part.lmax + 1)[:, None], part.grid
    breaks, columns = distance * np.array([0.5, 1, 2, 8, 64]), []
    for low, high, count in zip(grid.edges, grid.edges[1:], grid.counts, strict=False):
        edges = np.concatenate([[low], breaks[(breaks > low) & (breaks < high)], [high]])
        x, w = gauss_legendre(int(count) + 16)
        half = np.diff(edges)[:, None] / 2
        r, weights = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
        larger = np.maximum(r, distance)
        kernel = weights * r**2 / larger * (np.minimum(r, distance) / larger) ** orders
        polynomials = np.polynomial.legendre.legvander(2 * (r - low) / (high - low) - 1, count - 1)
        columns.append(kernel @ polynomials @ _to_legendre(int(count)))
    return np.hstack(columns)


@cache
def _to_legendre(count: int) -> FloatArray:
    """From values at the Gauss nodes to the coefficients of the Legendre polynomials."""
    x, w = gauss_legendre(count)
    return (np.polynomial.legendre.legvander(x, count - 1) * w[:, None] * (np.arange(count) + 0.5)).T
