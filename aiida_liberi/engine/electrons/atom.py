"""The repulsion integrals of a lone atom, from Slater's radial integrals.

    (ij|kl) = Σ_L 4π/(2L + 1) R^L(ij, kl) Σ_M ⟨Y_i Y_LM Y_j⟩ ⟨Y_k Y_LM Y_l⟩
    R^L(ij, kl) = ∫∫ f_i f_j(r) r_<^L / r_>^(L+1) f_k f_l(s) r² s² dr ds

The general method treats an atom as one block of all its products on a k mesh that spans its tightest and its
most diffuse function, which for the 82 functions of a published zinc basis takes minutes. Here the sum over k
is replaced by one over r for each pair of shells, and the result is exact for the splines but for rounding.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import lebedev_rule

from aiida_liberi.engine.basis import MAX_ORBITAL_L, Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.special.harmonics import real_harmonics

ROUNDING = 1e-14  # the error of an integral that a nearly dependent basis can magnify
_BATCH = 2**21  # numbers that are held at a time


def atom_integrals(basis: Basis, order: IntArray, signs: FloatArray) -> FloatArray:
    """PySCF's ``s8`` vector of the integrals of the functions signs[i] × standard[order[i]]."""
    directions, weights = lebedev_rule(4 * MAX_ORBITAL_L + 1)
    momenta = np.array([shell.l for shell in basis])
    harmonics = np.vstack([real_harmonics(l, directions.T) for l in momenta])[order] * signs[:, None]
    shell_of = np.repeat(np.arange(len(momenta)), 2 * momenta + 1)[order]
    i, j = np.tril_indices(basis.size)
    pair_of, products = triangle(shell_of[i], shell_of[j]), harmonics[i] * harmonics[j] * weights
    radial = _slater_integrals(basis)
    angular = [products @ real_harmonics(L, directions.T).T for L in range(len(radial))]
    packed, step = np.empty(len(i) * (len(i) + 1) // 2), max(_BATCH // len(i), 1)
    for first in range(0, len(i), step):
        last = min(first + step, len(i))
        rows = np.zeros((last - first, last))
        for slater, gaunt in zip(radial, angular, strict=True):
            rows += slater[pair_of[first:last]][:, pair_of[:last]] * (gaunt[first:last] @ gaunt[:last].T)
        packed[first * (first + 1) // 2 : last * (last + 1) // 2] = rows[
            np.tri(*rows.shape, first, dtype=bool)
        ]
    return packed


def _slater_integrals(basis: Basis) -> FloatArray:
    """4π/(2L + 1) R^L as [L, pair of shells, pair of shells], and zero where the selection rules forbid L."""
    radius = max(shell.cutoff for shell in basis)
    knots = [shell.r[shell.r <= shell.cutoff] for shell in basis]
    # The geometric edges keep r^L tame within each interval, also where a table's first step is long.
    edges = np.unique(np.concatenate([[0.0], radius * 1.05 ** -np.arange(700.0), *knots]))
    x, w = legendre.leggauss(6)
    # partial[n, m] is the weight of the node m in the integral from an interval's start to its node n.
    partial = legendre.legval(x, legendre.legint(np.linalg.inv(legendre.legvander(x, 5)), lbnd=-1)).T
    half = np.diff(edges)[:, None] / 2
    r = edges[:-1, None] + half * (1 + x)
    values, momenta = np.array([shell(r) * r for shell in basis]), np.array([shell.l for shell in basis])
    a, b = np.tril_indices(len(momenta))
    result = np.zeros((2 * momenta.max() + 1, len(a), len(a)))
    for L, matrix in enumerate(result):
        total, gap = momenta[a] + momenta[b], np.abs(momenta[a] - momenta[b])
        pairs = np.flatnonzero((gap <= L) & (total >= L) & ((total + L) % 2 == 0))
        one_way, enclosed = np.zeros((len(pairs),) * 2), np.zeros((len(pairs), 1))
        for part in np.array_split(np.arange(len(r)), 1 + len(pairs) * r.size // _BATCH):
            density = values[:, part][a[pairs]] * values[:, part][b[pairs]] * half[part]
            moments = density * r[part] ** L
            before = np.cumsum(np.hstack([enclosed, moments @ w]), axis=1)
            inner, enclosed = before[:, :-1, None] + moments @ partial.T, before[:, -1:]
            one_way += np.tensordot(density * (w / r[part] ** (L + 1)), inner, ((1, 2), (1, 2)))
        matrix[np.ix_(pairs, pairs)] = 4 * np.pi / (2 * L + 1) * (one_way + one_way.T)
    return result
