"""Overlap and kinetic-energy integrals between the orbitals of two atoms that do not coincide.

With f̃(k) = ∫ j_l(kr) f(r) r² dr, and G the integral of three real harmonics over the sphere,

    ⟨a|b⟩ = 8 Σ_λμ i^(l_a - l_b - λ) G(a, b, λμ) Y_λμ(R̂) I_λ(R),    I_λ(R) = ∫ f̃_a f̃_b j_λ(kR) k² dk,

and the kinetic energy has a further k²/2 in I_λ. The orbitals have finite range, so the midpoint rule in k is exact.

The integral is summed octave by octave, until an octave no longer changes it. Each octave fades in and out
smoothly. A core or a cusp reaches very high k, but its terms oscillate with kR, and under a smooth fade they cancel
as soon as kR is large.
"""

import math
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import RadialGrid
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.rules import sphere_rule, to_legendre
from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.hankel import bessel_sums
from aiida_liberi.engine.special.harmonics import gauss_legendre, real_harmonics

_FIRST_EDGE = 16.0  # the wave number at which the first octave fades out, in 1/bohr
_HIGHEST_EDGE = 1e7
_PHASE = 500.0  # the edge × radius of an octave, beyond which a smaller radius is tried
_PANEL_NODES, _PANEL_PHASE = 32, 20.0  # a polynomial through so many nodes holds j_l(kr) over so much kr
_CHUNK = 2**15  # arguments whose Bessel functions stay in the cache together


class _Octave(NamedTuple):
    """The wave numbers from `edge`/2 to `edge`, of the orbitals within `radius` of their nuclei."""

    edge: float
    radius: float

    @property
    def k(self) -> FloatArray:
        """The nodes of the midpoint rule. Its period holds both orbitals, their distance, and the fade's blur."""
        step = 2 * np.pi / (4 * self.radius + 100 / self.edge)
        return np.arange(step / 2, 2 * self.edge, step)


@dataclass(frozen=True, eq=False)
class TwoCenter:
    """Two-centre integrals of functions that end by `radius`, to a tolerance. Each transform is made once."""

    radius: float
    tolerance: float
    _transforms: dict[tuple[Radials, _Octave], FloatArray] = field(default_factory=dict)

    def blocks(
        self, left: Radials, right: Radials, bonds: FloatArray, kinetic: bool
    ) -> tuple[FloatArray, float]:
        """S, and with `kinetic` also T, as [matrix, bond, left function, right function], and their likely error.

        `bonds` holds the vectors from the left atom to the right one, in bohr. None may be zero.
        """
        lengths = np.linalg.norm(bonds, axis=1)
        distances, distance_of = np.unique(lengths.round(12), return_inverse=True)
        first, second = left.l, right.l
        radial, error = self._radial_integrals(left, right, distances, kinetic)
        harmonics = [real_harmonics(lam, bonds / lengths[:, None]).T for lam in range(len(radial))]
        rows, columns = (np.cumsum([0, *(2 * l + 1 for l in ls)]) for ls in (first, second))
        blocks = np.zeros((1 + kinetic, len(bonds), rows[-1], columns[-1]))
        for i, j in np.ndindex(len(first), len(second)):
            block = blocks[:, :, rows[i] : rows[i + 1], columns[j] : columns[j + 1]]
            for lam in range(abs(first[i] - second[j]), first[i] + second[j] + 1, 2):
                angular = np.tensordot(harmonics[lam], _coupling(first[i], second[j], lam), 1)
                block += radial[lam, :, i, j][:, distance_of, None, None] * angular
        return blocks, error

    def _radial_integrals(
        self, left: Radials, right: Radials, distances: FloatArray, kinetic: bool
    ) -> tuple[FloatArray, float]:
        """I_λ(R) as [λ, matrix, left shell, right shell, distance], and its likely error."""
        radius, allowed = self.radius, self.tolerance / 4
        octave, lost = _Octave(min(_FIRST_EDGE, _PHASE / radius), radius), 0.0
        # Two sharp functions that nearly coincide show nothing in the low octaves.
        least_edges = np.minimum(30 / distances, 8 * max(*left.steepness, *right.steepness))
        sums_of = partial(self._faded_sums, left, right, kinetic)
        sums, pending = sums_of(octave, distances), np.arange(len(distances))
        total = sums[0].copy()
        while True:
            total[..., pending] += (added := sums[2] - sums[0])
            changes = np.abs(sums[:2] - sums[2]).max(axis=(0, 1, 2, 3, 4))
            unsettled = (changes > allowed) | (octave.edge < least_edges[pending])
            if not unsettled.any() or octave.edge > _HIGHEST_EDGE:
                return total, max(lost, float(changes.max()))
            pending, radius = pending[unsettled], octave.radius
            if 2 * octave.edge * radius > _PHASE:
                # High wave numbers usually come from the cores alone, and half the radius saves most of the work.
                inner = sums_of(_Octave(octave.edge, radius / 2), distances[pending])
                outer = float(np.abs(inner[2] - inner[0] - added[..., unsettled]).max())
                if outer < allowed or 2 * octave.edge * radius > 6 * _PHASE:
                    radius, lost = radius / 2, max(lost, outer)
            octave = _Octave(2 * octave.edge, radius)
            sums = sums_of(octave, distances[pending])

    def _faded_sums(
        self, left: Radials, right: Radials, kinetic: bool, octave: _Octave, distances: FloatArray
    ) -> FloatArray:
        """I_λ(R) faded out at k = edge/2, edge/√2 and edge, as [fade, λ, matrix, left shell, right shell, distance]."""
        k, ls = octave.k, (np.array(left.l), np.array(right.l))
        fades = erfc(5 * (k / (octave.edge * np.sqrt([[0.25], [0.5], [1.0]])) - 1)) / 2
        weights = fades[:, None] * (2 * k[0] * np.array([k**2, k**4 / 2][: 1 + kinetic]))
        first, second = self._transformed(left, octave), self._transformed(right, octave)
        total, gap = np.add.outer(*ls), np.abs(np.subtract.outer(*ls))
        orders = range(total.max() + 1)
        sums = np.zeros((3, len(orders), 1 + kinetic, *total.shape, len(distances)))
        shells = [np.nonzero((gap <= lam) & (lam <= total) & ((total - lam) % 2 == 0)) for lam in orders]
        integrands = [weights[:, :, None] * (first[i] * second[j]) for i, j in shells]
        within, step = int(np.searchsorted(distances, 2 * octave.radius)), max(_CHUNK // len(k), 16)
        for start in range(0, within, step):
            chunk = slice(start, min(start + step, within))
            bessel = spherical_bessel(orders[-1], np.outer(distances[chunk], k))
            for lam, (i, j) in enumerate(shells):
                sums[:, lam][:, :, i, j, chunk] = np.tensordot(integrands[lam], bessel[lam], (3, 1))
        return sums

    def _transformed(self, radials: Radials, octave: _Octave) -> FloatArray:
        if (radials, octave) not in self._transforms:
            self._transforms[radials, octave] = _transform(radials, octave.k, octave.radius)
        return self._transforms[radials, octave]


def _transform(radials: Radials, k: FloatArray, radius: float) -> FloatArray:
    """f̃ as [shell, k], of the functions faded out towards `radius` if they reach beyond it.

    j_l(kr) is interpolated on panels, and the splines are integrated against the interpolating polynomials knot by
    knot. So the result is exact however sharp or rough a table is.
    """
    end = min(radials.radius, radius)
    panels = math.ceil(k[-1] * end / _PANEL_PHASE)
    edges = np.union1d(radials.knots[radials.knots < end], np.linspace(0, end, 16 * panels + 1))
    r, weights = RadialGrid(edges, np.full(len(edges) - 1, 5)).nodes
    if end < radials.radius * (1 - 1e-12):
        weights = weights * erfc(20 * (r / end - 0.72)) / 2
    values, scaled = radials(r) * weights[:, None], r * (panels / end)
    panel = np.minimum(scaled.astype(int), panels - 1)
    polynomials = np.polynomial.legendre.legvander(2 * (scaled - panel) - 1, _PANEL_NODES - 1)
    starts = np.searchsorted(panel, np.arange(panels + 1))
    moments = [values[a:b].T @ polynomials[a:b] for a, b in pairwise(starts)]
    at_nodes = np.hstack([own @ to_legendre(_PANEL_NODES) for own in moments])
    nodes = np.add.outer(np.arange(panels), (1 + gauss_legendre(_PANEL_NODES)[0]) / 2).ravel() * (
        end / panels
    )
    values, ls = np.zeros((max(radials.l) + 1, *at_nodes.shape)), list(radials.l)
    values[ls, range(len(ls))] = at_nodes
    return bessel_sums(values, nodes, np.ones(len(nodes)), np.full(len(nodes), np.inf), k).sum(axis=0).T


@cache
def _coupling(first: int, second: int, lam: int) -> FloatArray:
    """8 i^(l₁ - l₂ - λ) ∫ Y_λμ Y_l₁m₁ Y_l₂m₂ dΩ, as [μ, m₁, m₂]."""
    directions, weights = sphere_rule(first + second + lam)
    a, b, c = (real_harmonics(l, directions) for l in (lam, first, second))
    return 8 * (-1.0) ** ((first - second - lam) // 2) * ((a * weights)[:, None] * b) @ c.T
