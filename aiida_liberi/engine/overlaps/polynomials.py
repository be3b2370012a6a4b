"""Polynomials that stand in for the tables of confined orbitals.

A table is rough: its spline has knots, and it bends sharply where it is confined. A quadrature mistakes that roughness
for slow variation, so its error is of first order in the roughness, and falls slowly and erratically with more nodes.

So project each function, within the sphere that confines it, on r^l times the polynomials in r² of degree n. What is
left out is orthogonal to all that is smooth, and so changes an integral only where it meets what is left out of the
other orbital: the error is of second order. And a Gauss rule for a polynomial is known before it is tried.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import RadialGrid
from aiida_liberi.engine.overlaps.radial import Radials

_SERIES_DEGREES = (80, 150, 256)  # a degree is cut from the first of these series that holds it
HIGHEST_DEGREE = _SERIES_DEGREES[-1]
_MOST_KNOTS = 20_000


class _Series(NamedTuple):
    """The projections of some functions on the orthogonal polynomials of each degree."""

    knots: FloatArray
    polynomials: dict[int, FloatArray]  # l → [degree, knot]
    coefficients: FloatArray  # [degree, function]
    residuals: FloatArray  # [degree, function]: the norm of all that lies beyond a degree


@dataclass(frozen=True, eq=False)
class PolynomialFit:
    """The projections of `radials`, of any degree. They are tabulated finely enough for `tolerance`."""

    radials: Radials
    tolerance: float
    _series: dict[int, _Series] = field(default_factory=dict, init=False)
    _tables: dict[int, Radials] = field(default_factory=dict, init=False)

    def degree_for(self, allowed: float) -> int | None:
        """The lowest degree at which the residual norms of two functions multiply to less than `allowed`, if any.

        One of the two is an orbital; the other may also be the gradient of one.
        """
        for most in _SERIES_DEGREES:
            residuals = self._series_up_to(most).residuals
            products = residuals.max(axis=1) * residuals[:, self.radials.over_r == 0].max(axis=1)
            if products[-1] < allowed:
                return int(np.argmax(products < allowed))
        return None

    def roughness(self) -> FloatArray:
        """For each function, the norm of what a polynomial of moderate degree cannot hold."""
        return self._series_up_to(_SERIES_DEGREES[0]).residuals[36]

    def of_degree(self, degree: int) -> Radials:
        """The projections on r^l times the polynomials in r² up to `degree`, as splines."""
        from scipy.interpolate import CubicSpline

        if degree not in self._tables:
            series, ls = self._series_up_to(next(n for n in _SERIES_DEGREES if n >= degree)), self.radials.l
            kept = series.coefficients[: degree + 1].T
            values = np.column_stack(
                [c @ series.polynomials[l][: degree + 1] for l, c in zip(ls, kept, strict=True)]
            )
            cubics = CubicSpline(series.knots, values).c[::-1].transpose(1, 2, 0)
            ends = np.full(len(ls), self.radials.radius)
            self._tables[degree] = Radials(
                ls, 0 * self.radials.over_r, series.knots, cubics, ends, degree=degree
            )
        return self._tables[degree]

    def _series_up_to(self, most: int) -> _Series:
        if most not in self._series:
            self._series[most] = _project(self.radials, most, self.tolerance)
        return self._series[most]


def _project(radials: Radials, most: int, tolerance: float) -> _Series:
    def arcs(count: int) -> FloatArray:
        """Radii that crowd towards the edge, as the zeros of the polynomials do."""
        return radials.radius * np.sin(np.linspace(0, np.pi / 2, count + 1))

    edges = np.union1d(radials.knots, arcs(4 * most))
    r, weights = RadialGrid(edges, np.full(len(edges) - 1, 4)).nodes
    values, ls = radials(r), np.array(radials.l)
    coefficients, beyond = np.empty((most + 1, len(ls))), np.empty(len(ls))
    for l in set(radials.l):
        polynomials, own = ball_polynomials(l, most, r / radials.radius), values[:, ls == l]
        coefficients[:, ls == l] = polynomials @ (own * weights[:, None]) / radials.radius**3
        beyond[ls == l] = weights @ (own - polynomials.T @ coefficients[:, ls == l]) ** 2
    squares = radials.radius**3 * coefficients**2
    residuals = np.sqrt(np.cumsum(np.vstack([squares[1:], beyond])[::-1], axis=0)[::-1])
    # In θ = asin(r / radius), degree n has the frequency 2n, and a spline of step h is off by about (2nh)⁴ / 500.
    fourth_derivative = np.sqrt((2.0 * np.arange(most + 1) + 2) ** 8 @ squares).max()
    step = (500 * budget.ORBITAL_SPLINE * tolerance / fourth_derivative) ** 0.25
    knots = arcs(min(max(math.ceil(np.pi / 2 / step), 6 * most), _MOST_KNOTS))
    at_knots = {l: ball_polynomials(l, most, knots / radials.radius) for l in set(radials.l)}
    return _Series(knots, at_knots, coefficients, residuals)


def ball_polynomials(l: int, most: int, x: FloatArray) -> FloatArray:
    """x^l P_n^(0, l + ½)(2x² - 1) as [n, point] for n ≤ `most`, normalised so that ∫ p² x² dx over [0, 1] is 1."""
    n, beta = np.arange(most + 1), l + 0.5
    # The Jacobi matrix of the orthonormal polynomials in s = 2x² - 1.
    diagonal = beta**2 / ((2 * n + beta) * (2 * n + beta + 2))
    beside = 2 * n * (n + beta) / ((2 * n + beta) * np.sqrt(np.abs((2 * n + beta) ** 2 - 1)))
    s, values = 2 * x**2 - 1, np.zeros((most + 1, len(x)))
    values[0] = math.sqrt(2 * l + 3) * x**l
    for i in range(most):
        values[i + 1] = ((s - diagonal[i]) * values[i] - beside[i] * values[i - 1]) * (1 / beside[i + 1])
    return values
