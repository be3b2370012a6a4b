"""The attraction of a product of orbitals by the nuclei of other atoms than its own.

A point charge sees every wiggle of an orbital that passes near it, and an expansion around the pair's centre would
need hundreds of orders to show them. So 1/r is split, as in an Ewald sum:

- erf(ωr)/r is smooth, and meets the expansion of the pair in k space;
- erfc(ωr)/r ends short of the nearest atom. Within that ball, each orbital is expanded around the nucleus itself,
  as φ = Σ α_λμ(r) Y_λμ, and ⟨a|v|b⟩ = Σ_λμ ∫ α^a_λμ α^b_λμ v r² dr.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erfc, erfcinv

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.envelope import PROBE_K, UNIT_CHARGE, Envelope
from aiida_liberi.engine.overlaps.expansion import Expansion, PairDensity
from aiida_liberi.engine.overlaps.grid import RadialGrid, Resolution
from aiida_liberi.engine.overlaps.layout import Layout, layout_of
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.harmonics import azimuthal, frame_along, legendre, rotation_rows

_BALL_LIMITS = (0.15, 2.2)  # of the radius of the ball around a nucleus, in bohr
_GRIDS, _GROWTH = 8, 1.6


@dataclass(frozen=True, eq=False)
class SplitCoulomb:
    """1/r = erf(ωr)/r + erfc(ωr)/r, where the second term is negligible beyond `radius`."""

    omega: float
    radius: float

    @classmethod
    def of(cls, nearest: float, charge: float, tolerance: float) -> "SplitCoulomb":
        """The split for nuclei up to `charge`, none of which has another atom nearer than `nearest`."""
        radius = float(np.clip(0.9 * nearest, *_BALL_LIMITS))
        return cls(float(erfcinv(0.02 * tolerance * radius / charge)) / radius, radius)

    def envelope(self, charge: float, potential: float) -> Envelope:
        """The smooth term as a partner: of one nucleus of `charge`, among others that make this `potential`."""
        smooth = np.exp(-((PROBE_K / (2 * self.omega)) ** 2))
        return Envelope((charge + potential / (1 + PROBE_K)) * UNIT_CHARGE * smooth, mutual=False)

    def long_range(
        self, density: PairDensity, bond: FloatArray, nuclei: FloatArray, charges: FloatArray
    ) -> FloatArray:
        """Σ Z ⟨a|erf(ωr)/r|b⟩ for each product of a pair. `nuclei` are measured from its first atom."""
        frame, layout = frame_along(*bond), density.layout
        reduced = np.zeros(layout.size)
        for part in density.parts:
            reduced += self._energies(part, layout, nuclei @ frame - [0, 0, part.center], charges)
        return layout.matrix(frame) @ reduced

    def _energies(
        self, part: Expansion, layout: Layout, points: FloatArray, charges: FloatArray
    ) -> FloatArray:
        """The energy of each reduced function with some charges, whose `points` are in the frame of the expansion.

        The potential at d is 8 Σ_L Y_LM(d̂) ∫ P̃_L(k) j_L(kd) exp(-k²/4ω²) dk. Outside the density, that is the
        potential of its multipole moments.
        """
        orders, distances = np.arange(part.lmax + 1)[:, None], np.linalg.norm(points, axis=1)
        reach = part.grid.edges[-1] + self.radius
        near, step = distances < reach, np.pi / reach
        k = np.arange(step / 2, part.kmax + step, step)
        kernel = np.zeros((part.lmax + 1, len(points), len(k) + 1))
        weights = 8 * step * np.exp(-((k / (2 * self.omega)) ** 2))
        kernel[:, near, :-1] = spherical_bessel(part.lmax, np.outer(distances[near], k)) * weights
        kernel[:, ~near, -1] = 4 * np.pi / (2 * orders + 1) * distances[~near] ** (-1.0 - orders)
        radial = np.concatenate([part.transform_by_node(k), part.moments[:, None]], axis=1)
        theta = legendre(max(part.lmax, layout.mmax), points[:, 2] / np.maximum(distances, 1e-300))
        phi, signed = np.arctan2(points[:, 1], points[:, 0]), range(-layout.mmax, layout.mmax + 1)
        harmonics = np.stack([theta[abs(m), : part.lmax + 1] * azimuthal(m, phi) for m in signed], axis=1)
        by_m = ((harmonics * charges) @ kernel @ radial).sum(axis=0)
        rows = [own[slice(*layout.row_start[abs(m) :][:2])] for m, own in zip(signed, by_m, strict=True)]
        return np.concatenate([*rows, np.zeros(layout.size - layout.reduced_start[-1])])

    def short_range(
        self, atoms: Sequence[Radials], places: FloatArray, allowed: float
    ) -> tuple[FloatArray, float]:
        """⟨a|erfc(ωr)/r|b⟩ between all functions of some atoms at `places` from the nucleus, and its likely error.

        The grid and the order λ grow until the matrix changes by less than `allowed`.
        """
        order, wave = (
            max(max(atom.l) for atom in atoms) + round(-math.log10(allowed)),
            max(40, 70 / self.radius),
        )
        matrix, change = self._short_range_on(atoms, places, order, Resolution(wave, wave)), math.inf
        for grid in range(1, _GRIDS):
            finer = self._short_range_on(
                atoms, places, order + 4 * grid, Resolution(wave, wave, _GROWTH**grid)
            )
            matrix, change = finer, float(np.abs(finer - matrix).max())
            if change < allowed:
                break
        return matrix, change

    def _short_range_on(
        self, atoms: Sequence[Radials], places: FloatArray, order: int, resolution: Resolution
    ) -> FloatArray:
        """The matrix on one grid. Each atom is expanded in its own bond frame, where a function has a single M."""
        distances, unit = np.linalg.norm(places, axis=1).tolist(), Radials.unit(self.radius)
        r, weights = RadialGrid.covering(self.radius, distances, resolution).nodes
        radial, angular, to_functions = [], [], []
        for atom, place, distance in zip(atoms, places, distances, strict=True):
            layout, frame = layout_of((0,), atom.l), frame_along(*place)
            m = np.repeat(np.arange(-layout.mmax, layout.mmax + 1), np.diff(layout.reduced_start))
            rows = (
                np.arange(layout.size) - layout.reduced_start[m + layout.mmax] + layout.row_start[np.abs(m)]
            )
            radial.append(Product(unit, atom, layout, distance, 0.0).sample(r, order, resolution)[:, rows])
            turned = rotation_rows(frame, np.eye(3), order, layout.mmax)
            angular.append(turned[:, m + layout.mmax].reshape(order + 1, layout.size, -1))
            to_functions.append(layout.matrix(frame))
        alphas = np.concatenate(radial, axis=1) * np.sqrt(weights * erfc(self.omega * r) / r)
        terms = ((a @ a.T) * (y @ y.T) for a, y in zip(alphas, np.concatenate(angular, axis=1), strict=True))
        turn = block_diag(*to_functions)
        return turn @ sum(terms) @ turn.T
