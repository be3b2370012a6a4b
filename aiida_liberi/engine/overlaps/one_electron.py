"""Overlap, kinetic and nuclear-attraction integrals, from the expansion of a pair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.envelope import PROBE_K, PROBE_WEIGHTS, Envelope
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.gradients import gradient_matrix
from aiida_liberi.engine.overlaps.grid import RadialGrid
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.special.harmonics import frame_along, gauss_legendre, rotation_rows


@dataclass(frozen=True, eq=False)
class OneElectronPair:
    """The products a b, fit to meet point charges, and the overlaps of the shells a' and b' of their gradients.

    On one centre those overlaps are a matrix, and otherwise they come from the density of the products a' b'.
    """

    plain: PairDensity
    gradient_overlaps: PairDensity | FloatArray

    @classmethod
    def of(
        cls, builder: PairBuilder, charge: float, left: str, right: str, distance: float
    ) -> "OneElectronPair":
        """Expand a pair for nuclei up to `charge`."""
        first, second = builder.species[left], builder.species[right]
        unit = np.sqrt(2 / np.pi * PROBE_WEIGHTS)  # the norm of a unit point charge at each node
        # Past the fall-off only cores are left, and a point charge sees those through the radial integral.
        fall_off = max(30.0, 80 / distance) if distance else 30.0
        nuclei = Envelope(max(charge, 2.0) * unit / (1 + (PROBE_K / fall_off) ** 4), mutual=False)
        plain = replace(builder, envelope=nuclei).expand(first, second, distance, always_split=True)
        shells = [range(len(kind.radials.l), len(kind.with_gradients.radials.l)) for kind in (first, second)]
        if distance == 0:
            return cls(
                plain, _on_site_overlaps(first.with_gradients.radials, second.with_gradients.radials, shells)
            )
        monopole = replace(builder, envelope=Envelope(np.eye(len(unit))[0] * 2 / unit, mutual=False))
        return cls(
            plain,
            monopole.expand(
                first.with_gradients,
                second.with_gradients,
                distance,
                tuple(product(shells[0], shells[1])),
                always_split=True,
            ),
        )

    def blocks(self, bond: FloatArray, nuclei: FloatArray, charges: FloatArray) -> tuple[FloatArray, float]:
        """S, T and V of the pair, as (3, left, right), and their likely error if an expansion did not converge.

        `nuclei` are measured from the pair's first atom.
        """
        frame, layout = frame_along(*bond), self.plain.layout
        first, second = map(gradient_matrix, layout.recipe)
        gradient_overlaps, error = self.gradient_overlaps, 0.0
        if isinstance(gradient_overlaps, PairDensity):
            error, gradient_overlaps = gradient_overlaps.error, _charges(gradient_overlaps, frame)
        kinetic = (first @ gradient_overlaps.reshape(first.shape[2], -1) @ second.transpose(0, 2, 1)).sum(
            axis=0
        ) / 2
        attraction = _attraction(self.plain.parts, layout, nuclei @ frame, charges)
        if self.plain.error:  # that bound is for the worst place of a nucleus: see what these nuclei feel
            fewer = [replace(part, values=part.values[: 3 * part.lmax // 4 + 2]) for part in self.plain.parts]
            error = max(error, np.abs(_attraction(fewer, layout, nuclei @ frame, charges) - attraction).max())
        flat = _charges(self.plain, frame), kinetic.ravel(), layout.matrix(frame) @ attraction
        return np.reshape(flat, (3, *kinetic.shape)), float(error)


def _attraction(
    parts: Sequence[Expansion], layout: Layout, nuclei: FloatArray, charges: FloatArray
) -> FloatArray:
    """The energy of each reduced function among nuclei that are given in the bond frame."""
    energies = np.zeros(layout.size)
    for part in parts:
        for point, charge in zip(nuclei - [0, 0, part.center], charges, strict=True):
            energies -= charge * _potential(part, layout, point)
    return energies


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

    The kernel has a kink at `distance`, and falls steeply beyond it. In the panels there, P is interpolated onto
    a finer rule that breaks with the kernel.
    """

    def kernel(r: FloatArray) -> FloatArray:
        larger = np.maximum(r, distance)
        return (np.minimum(r, distance) / larger) ** np.arange(part.lmax + 1)[:, None] / larger

    grid, breaks = part.grid, distance * np.array([1, 2, 8, 64])
    weights, starts = kernel(grid.nodes[0]) * grid.nodes[1], np.cumsum(grid.counts) - grid.counts
    for low, high, start, count in zip(
        grid.edges, grid.edges[1:], starts, grid.counts.tolist(), strict=False
    ):
        if high > distance and low < 3 * distance:
            edges = np.concatenate([[low], breaks[(breaks > low) & (breaks < high)], [high]])
            r, fine = RadialGrid(edges, np.full(len(edges) - 1, count + 16)).nodes
            polynomials = np.polynomial.legendre.legvander(2 * (r - low) / (high - low) - 1, count - 1)
            weights[:, start : start + count] = kernel(r) * fine @ polynomials @ _to_legendre(count)
    return weights


@cache
def _to_legendre(count: int) -> FloatArray:
    """From values at the Gauss nodes to the coefficients of the Legendre polynomials."""
    x, w = gauss_legendre(count)
    return (np.polynomial.legendre.legvander(x, count - 1) * w[:, None] * (np.arange(count) + 0.5)).T
