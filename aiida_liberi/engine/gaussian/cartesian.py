"""Monomials x^i y^j z^k, numbered by degree, and the solid harmonics in terms of them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.basis import MAX_AUXILIARY_L, MAX_ORBITAL_L
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.special.harmonics import real_harmonics


class Monomials(NamedTuple):
    """The index tables with which the recursions step from one monomial to another.

    Attributes
    ----------
    powers
        The exponents (i, j, k), as [monomial, axis].
    down, up
        The number of the monomial whose power is one lower, or one higher, as [monomial, axis].
    axis
        For each monomial, the axis along which the recursions build it from a lower one.
    solid
        The coefficients of r^l Y_lm, as [l, l + m, monomial among those of degree l].
    """

    powers: IntArray
    down: IntArray
    up: IntArray
    axis: IntArray
    solid: FloatArray


@compiled
def first_monomial(degree: int) -> int:
    """The number of the first monomial of this degree, which is also the count of those of lower degree."""
    return degree * (degree + 1) * (degree + 2) // 6


@cache
def monomial_tables() -> Monomials:
    """The tables for all monomials up to the degree of a product of two orbitals."""
    degrees = range(2 * MAX_ORBITAL_L + 1)
    listed = [(i, j, n - i - j) for n in degrees for i in range(n + 1) for j in range(n - i + 1)]
    number, powers = {power: n for n, power in enumerate(listed)}, np.array(listed)
    down, up = (
        np.array(
            [[number.get(tuple(power + step), 0) for step in sign * np.eye(3, dtype=int)] for power in powers]
        )
        for sign in (-1, 1)
    )
    top = MAX_AUXILIARY_L
    solid = np.zeros((top + 1, 2 * top + 1, (top + 1) * (top + 2) // 2))
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    for l in range(top + 1):  # Y_lm is a polynomial of degree l on the sphere, so this fit is exact
        values = (points[:, None] ** powers[powers.sum(axis=1) == l]).prod(axis=2)
        fit = np.linalg.lstsq(values, real_harmonics(l, points).T, rcond=None)[0].T
        solid[l, : 2 * l + 1, : fit.shape[1]] = np.where(np.abs(fit) > 1e-9, fit, 0.0)
    return Monomials(powers, down, up, np.where(powers > 0, powers, 99).argmin(axis=1), solid)
