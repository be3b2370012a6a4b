"""(φ_i φ_j|P) in the bond frame, for P on the atom of φ_i.

The other atom's orbital is expanded around this one, φ_j = Σ_L α_L(r) Y_Lm. Three harmonics on one centre then give a
Gaunt coefficient, and a radial integral is left.
"""

from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.radial import Species, functions_of
from aiida_liberi.engine.overlaps.rules import sphere_rule
from aiida_liberi.engine.special.harmonics import fill_legendre, gauss_legendre, legendre, real_harmonics

COINCIDENT = 1e-6  # bohr: two atoms on one point are taken to be so far apart, which spares a special case

_NODES = 32  # of the Gauss rule over each sphere


def projections(own: Species, other: Species, distances: FloatArray) -> FloatArray:
    """(φ_i φ_j|P) as [distance, P, i, j], with the `other` atom at each of the distances along z."""
    shell_i, m_i = functions_of(own.orbital_l)
    shell_j, m_j = functions_of(other.orbital_l)
    harmonic_i = own.orbital_l[shell_i] * (own.orbital_l[shell_i] + 1) + m_i
    rows, row_j = np.unique(np.column_stack([shell_j, np.abs(m_j)]), axis=0, return_inverse=True)
    lmax = int(own.orbital_l.max())
    alphas = np.array([_alphas(own, other, rows, distance) for distance in distances])
    weighted = np.array([shell(own.r) for shell in own.basis]) * own.r**2 * (own.r[1] - own.r[0])
    result = np.empty((len(distances), own.size, len(m_i), len(m_j)))
    for l in np.unique(own.l).tolist():
        shells = np.flatnonzero(own.l == l)
        orders = slice(max(l - lmax, 0), l + lmax + 1)
        # [distance, row of j, L, shell of i, auxiliary shell], and then [i, j, L, distance and auxiliary shell]
        radial = np.tensordot(alphas[:, :, orders], weighted[:, None] * own.potentials[shells], (3, 2))
        radial = radial.transpose(3, 1, 2, 0, 4)[shell_i[:, None], row_j.ravel()]
        gaunt = _gaunt(l, lmax, int(other.orbital_l.max()))[harmonic_i[:, None], m_j][..., orders]
        values = gaunt @ radial.reshape(*radial.shape[:3], -1)
        values = values.reshape(*values.shape[:3], len(distances), len(shells))
        result[:, own.starts[shells, None] + np.arange(2 * l + 1)] = values.transpose(3, 4, 2, 0, 1)
    # On one centre the integrals of odd parity vanish, and a fit would blow up what is left of them.
    result[distances <= COINCIDENT] *= parities(own.l, own.orbital_l, other.orbital_l) > 0
    return result


def parities(first: IntArray, second: IntArray, third: IntArray) -> FloatArray:
    """The sign that inversion gives to a product of three functions, of shells with these l."""
    a, b, c = (np.repeat((-1.0) ** l, 2 * l + 1) for l in (first, second, third))
    return np.asarray(a[:, None, None] * b[:, None] * c)


def _alphas(own: Species, other: Species, rows: np.ndarray, distance: float) -> FloatArray:
    """α_L(r) as [row, L, r], for `rows` of (a shell of the other atom, |m|).

    On each sphere the variable is the distance s from the other nucleus, in which the orbital is smooth.
    """
    distance = max(distance, COINCIDENT)
    orders = int(own.l.max() + own.orbital_l.max())
    alphas = np.zeros((len(rows), orders + 1, len(own.r)))
    reached = np.flatnonzero(np.abs(own.r - distance) < other.radius)
    if not len(reached):
        return alphas
    r = own.r[reached, None]
    nodes, weights = gauss_legendre(_NODES)
    nearest = np.abs(r - distance)
    half = (np.minimum(r + distance, other.radius) - nearest) / 2
    s = nearest + half * (1 + nodes)
    cosines = np.clip(1 - (s - nearest) * (s + nearest) / (2 * r * distance), -1, 1)
    weights = half * weights * s / (r * distance)
    other_lmax = int(other.orbital_l.max())
    here = np.zeros((other_lmax + 1, orders + 1, s.size))
    fill_legendre(cosines.ravel(), weights.ravel(), here)
    there = legendre(other_lmax, np.clip((r * cosines - distance) / s, -1, 1).ravel())
    radials = other.orbitals_at(s.ravel())
    for m in range(other_lmax + 1):
        chosen = np.flatnonzero(rows[:, 1] == m)
        shells = rows[chosen, 0]
        values = (radials[shells] * there[m, other.orbital_l[shells]]).reshape(-1, *s.shape)
        sums = values.swapaxes(0, 1) @ here[m].reshape(-1, *s.shape).transpose(1, 2, 0)
        alphas[chosen[:, None], :, reached] = sums.swapaxes(0, 1)
    return alphas


@cache
def _gaunt(l: int, lmax: int, mmax: int) -> FloatArray:
    """∫ Y_lM Y_i Y_Lm as [harmonic i up to lmax, m, M + l, L]. A negative m counts from the end."""
    directions, weights = sphere_rule(2 * (l + lmax))
    first = np.vstack([real_harmonics(own, directions) for own in range(lmax + 1)])
    products = first[:, None] * real_harmonics(l, directions) * weights
    result = np.zeros((len(first), 2 * mmax + 1, 2 * l + 1, l + lmax + 1))
    for order in range(l + lmax + 1):
        m = np.arange(-min(order, mmax), min(order, mmax) + 1)
        result[:, m, :, order] = (products @ real_harmonics(order, directions)[m + order].T).transpose(
            2, 0, 1
        )
    return result
