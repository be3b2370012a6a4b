"""Small quadrature and interpolation rules."""

from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.special.harmonics import gauss_legendre


@cache
def to_legendre(count: int) -> FloatArray:
    """The matrix from a polynomial's values at `count` Gauss nodes to its Legendre coefficients."""
    x, w = gauss_legendre(count)
    return (np.polynomial.legendre.legvander(x, count - 1) * w[:, None] * (np.arange(count) + 0.5)).T


def sphere_rule(degree: int) -> tuple[FloatArray, FloatArray]:
    """Unit vectors, as (points, 3), and weights that integrate polynomials up to `degree` over the sphere."""
    turns = degree + 1
    u, weights = (np.repeat(values, turns) for values in gauss_legendre(degree // 2 + 1))
    phi, sin = np.resize(2 * np.pi * np.arange(turns) / turns, len(u)), np.sqrt(1 - u**2)
    return np.column_stack([sin * np.cos(phi), sin * np.sin(phi), u]), weights * 2 * np.pi / turns
