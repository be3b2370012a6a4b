"""The Obara-Saika recursions for the Coulomb integral of two primitive Gaussians with a third.

Ahlrichs, "Efficient evaluation of three-center two-electron integrals over Gaussian functions".
A *primitive pair* is the product of two Gaussians with exponents α and β at A and B: a Gaussian with the
exponent ζ = α + β at a point P between them. The auxiliary primitive has the exponent γ, at C. With
ρ = ζγ/(ζ + γ) and W = (ζP + γC)/(ζ + γ), for monomials e around A and c around C:

    (0|0)^m     = 2π^(5/2) / (ζγ √(ζ+γ)) exp(-αβ|AB|²/ζ) F_m(ρ|PC|²)
    (e+1_i|0)^m = (P-A)_i (e|0)^m + (W-P)_i (e|0)^(m+1) + e_i/(2ζ) [(e-1_i|0)^m - ρ/ζ (e-1_i|0)^(m+1)]
    (e|c+1_i)^m = (W-C)_i (e|c)^(m+1) + e_i/(2(ζ+γ)) (e-1_i|c)^(m+1)

The last one leaves out two terms that cancel once c is turned into solid harmonics. The arrays `factors`,
`rows` and `total` have a row for each quantity and a column for each auxiliary primitive, so the innermost
loops are long and regular.
"""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.gaussian.boys import MAX_ORDER, fill_boys
from aiida_liberi.engine.gaussian.cartesian import Monomials, first_monomial
from aiida_liberi.engine.simd.compiled import compiled

# The rows of `factors`, of which a vector takes three. Given: C, γ, and the primitive's coefficient over γ.
# Derived: W - P, W - C, 1/(2(ζ + γ)), ρ/ζ, ρ|PC|², the factor of F_m in (0|0), and room for more F_m.
CENTER, EXPONENT, SCALE, _WP, _WC, _HALF, _RATIO, _X, _PREFACTOR, _BOYS = 0, 3, 4, 5, 8, 11, 12, 13, 14, 15
FACTOR_ROWS = _BOYS + MAX_ORDER + 1
# A primitive pair is five numbers: P, ζ, and the product of its two coefficients and exp(-αβ|AB|²/ζ).
ZETA, WEIGHT = 3, 4


@compiled
def fill_base(
    boys: FloatArray,
    primitive_pair: FloatArray,
    omega: float,
    low: int,
    count: int,
    factors: FloatArray,
    out: FloatArray,
) -> None:
    """Set out[n] = (0|0)^(low + n) for n < count, for 1/r or, if ω > 0, for erfc(ωr)/r.

    It reads the rows CENTER, EXPONENT and SCALE of `factors`, and fills the others for the two recursions.
    """
    zeta, width, weight = (
        primitive_pair[ZETA],
        factors.shape[1],
        2 * math.pi**2.5 * primitive_pair[WEIGHT] / primitive_pair[ZETA],
    )
    for i in range(width):
        inverse = 1 / (zeta + factors[EXPONENT, i])
        factors[_HALF, i], factors[_RATIO, i] = inverse / 2, factors[EXPONENT, i] * inverse
    for i in range(width):
        factors[_PREFACTOR, i], factors[_X, i] = (
            weight * factors[SCALE, i] * math.sqrt(2 * factors[_HALF, i]),
            0.0,
        )
    for axis in range(3):
        for i in range(width):
            gap = primitive_pair[axis] - factors[CENTER + axis, i]
            factors[_WP + axis, i] = -factors[_RATIO, i] * gap
            factors[_WC + axis, i] = 2 * zeta * factors[_HALF, i] * gap
            factors[_X, i] += zeta * factors[_RATIO, i] * gap * gap
    fill_boys(boys, factors[_X], low, count, out)
    if omega > 0:  # erf(ωr)/r has θ^(m + 1/2) F_m(θx) in place of F_m(x), with θ = ω²/(ω² + ρ)
        for i in range(width):
            factors[_X, i] *= omega**2 / (omega**2 + zeta * factors[_RATIO, i])
        fill_boys(boys, factors[_X], low, count, factors[_BOYS:])
        for i in range(width):
            theta = omega**2 / (omega**2 + zeta * factors[_RATIO, i])
            power = math.sqrt(theta) * theta**low
            for n in range(count):
                out[n, i] -= power * factors[_BOYS + n, i]
                power *= theta
    for n in range(count):
        for i in range(width):
            out[n, i] *= factors[_PREFACTOR, i]


@compiled
def raise_orbital(
    monomials: Monomials,
    primitive_pair: FloatArray,
    center: FloatArray,
    top: int,
    factors: FloatArray,
    rows: FloatArray,
) -> None:
    """Set rows[e × (top + 1) + n] = (e|0)^(low + n), for every monomial e up to the degree `top`.

    The first rows must hold what `fill_base` gave, from the order `low` on. `center` is A.
    """
    for degree in range(1, top + 1):
        for e in range(first_monomial(degree), first_monomial(degree + 1)):
            axis = monomials.axis[e]
            last = monomials.down[e, axis]
            shift, half = (
                primitive_pair[axis] - center[axis],
                monomials.powers[last, axis] / (2 * primitive_pair[ZETA]),
            )
            for n in range(top + 1 - degree):
                this = e * (top + 1) + n
                one = last * (top + 1) + n
                two = monomials.down[last, axis] * (top + 1) + n
                for i in range(rows.shape[1]):
                    lower = rows[two, i] - factors[_RATIO, i] * rows[two + 1, i]
                    rows[this, i] = (
                        shift * rows[one, i] + factors[_WP + axis, i] * rows[one + 1, i] + half * lower
                    )


@compiled
def raise_auxiliary(
    monomials: Monomials,
    bottom: int,
    top: int,
    l: int,
    factors: FloatArray,
    rows: FloatArray,
    total: FloatArray,
) -> None:
    """Add (e|c)^0 to total[c, e], for the c of degree l and the e of degrees `bottom` to `top`.

    `rows` must hold what `raise_orbital` gave for low = l. Its later rows take the intermediate degrees of c.
    """
    count, first = first_monomial(top + 1), first_monomial(bottom)
    source, step, target = 0, top + 1, count * (top + 1)
    for degree in range(1, l + 1):
        for c in range(first_monomial(degree + 1) - first_monomial(degree)):
            axis = monomials.axis[first_monomial(degree) + c]
            parent = (
                source
                + (monomials.down[first_monomial(degree) + c, axis] - first_monomial(degree - 1)) * count
            )
            for e in range(first_monomial(max(bottom - l + degree, 0)), count):
                one, power = parent + e * step, float(monomials.powers[e, axis])
                two = parent + monomials.down[e, axis] * step if power else one
                if degree < l:
                    this = target + c * count + e
                    for i in range(rows.shape[1]):
                        rows[this, i] = (
                            factors[_WC + axis, i] * rows[one, i] + power * factors[_HALF, i] * rows[two, i]
                        )
                else:
                    this = c * (count - first) + e - first
                    for i in range(rows.shape[1]):
                        total[this, i] += (
                            factors[_WC + axis, i] * rows[one, i] + power * factors[_HALF, i] * rows[two, i]
                        )
        source, step, target = (
            target,
            1,
            target + (first_monomial(degree + 1) - first_monomial(degree)) * count,
        )
    if l == 0:
        for e in range(first, count):
            for i in range(rows.shape[1]):
                total[e - first, i] += rows[e * step, i]


@compiled
def transfer_matrix(monomials: Monomials, la: int, lb: int, bond: FloatArray) -> FloatArray:
    """The map from (e|, with degrees la to la + lb, to (ab| in solid harmonics, as [m_a, m_b, e].

    It is the horizontal recursion (a, b + 1_i| = (a + 1_i, b| + (A - B)_i (a, b|, with `bond` = A - B.
    """
    first, count = first_monomial(la), first_monomial(la + lb + 1) - first_monomial(la)
    steps, matrix = np.empty((first_monomial(lb + 1), count)), np.zeros((2 * la + 1, 2 * lb + 1, count))
    for ma in range(2 * la + 1):
        steps[:] = 0.0
        for e in range(first_monomial(la + 1) - first):
            steps[0, e] = monomials.solid[la, ma, e]
        for b in range(1, len(steps)):
            axis = monomials.axis[b]
            for e in range(first_monomial(la + lb) - first):
                value = steps[monomials.down[b, axis], e]
                steps[b, e] += bond[axis] * value
                steps[b, monomials.up[first + e, axis] - first] += value
        for mb in range(2 * lb + 1):
            for b in range(first_monomial(lb), len(steps)):
                factor = monomials.solid[lb, mb, b - first_monomial(lb)]
                if factor != 0:
                    for e in range(count):
                        matrix[ma, mb, e] += factor * steps[b, e]
    return matrix
