"""The recursions for (ab|P).

Ahlrichs, "Efficient evaluation of three-center two-electron integrals over Gaussian functions".
With ζ = α + β, ρ = ζγ/(ζ + γ) and W = (ζP + γC)/(ζ + γ), for monomials e around A and c around C:

    (0|0)^m     = 2π^(5/2) / (ζγ √(ζ+γ)) exp(-αβ|AB|²/ζ) F_m(ρ|PC|²)
    (e+1_i|0)^m = (P-A)_i (e|0)^m + (W-P)_i (e|0)^(m+1) + e_i/(2ζ) [(e-1_i|0)^m - ρ/ζ (e-1_i|0)^(m+1)]
    (e|c+1_i)^m = (W-C)_i (e|c)^(m+1) + e_i/(2(ζ+γ)) (e-1_i|c)^(m+1)

The last one leaves out two terms that cancel once c is turned into solid harmonics. Every quantity is a row
with one *lane* for each auxiliary primitive, so the innermost loops are long and regular.
"""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.gaussian.boys import MAX_ORDER, fill_boys
from aiida_liberi.engine.gaussian.cartesian import Monomials, below
from aiida_liberi.engine.simd.compiled import compiled

# The rows of `lanes`. A vector takes three.
CENTER, EXPONENT, SCALE, _WP, _WC, _HALF, _RATIO, _X, _FACTOR, _BOYS = 0, 3, 4, 5, 8, 11, 12, 13, 14, 15
LANE_ROWS = _BOYS + MAX_ORDER + 1
# The columns of a pair of primitives: P, ζ, and its coefficients times exp(-αβ|AB|²/ζ).
ZETA, WEIGHT = 3, 4


@compiled
def start(
    table: FloatArray,
    pair: FloatArray,
    omega: float,
    low: int,
    count: int,
    lanes: FloatArray,
    out: FloatArray,
) -> None:
    """out[n] = (0|0)^(low + n) for n < count, and the factors of the recursions in `lanes`."""
    zeta, width, weight = pair[ZETA], lanes.shape[1], 2 * math.pi**2.5 * pair[WEIGHT] / pair[ZETA]
    for i in range(width):
        inverse = 1 / (zeta + lanes[EXPONENT, i])
        lanes[_HALF, i], lanes[_RATIO, i] = inverse / 2, lanes[EXPONENT, i] * inverse
    for i in range(width):
        lanes[_FACTOR, i], lanes[_X, i] = weight * lanes[SCALE, i] * math.sqrt(2 * lanes[_HALF, i]), 0.0
    for axis in range(3):
        for i in range(width):
            gap = pair[axis] - lanes[CENTER + axis, i]
            lanes[_WP + axis, i] = -lanes[_RATIO, i] * gap
            lanes[_WC + axis, i] = 2 * zeta * lanes[_HALF, i] * gap
            lanes[_X, i] += zeta * lanes[_RATIO, i] * gap * gap
    fill_boys(table, lanes[_X], low, count, out)
    if omega > 0:  # erf(ωr)/r has θ^(m + 1/2) F_m(θx) in place of F_m(x), with θ = ω²/(ω² + ρ)
        for i in range(width):
            lanes[_X, i] *= omega**2 / (omega**2 + zeta * lanes[_RATIO, i])
        fill_boys(table, lanes[_X], low, count, lanes[_BOYS:])
        for i in range(width):
            theta = omega**2 / (omega**2 + zeta * lanes[_RATIO, i])
            power = math.sqrt(theta) * theta**low
            for n in range(count):
                out[n, i] -= power * lanes[_BOYS + n, i]
                power *= theta
    for n in range(count):
        for i in range(width):
            out[n, i] *= lanes[_FACTOR, i]


@compiled
def raise_orbital(
    index: Monomials, pair: FloatArray, center: FloatArray, top: int, lanes: FloatArray, rows: FloatArray
) -> None:
    """rows[e × (top + 1) + n] = (e|0)^(low + n), for every monomial e up to the degree `top`."""
    for degree in range(1, top + 1):
        for e in range(below(degree), below(degree + 1)):
            axis = index.axis[e]
            last = index.down[e, axis]
            shift, half = pair[axis] - center[axis], index.powers[last, axis] / (2 * pair[ZETA])
            for n in range(top + 1 - degree):
                this = e * (top + 1) + n
                one = last * (top + 1) + n
                two = index.down[last, axis] * (top + 1) + n
                for i in range(rows.shape[1]):
                    lower = rows[two, i] - lanes[_RATIO, i] * rows[two + 1, i]
                    rows[this, i] = (
                        shift * rows[one, i] + lanes[_WP + axis, i] * rows[one + 1, i] + half * lower
                    )


@compiled
def raise_auxiliary(
    index: Monomials, bottom: int, top: int, l: int, lanes: FloatArray, rows: FloatArray, total: FloatArray
) -> None:
    """Add (e|c)^0 to total[c, e], for the c of degree l and the e of degrees `bottom` to `top`."""
    count, first = below(top + 1), below(bottom)
    source, step, target = 0, top + 1, count * (top + 1)
    for level in range(1, l + 1):
        for c in range(below(level + 1) - below(level)):
            axis = index.axis[below(level) + c]
            parent = source + (index.down[below(level) + c, axis] - below(level - 1)) * count
            for e in range(below(max(bottom - l + level, 0)), count):
                one, power = parent + e * step, float(index.powers[e, axis])
                two = parent + index.down[e, axis] * step if power else one
                if level < l:
                    this = target + c * count + e
                    for i in range(rows.shape[1]):
                        rows[this, i] = (
                            lanes[_WC + axis, i] * rows[one, i] + power * lanes[_HALF, i] * rows[two, i]
                        )
                else:
                    this = c * (count - first) + e - first
                    for i in range(rows.shape[1]):
                        total[this, i] += (
                            lanes[_WC + axis, i] * rows[one, i] + power * lanes[_HALF, i] * rows[two, i]
                        )
        source, step, target = target, 1, target + (below(level + 1) - below(level)) * count
    if l == 0:
        for e in range(first, count):
            for i in range(rows.shape[1]):
                total[e - first, i] += rows[e * step, i]


@compiled
def transfer_matrix(index: Monomials, la: int, lb: int, bond: FloatArray) -> FloatArray:
    """The map from (e|, with degrees la to la + lb, to (ab| in solid harmonics, as [m_a, m_b, e].

    It is the horizontal recursion (a, b + 1_i| = (a + 1_i, b| + (A - B)_i (a, b|, with `bond` = A - B.
    """
    first, count = below(la), below(la + lb + 1) - below(la)
    steps, matrix = np.empty((below(lb + 1), count)), np.zeros((2 * la + 1, 2 * lb + 1, count))
    for ma in range(2 * la + 1):
        steps[:] = 0.0
        for e in range(below(la + 1) - first):
            steps[0, e] = index.solid[la, ma, e]
        for b in range(1, len(steps)):
            axis = index.axis[b]
            for e in range(below(la + lb) - first):
                value = steps[index.down[b, axis], e]
                steps[b, e] += bond[axis] * value
                steps[b, index.up[first + e, axis] - first] += value
        for mb in range(2 * lb + 1):
            for b in range(below(lb), len(steps)):
                factor = index.solid[lb, mb, b - below(lb)]
                if factor != 0:
                    for e in range(count):
                        matrix[ma, mb, e] += factor * steps[b, e]
    return matrix
