"""One-electron integrals between orbitals on the same point. They are radial integrals, taken knot by knot."""

import numpy as np

from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import RadialGrid
from aiida_liberi.errors import InputError


def one_center_overlap(first: Basis, second: Basis) -> FloatArray:
    """S as [function of `first`, function of `second`]."""
    r, weights = _exact_rule(first, second)
    return _by_function(first, second, _table(first, r) * weights @ _table(second, r).T)


def one_center_kinetic(first: Basis, second: Basis) -> FloatArray:
    """T = ½ ∫ (f' g' + l(l + 1) f g / r²) r² dr, as [function of `first`, function of `second`], in hartree."""
    r, weights = _exact_rule(first, second)
    (f, g), (df, dg) = ((_table(first, r, order), _table(second, r, order)) for order in (0, 1))
    barriers = np.array([[shell.l * (shell.l + 1)] for shell in first])
    radial = (df * weights @ dg.T + barriers * f * (weights / r**2) @ g.T) / 2
    for i, j in np.ndindex(radial.shape):
        a, b = first.shells[i], second.shells[j]
        if a.l == b.l and (p := _singular_power(a)) is not None and (q := _singular_power(b)) is not None:
            # Below the tables' first points the splines are no guide: there the powers are integrated exactly.
            if p + q <= -1:
                raise InputError(
                    f"the kinetic energy is infinite: an orbital grows as r^{min(p, q):.3g} at its nucleus"
                )
            start = max(a.r[0], b.r[0])
            of_splines = (weights * (r < start)) @ (df[i] * dg[j] + barriers[i] * f[i] * g[j] / r**2)
            of_powers = (p * q + barriers[i, 0]) * a(start) * b(start) * start / (p + q + 1)
            radial[i, j] += (of_powers - of_splines) / 2
    return _by_function(first, second, radial)


def _singular_power(shell: Shell) -> float | None:
    """p, if the table starts very near the nucleus as r^p with p < l, as a Slater function with n < l + 1 does."""
    r, f = shell.r[:4], shell.f[:4]
    if not 0 < r[0] < 1e-5 * shell.cutoff or (f * f[0] <= 0).any():
        return None
    powers = np.diff(np.log(np.abs(f))) / np.diff(np.log(r))
    return float(powers[0]) if np.ptp(powers) < 1e-4 and powers[0] < shell.l - 0.01 else None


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
