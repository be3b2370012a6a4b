"""The coefficients of the fit in the bond frame, by least squares in the metric."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.couplings import couplings
from aiida_liberi.engine.local_fit.projections import parities, projections
from aiida_liberi.engine.local_fit.radial import Species, functions_of
from aiida_liberi.engine.local_fit.waves import Waves

_BATCH_ELEMENTS = 2**21  # of the coefficients that are found together


def batches_of(left: Species, right: Species, count: int) -> list[IntArray]:
    """The numbers of so many distances, in batches whose `coefficients` take little memory."""
    elements = count * (left.size + right.size) * left.basis.size * right.basis.size
    return np.array_split(np.arange(count), min(elements // _BATCH_ELEMENTS + 1, count))


def coefficients(
    left: Species, right: Species, waves: Waves, distances: FloatArray, ridge: float
) -> tuple[FloatArray, FloatArray]:
    """C[distance, P, i, j] on the left atom, and C[distance, Q, j, i] on the right one.

    Each is in the frame whose z points from its own atom to the other. The two atoms' functions can nearly stand
    in for each other, and the `ridge` on the metric's diagonal keeps them from cancelling with large coefficients.
    """
    on_left = projections(left, right, distances)
    on_right = on_left if right is left else projections(right, left, distances)
    signs = parities(right.l, left.orbital_l, right.orbital_l)
    both = np.concatenate([on_left, signs * on_right.swapaxes(2, 3)], axis=1)
    both = both.reshape(len(distances), left.size + right.size, -1)
    between = couplings(left, right, waves.k, waves.metric, distances)
    m_i = np.abs(functions_of(left.orbital_l)[1])[:, None]
    m_j = np.abs(functions_of(right.orbital_l)[1])
    result = np.zeros_like(both)
    for m in range(min(max(left.l.max(), right.l.max()), m_i.max() + m_j.max()) + 1):
        rows = np.flatnonzero(left.l >= m)
        columns = np.flatnonzero(right.l >= m)
        metric = np.tile((1 + ridge) * np.eye(len(rows) + len(columns)), (len(distances), 1, 1))
        if len(rows) and len(columns):
            metric[:, : len(rows), len(rows) :] = between[:, m, rows[:, None], columns]
        middles = np.concatenate([left.middles[rows], left.size + right.middles[columns]])
        products = np.flatnonzero((m_i + m_j == m) | (np.abs(m_i - m_j) == m))
        chosen = middles[:, None, None] + np.unique([-m, m])[:, None], products
        for own, wanted, out in zip(metric, both, result, strict=True):
            sides = wanted[chosen]
            factor = cho_factor(own, check_finite=False)
            out[chosen] = cho_solve(factor, sides.reshape(len(own), -1), check_finite=False).reshape(
                sides.shape
            )
    result = result.reshape(len(distances), -1, *on_left.shape[2:])
    return result[:, : left.size], (signs * result[:, left.size :]).swapaxes(2, 3)
