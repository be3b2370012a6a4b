"""The values and the gradients of one atom's orbitals at many points."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.grid.uniform import radius_of
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian.cartesian import monomial_tables
from aiida_liberi.engine.simd.compiled import compiled

_STEP = 0.002  # bohr between the rows of a radial table, which is interpolated linearly
_LEFT_OUT = 1e-11  # the share of an orbital's norm that lies beyond its table


class Tables(NamedTuple):
    """The shells of one species, ready for `sample`.

    `radial` is [row, shell, f or f'], and ends in two rows of zeros. The solid harmonics r^l Y_lm and their
    gradients are sums of terms `factors[t]` x^a y^b z^c. Row t of `terms` holds the harmonic l² + l + m, then 0
    for its value or 1 to 3 for a derivative, and then a, b and c.
    """

    l: IntArray
    radial: FloatArray
    terms: IntArray
    factors: FloatArray

    @classmethod
    def of(cls, shells: Sequence[Shell]) -> "Tables":
        """Tabulate some shells."""
        r = np.arange(0, max(radius_of(shell, _LEFT_OUT) for shell in shells) + 3 * _STEP, _STEP)
        radial = np.array([[shell(r), shell(r, 1)] for shell in shells]).transpose(2, 0, 1).copy()
        radial[-2:] = 0
        l = np.array([shell.l for shell in shells])
        return cls(l, radial, *_harmonic_terms(int(l.max())))

    @property
    def radius(self) -> float:
        """The distance beyond which every orbital is zero."""
        return _STEP * len(self.radial)


@cache
def _harmonic_terms(lmax: int) -> tuple[IntArray, FloatArray]:
    """The `terms` and the `factors` of `Tables`."""
    index, terms, factors = monomial_tables(), [], []
    for l in range(lmax + 1):
        powers = index.powers[index.powers.sum(axis=1) == l]
        for m, monomial in np.argwhere(index.solid[l]):
            factor, power = index.solid[l, m, monomial], powers[monomial]
            terms.append([l * l + m, 0, *power])
            factors.append(factor)
            for axis in np.flatnonzero(power):
                terms.append([l * l + m, 1 + axis, *(power - np.eye(3, dtype=int)[axis])])
                factors.append(factor * power[axis])
    return np.array(terms), np.array(factors)


@compiled
def sample(tables: Tables, centers: FloatArray, points: FloatArray, first: int, out: np.ndarray) -> None:
    """Write the orbitals of an atom at each of the `centers` into `out`, from the row `first` on.

    `points` is (3, count), and `out` is [function, value or gradient axis, point]. With the direction n,
    φ = f Y(n), and ∇φ = (f' - l f/r) Y(n) n + (f/r) ∇(r^l Y)(n).
    """
    count, lmax, shells, last = points.shape[1], tables.l.max(), len(tables.l), len(tables.radial) - 2
    powers = np.ones((3, max(lmax, 1) + 1, count), out.dtype)
    harmonics = np.empty(((lmax + 1) ** 2, 4, count), out.dtype)
    radial, distances = np.empty((shells, 3, count), out.dtype), np.empty(count)
    factors = tables.factors.astype(out.dtype)
    for atom in range(len(centers)):
        for i in range(count):
            x, y, z = (
                points[0, i] - centers[atom, 0],
                points[1, i] - centers[atom, 1],
                points[2, i] - centers[atom, 2],
            )
            z = z if x * x + y * y + z * z > 1e-10 else 1e-4  # a point on the nucleus has no direction
            r = distances[i] = math.sqrt(x * x + y * y + z * z)
            powers[0, 1, i], powers[1, 1, i], powers[2, 1, i] = x / r, y / r, z / r
        for i in range(count):
            place, inverse = min(distances[i] / _STEP, last), 1 / distances[i]
            row = int(place)
            for n in range(shells):
                low, high = tables.radial[row, n, 0], tables.radial[row + 1, n, 0]
                f = low + (place - row) * (high - low)
                low, high = tables.radial[row, n, 1], tables.radial[row + 1, n, 1]
                radial[n, 0, i], radial[n, 1, i] = f, f * inverse * (tables.l[n] > 0)
                radial[n, 2, i] = low + (place - row) * (high - low) - tables.l[n] * f * inverse
        _fill_harmonics(tables.terms, factors, powers, harmonics)
        for n in range(shells):
            for lm in range(tables.l[n] ** 2, (tables.l[n] + 1) ** 2):
                for i in range(count):
                    out[first, 0, i] = radial[n, 0, i] * harmonics[lm, 0, i]
                for axis in range(3):
                    for i in range(count):
                        outward = radial[n, 2, i] * harmonics[lm, 0, i] * powers[axis, 1, i]
                        out[first, 1 + axis, i] = outward + radial[n, 1, i] * harmonics[lm, 1 + axis, i]
                first += 1


@compiled
def _fill_harmonics(terms: IntArray, factors: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """out[harmonic, value or gradient axis, point], given the directions in `powers[axis, 1, point]`."""
    count = powers.shape[2]
    for axis in range(3):
        for power in range(2, powers.shape[1]):
            for i in range(count):
                powers[axis, power, i] = powers[axis, power - 1, i] * powers[axis, 1, i]
    out.fill(0.0)
    for t in range(len(terms)):
        target, factor = out[terms[t, 0], terms[t, 1]], factors[t]
        x, y, z = powers[0, terms[t, 2]], powers[1, terms[t, 3]], powers[2, terms[t, 4]]
        for i in range(count):
            target[i] += factor * x[i] * y[i] * z[i]
