"""Derivatives of products of orbitals with respect to their two centres, in terms of `gradient_density`."""

from functools import cache

import numpy as np
from scipy.linalg import block_diag

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.rules import sphere_rule
from aiida_liberi.engine.special.harmonics import real_harmonics


@cache
def gradient_matrix(shells: tuple[int, ...]) -> FloatArray:
    """G[axis, function, gradient function], with ∇ φ = Σ G φ' over the shells of `Radials.with_gradients`.

    Its elements are ⟨Y_(l±1)m'| r̂ |Y_lm⟩. They are Cartesian, so there is no pole on the z axis.
    """
    directions, weights = sphere_rule(2 * max(shells) + 2)
    blocks = []
    for l in shells:
        neighbours = np.vstack([real_harmonics(new, directions) for new in (l - 1, l + 1) if new >= 0])
        weighted = real_harmonics(l, directions) * weights
        blocks.append(np.einsum("mp,px,np->xmn", weighted, directions, neighbours))
    return np.array([block_diag(*(block[axis] for block in blocks)) for axis in range(3)])


def center_derivatives(plain: Layout, rows: FloatArray) -> FloatArray:
    """The derivatives of a pair's products, as [centre, axis, left function, right function, n].

    `rows` is [product of the pair's gradient density, n], for any linear quantity n, such as integrals with some kets.
    `plain` is the layout of the pair itself.
    """
    first, second = map(gradient_matrix, plain.recipe)
    (_, na, ga), (_, nb, gb) = first.shape, second.shape
    of_left = (first @ rows[na * gb :].reshape(ga, -1)).reshape(3, na, nb, -1)
    of_right = second[:, None] @ rows[: na * gb].reshape(na, gb, -1)
    return -np.array([of_left, of_right])
