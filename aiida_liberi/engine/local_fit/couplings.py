"""(P|Q) between the auxiliary functions of two atoms, in their bond frame.

With the second atom at the distance R along z, only functions with the same m meet:

    (P|Q) = Σ_λ i^(l - l' - λ) (2λ + 1) ∫ Θ_lm Θ_l'm P_λ du  Σ_k w g̃_P g̃_Q j_λ(kR)
"""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.local_fit.radial import Species
from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.gaunt import axial_coupling


def couplings(
    left: Species, right: Species, k: FloatArray, weights: FloatArray, distances: FloatArray
) -> FloatArray:
    """(P|Q) as [distance, |m|, left shell, right shell], for the kernel with these `weights` w on the mesh `k`."""
    bessels = spherical_bessel(int(left.l.max() + right.l.max()), np.outer(distances, k)) * weights
    orders = min(left.l.max(), right.l.max()) + 1
    result = np.zeros((len(distances), orders, len(left.l), len(right.l)))
    for l in np.unique(left.l).tolist():
        rows = np.flatnonzero(left.l == l)
        for other_l in np.unique(right.l).tolist():
            columns = np.flatnonzero(right.l == other_l)
            lambdas = slice(abs(l - other_l), l + other_l + 1, 2)
            products = (left.transforms[rows, None] * right.transforms[columns]).reshape(-1, len(k))
            radial = bessels[lambdas] @ products.T
            own = axial_coupling(l, other_l) @ radial.swapaxes(0, 1)
            shape = len(distances), -1, len(rows), len(columns)
            result[:, : min(l, other_l) + 1, rows[:, None], columns] = own.reshape(shape)
    return result
