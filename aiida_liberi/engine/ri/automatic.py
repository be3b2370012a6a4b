"""An auxiliary basis made from the products of an atom's own radial functions.

On one centre, f₁ f₂ Y_l₁ Y_l₂ holds only f₁ f₂ Y_L with L ≤ l₁ + l₂. Near this atom, a neighbour's orbital is
a power series in r, so products with it call for further powers of r and a higher L. The auxiliary functions
are the principal components of all these candidates in the Coulomb metric. A lower threshold only ever adds
functions.
"""

from itertools import combinations_with_replacement

import numpy as np

from aiida_liberi.engine.basis import MAX_AUXILIARY_L, Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.ri.radial import coulomb_vectors

_POWERS = 4  # the highest power of r that multiplies a product of two radial functions
_LENGTH = 2.0  # the nth power is (r / length)^n, where length is this times the largest rms radius
_FEWEST = 400  # the least number of points in the radial mesh


def automatic_basis(basis: Basis, threshold: float) -> Basis:
    """An auxiliary basis for the orbitals of one species, orthonormal in the Coulomb metric.

    It holds every principal component f with (f|f) above `threshold`, and at least one s function.
    """
    r = _mesh(basis)
    orbitals = [(shell.l, shell(r) / np.sqrt(shell.norm)) for shell in basis]
    length = _LENGTH * np.sqrt(max(np.trapezoid((f * r**2) ** 2, r) for _, f in orbitals))
    shells = []
    for l in range(MAX_AUXILIARY_L + 1):
        candidates = _candidates(l, r / length, orbitals)
        if len(candidates):
            mixing, sizes, _ = np.linalg.svd(coulomb_vectors(l, r, candidates), full_matrices=False)
            kept = max(int((sizes**2 > threshold).sum()), int(l == 0))
            for f in (mixing[:, :kept] / sizes[:kept]).T @ candidates:
                shells.append(Shell(l, r, f * np.sign(f[np.argmax(np.abs(f * r))])))
    return Basis(shells, f"auto({basis.name}, {threshold:g})", basis.element)


def _candidates(l: int, x: FloatArray, orbitals: list[tuple[int, FloatArray]]) -> FloatArray:
    """The radial functions f₁ f₂ x^n that can have the angular momentum l, as [candidate, point].

    `orbitals` holds the l and the radial values of each shell, and x is the scaled radius.
    """
    rows = [
        f1 * f2 * x**n / np.sqrt(4 * np.pi)
        for (l1, f1), (l2, f2) in combinations_with_replacement(orbitals, 2)
        for n in range(_POWERS + 1)
        if abs(l1 - l2) - n <= l <= l1 + l2 + n and (l1 + l2 + n - l) % 2 == 0
    ]
    return np.array(rows)


def _mesh(basis: Basis) -> FloatArray:
    """One radial mesh for all shells, with at least _FEWEST points.

    At each radius it takes the points of the shortest shell that reaches there.
    """
    r, *longer = sorted((shell.r[shell.r <= shell.cutoff] for shell in basis), key=lambda r: r[-1])
    for own in longer:
        r = np.concatenate([own[own < r[0] / 1.01], r, own[own > r[-1] * 1.0001]])
    while len(r) < _FEWEST:
        r = np.union1d(r, (r[1:] + r[:-1]) / 2)
    return r
