"""The values and the gradients of atoms' orbitals at the points of a box."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.grid.uniform import radius_of
from aiida_liberi.dft.grid.wedge import BOX
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian.cartesian import monomial_tables
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.memory import use_widest_vectors

_STEP = 0.002  # bohr between the rows of a radial table, which is interpolated linearly
_LEFT_OUT = 1e-11  # the share of an orbital's norm that lies beyond its table
_ON_NUCLEUS = 1e-4  # bohr: a point so near has no direction, and is moved to this distance


class Tables(NamedTuple):
    """The shells of some species, ready for `sample`.

    Attributes
    ----------
    shells, sizes
        How many shells and functions each species has.
    l
        The angular momenta, as [species, shell].
    radial
        [species, shell, row, 4]: f and f' at the row, and their changes up to the next. The last row is zero.
    terms, factors
        The solid harmonics r^l Y_lm and their gradients are sums of terms `factors[t]` x^a y^b z^c. Row t of `terms`
        holds the harmonic l² + l + m, then 0 for its value or 1 to 3 for a derivative, and then a, b and c.
    """

    shells: IntArray
    sizes: IntArray
    l: IntArray
    radial: np.ndarray
    terms: IntArray
    factors: np.ndarray

    @classmethod
    def of(cls, species: Sequence[Sequence[Shell]], dtype: type) -> "Tables":
        """Tabulate the shells of each species, in single or double precision."""
        radii = [reach_of(shells) for shells in species]
        r = np.arange(0, max(radii) + _STEP, _STEP)
        counts = np.array([len(shells) for shells in species])
        l = np.zeros((len(species), counts.max()), np.int64)
        radial = np.zeros((*l.shape, len(r), 2))
        for kind, shells in enumerate(species):
            inside = r[r < radii[kind] - _STEP]
            for n, shell in enumerate(shells):
                l[kind, n] = shell.l
                radial[kind, n, : len(inside)] = np.column_stack([shell(inside), shell(inside, 1)])
        radial = np.concatenate([radial, np.diff(radial, axis=2, append=0)], axis=3)
        sizes = np.array([sum(2 * shell.l + 1 for shell in shells) for shells in species])
        terms, factors = _harmonic_terms(int(l.max()))
        return cls(counts, sizes, l, radial.astype(dtype), terms, factors.astype(dtype))


def reach_of(shells: Sequence[Shell]) -> float:
    """The distance beyond which the tables of some shells are zero."""
    return max(radius_of(shell, _LEFT_OUT) for shell in shells) + 2 * _STEP


@cache
def _harmonic_terms(lmax: int) -> tuple[IntArray, FloatArray]:
    """The `terms` and the `factors` of `Tables`, in rising order of l."""
    index = monomial_tables()
    terms = []
    factors = []
    for l in range(lmax + 1):
        powers = index.powers[index.powers.sum(axis=1) == l]
        for m, monomial in np.argwhere(index.solid[l]):
            factor = index.solid[l, m, monomial]
            power = powers[monomial]
            terms.append([l * l + m, 0, *power])
            factors.append(factor)
            for axis in np.flatnonzero(power):
                terms.append([l * l + m, 1 + axis, *(power - np.eye(3, dtype=int)[axis])])
                factors.append(factor * power[axis])
    return np.array(terms), np.array(factors)


@compiled
def sample(
    tables: Tables,
    species: IntArray,
    centers: FloatArray,
    chosen: IntArray,
    points: FloatArray,
    out: np.ndarray,
) -> int:
    """Write the orbitals of the `chosen` atoms into `out`, one after another, and return their number.

    `points` is (3, BOX), and `out` is [value or gradient axis, function, point].
    """
    highest = tables.l.max()
    distances = np.empty(BOX, out.dtype)
    powers = np.ones((3, max(highest, 1) + 1, BOX), out.dtype)
    harmonics = np.empty(((highest + 1) ** 2, 4, BOX), out.dtype)
    radial = np.empty((3, BOX), out.dtype)
    rows = np.empty(BOX, np.uint32)
    shares = np.empty((2, BOX), out.dtype)
    first = 0
    for atom in chosen:
        kind = species[atom]
        _fill_directions(points, centers[atom], distances, powers)
        _fill_rows(distances, tables.radial.shape[2] - 1, rows, shares)
        _fill_harmonics(tables.terms, tables.factors, (tables.l[kind].max() + 1) ** 2, powers, harmonics)
        for shell in range(tables.shells[kind]):
            l = tables.l[kind, shell]
            _fill_radial(tables.radial[kind, shell], l, rows, shares, radial)
            _fill_shell(l, radial, harmonics, powers, first, out)
            first += 2 * l + 1
    return first


@inner
def _fill_directions(
    points: FloatArray, center: FloatArray, distances: np.ndarray, powers: np.ndarray
) -> None:
    """The distances of the points from a centre, and the powers of their directions as [axis, power, point]."""
    use_widest_vectors()
    for i in range(BOX):
        x = points[0, i] - center[0]
        y = points[1, i] - center[1]
        z = points[2, i] - center[2]
        z = z if x * x + y * y + z * z > _ON_NUCLEUS**2 else _ON_NUCLEUS
        r = math.sqrt(x * x + y * y + z * z)
        inverse = 1 / r
        distances[i] = r
        powers[0, 1, i] = x * inverse
        powers[1, 1, i] = y * inverse
        powers[2, 1, i] = z * inverse
    for axis in range(3):
        for power in range(2, powers.shape[1]):
            for i in range(BOX):
                powers[axis, power, i] = powers[axis, power - 1, i] * powers[axis, 1, i]


@inner
def _fill_rows(distances: np.ndarray, last: int, rows: np.ndarray, shares: np.ndarray) -> None:
    """Each point's row in the radial tables. `shares` gets how far it is toward the next row, and 1/r."""
    use_widest_vectors()
    for i in range(BOX):
        place = min(distances[i] * (1 / _STEP), last)
        rows[i] = np.uint32(place)
        shares[0, i] = place - rows[i]
        shares[1, i] = np.float32(1) / distances[i]


@inner
def _fill_radial(table: np.ndarray, l: int, rows: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    """f, f/r and f' - l f/r of one shell at each point."""
    use_widest_vectors()
    for i in range(BOX):
        out[0, i] = table[rows[i], 0] + shares[0, i] * table[rows[i], 2]
        out[2, i] = table[rows[i], 1] + shares[0, i] * table[rows[i], 3]
    for i in range(BOX):
        out[1, i] = out[0, i] * shares[1, i]
        out[2, i] -= np.float32(l) * out[1, i]


@inner
def _fill_harmonics(
    terms: IntArray, factors: np.ndarray, count: int, powers: np.ndarray, out: np.ndarray
) -> None:
    """The first `count` solid harmonics of the directions, as [harmonic, value or gradient axis, point]."""
    use_widest_vectors()
    for lm in range(count):
        for part in range(4):
            for i in range(BOX):
                out[lm, part, i] = 0
    for t in range(len(terms)):
        if terms[t, 0] >= count:
            break
        target = out[terms[t, 0], terms[t, 1]]
        x, y, z = powers[0, terms[t, 2]], powers[1, terms[t, 3]], powers[2, terms[t, 4]]
        factor = factors[t]
        for i in range(BOX):
            target[i] += factor * x[i] * y[i] * z[i]


@inner
def _fill_shell(
    l: int, radial: np.ndarray, harmonics: np.ndarray, powers: np.ndarray, first: int, out: np.ndarray
) -> None:
    """With the direction n, φ = f Y(n), and ∇φ = (f' - l f/r) Y(n) n + (f/r) ∇(r^l Y)(n)."""
    use_widest_vectors()
    for m in range(2 * l + 1):
        harmonic = harmonics[l * l + m]
        target = out[0, first + m]
        for i in range(BOX):
            target[i] = radial[0, i] * harmonic[0, i]
        for axis in range(3):
            target = out[1 + axis, first + m]
            for i in range(BOX):
                outward = radial[2, i] * harmonic[0, i] * powers[axis, 1, i]
                target[i] = outward + radial[1, i] * harmonic[1 + axis, i]
