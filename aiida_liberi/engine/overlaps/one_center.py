"""One-electron integrals between orbitals on the same point. They are radial integrals, taken knot by knot."""

from itertools import product

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import RadialGrid
from aiida_liberi.errors import InputError


def one_center_overlap(first: Basis, second: Basis) -> FloatArray:
    """S as [function of `first`, function of `second`]."""
    r, weights = _exact_rule(first, second)
    return _by_function(first, second, _table(first, r) * weights @ _table(second, r).T)


def one_center_potential(first: Basis, second: Basis) -> FloatArray:
    """⟨a|1/r|b⟩ as [function of `first`, function of `second`], in hartree."""
    r, weights = _exact_rule(first, second)
    return _by_function(first, second, _table(first, r) * (weights / r) @ _table(second, r).T)


def one_center_kinetic(first: Basis, second: Basis) -> tuple[FloatArray, float]:
    """T = ½ ∫ (f' g' + l(l + 1) f g / r²) r² dr as [function of `first`, function of `second`], and its likely error.

    An orbital that is singular at its nucleus has much of its kinetic energy below its table's first point, where the
    spline is no guide. There it is continued as the power of r that the table starts with.
    """
    r, weights = _exact_rule(first, second)
    (f, g), (df, dg) = ((_table(first, r, order), _table(second, r, order)) for order in (0, 1))
    barriers, error = np.array([[shell.l * (shell.l + 1)] for shell in first]), 0.0
    radial = (df * weights @ dg.T + barriers * f * (weights / r**2) @ g.T) / 2
    for (i, p), (j, q) in product(_singular_powers(first).items(), _singular_powers(second).items()):
        a, b = first.shells[i], second.shells[j]
        if a.l != b.l:
            continue
        if (p + q <= -1).any():
            raise InputError(
                f"the kinetic energy is infinite: an orbital grows as r^{min(*p, *q):.3g} at its nucleus"
            )
        start = max(a.r[0], b.r[0])
        of_splines = (weights * (r < start)) @ (df[i] * dg[j] + barriers[i] * f[i] * g[j] / r**2)
        of_powers = (p * q + barriers[i]) * a(start) * b(start) * start / (p + q + 1)
        radial[i, j] += (of_powers[0] - of_splines) / 2
        error = max(error, 2 * float(np.ptp(of_powers)))  # a sum of several powers drifts
    return _by_function(first, second, radial), error


def _singular_powers(basis: Basis) -> dict[int, FloatArray]:
    """The shells whose tables start very near the nucleus as r^p with p < l, as Slater functions with n < l + 1 do.

    Each gets p twice: from a fit of r^p exp(-ζr) to its first points, and to points eight times as far out.
    """
    found = {}
    for n, shell in enumerate(basis):
        if not 0 < shell.r[0] < 1e-5 * shell.cutoff:
            continue
        points = np.searchsorted(shell.r, shell.r[0] * 2.0 ** np.arange(6))
        r, f = shell.r[points], shell.f[points]
        if (np.diff(points) > 0).all() and (f * f[0] > 0).all():
            terms = np.column_stack([np.ones(6), np.log(r / r[0]), r / r[0]]).reshape(2, 3, 3)
            powers = np.linalg.solve(terms, np.log(f / f[0]).reshape(2, 3, 1))[:, 1, 0]
            if np.ptp(powers) < 0.1 and powers[0] < shell.l - 0.01:
                found[n] = powers
    return found


def _exact_rule(first: Basis, second: Basis) -> tuple[FloatArray, FloatArray]:
    """Radii, and weights of ∫ r² dr that are exact for a product of two of the splines."""
    edges = np.unique(np.concatenate([[0.0], *(shell.r for shell in (*first, *second))]))
    return RadialGrid(edges, np.full(len(edges) - 1, 5)).nodes


def _table(basis: Basis, r: FloatArray, derivative: int = 0) -> FloatArray:
    return np.array([shell(r, derivative) for shell in basis])


def _by_function(first: Basis, second: Basis, radial: FloatArray) -> FloatArray:
    """Spread integrals [shell, shell] over the functions: only those with equal l and m meet."""
    left, right = (
        np.array([(n, shell.l, m) for n, shell in enumerate(basis) for m in range(2 * shell.l + 1)])
        for basis in (first, second)
    )
    return radial[np.ix_(left[:, 0], right[:, 0])] * (left[:, None, 1:] == right[:, 1:]).all(axis=2)
