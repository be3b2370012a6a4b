"""Real spherical harmonics and their rotations.

Y_lm = Θ_l|m|(cos θ) Φ_m(φ). Θ has norm 1 on [-1, 1] and no Condon-Shortley sign. Φ_m has norm 1 on the
circle, and is a cosine for m ≥ 0 and a sine for m < 0.
"""

import math
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import padded

_ORDERS = np.arange(MAX_L + 1)
_ROOT = np.sqrt(np.maximum(np.subtract.outer(_ORDERS**2, _ORDERS**2), 0))  # √(l² - m²)
_ROOT_BINOMIAL = np.sqrt(
    [[float(math.comb(2 * l, n)) for n in range(2 * MAX_L + 1)] for l in range(MAX_L + 1)]
)


@compiled
def fill_legendre(u: FloatArray, scale: FloatArray, out: FloatArray) -> None:
    """out[m, l, i] = scale[i] Θ_lm(u[i]), for l ≥ m. The rest of `out` is left alone."""
    count = len(u)
    for i in range(count):
        out[0, 0, i] = scale[i] * math.sqrt(0.5)
    for m in range(min(out.shape[0], out.shape[1])):
        theta = out[m]
        if m > 0:
            step, last = (2 * m + 1) / (2 * m), out[m - 1, m - 1]
            for i in range(count):
                theta[m, i] = last[i] * math.sqrt(step * max(1 - u[i] * u[i], 0.0))
        down = 0.0
        for l in range(m + 1, out.shape[1]):
            up = math.sqrt((4 * l * l - 1) / (l * l - m * m))
            this, last, before = theta[l], theta[l - 1], theta[max(l - 2, m)]
            for i in range(count):
                this[i] = up * (u[i] * last[i] - down * before[i])
            down = 1 / up


def legendre(lmax: int, u: FloatArray) -> FloatArray:
    """Θ_lm(u) as [m, l, point], with zeros for l < m."""
    out = np.zeros((lmax + 1, lmax + 1, len(u)))
    fill_legendre(np.array(u, dtype=float), np.ones(len(u)), out)
    return out


def azimuthal(m: int, phi: FloatArray) -> FloatArray:
    """Φ_m(φ)."""
    return (np.sin(-m * phi) if m < 0 else np.cos(m * phi)) / math.sqrt(math.pi * (2 if m == 0 else 1))


def real_harmonics(l: int, directions: FloatArray) -> FloatArray:
    """Y_lm at unit vectors of shape (points, 3), as [m + l, point]."""
    theta, phi = legendre(l, directions[:, 2]), np.arctan2(directions[:, 1], directions[:, 0])
    return np.array([theta[abs(m), l] * azimuthal(m, phi) for m in range(-l, l + 1)])


@cache
def gauss_legendre(count: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights on [-1, 1]."""
    return np.polynomial.legendre.leggauss(count)


@compiled
def frame_along(x: float, y: float, z: float) -> FloatArray:
    """A rotation whose third column points along (x, y, z). The zero vector gives the identity."""
    across = math.hypot(x, y)
    length = math.hypot(across, z)
    cos, sin = (z / length, across / length) if length > 0 else (1.0, 0.0)
    c, s = (x / across, y / across) if across > 0 else (1.0, 0.0)
    return np.array(((cos * c, -s, sin * c), (cos * s, c, sin * s), (-sin, 0.0, cos)))


@compiled
def _wigner_d(cos: float, sin: float, lmax: int, mmax: int) -> FloatArray:
    """d^l_Mm(β) as [l, M, m + lmax] for 0 ≤ M ≤ mmax, by the three-term recurrence in l."""
    half = math.atan2(sin, cos) / 2
    powers = np.ones((2, 2 * lmax + 1))
    half_sin, half_cos = math.sin(half), math.cos(half)
    for n in range(1, 2 * lmax + 1):
        powers[0, n], powers[1, n] = powers[0, n - 1] * half_sin, powers[1, n - 1] * half_cos
    d = np.zeros((lmax + 1, mmax + 1, 2 * lmax + 1))
    for l in range(lmax + 1):
        for M in range(min(l, mmax) + 1):
            for m in range(-l, l + 1):
                if l == max(M, abs(m)):
                    sign = -1.0 if m < M and (M - m) % 2 else 1.0
                    value = _ROOT_BINOMIAL[l, abs(M - m)] * powers[0, abs(M - m)] * powers[1, abs(M + m)]
                    value *= sign
                elif l == 1:
                    value = cos
                else:
                    value = (2 * l - 1) * (l * (l - 1) * cos - M * m) * d[l - 1, M, m + lmax]
                    value -= l * _ROOT[l - 1, M] * _ROOT[l - 1, abs(m)] * d[l - 2, M, m + lmax]
                    value /= (l - 1) * _ROOT[l, M] * _ROOT[l, abs(m)]
                d[l, M, m + lmax] = value
    return d


@compiled
def rotation_rows(old: FloatArray, new: FloatArray, lmax: int, mmax: int) -> FloatArray:
    """The rows |M| ≤ mmax of the matrices in Y_lM(old axes) = Σ_m D[l, M, m] Y_lm(new axes).

    The frames hold their axes as columns. The result is [l, M + mmax, kind, |m|], where kind is 0 for the
    cosine harmonics and 1 for the sine ones, and |m| is padded to whole vectors.
    """
    q = np.zeros((3, 3))
    for i in range(3):
        for j in range(3):
            for n in range(3):
                q[i, j] += old[n, i] * new[n, j]
    # Euler angles of q. At the poles α is arbitrary, and γ, read from what α leaves, makes up for it.
    sin = math.hypot(q[0, 2], q[1, 2])
    alpha = complex(q[0, 2] / sin, q[1, 2] / sin) if sin > 0 else 1 + 0j
    gamma = complex(alpha.real * q[1, 1] - alpha.imag * q[0, 1], alpha.real * q[1, 0] - alpha.imag * q[0, 0])
    d = _wigner_d(q[2, 2], sin, lmax, mmax)
    rows = np.zeros((lmax + 1, 2 * mmax + 1, 2, padded(lmax + 1)))
    outer = 1 + 0j
    for M in range(min(lmax, mmax) + 1):
        inner = 1 + 0j
        for m in range(lmax + 1):
            parity = 1.0 - 2 * (m % 2)
            scale = parity * (1 - 2 * (M % 2)) * math.sqrt((0.5 if m == 0 else 1) * (0.5 if M == 0 else 1))
            for l in range(max(M, m), lmax + 1):
                same, mirrored = scale * d[l, M, lmax + m], scale * parity * d[l, M, lmax - m]
                even, odd = same + mirrored, same - mirrored
                to_cos = outer * complex(even * inner.real, odd * inner.imag)
                to_sin = outer * complex(-even * inner.imag, odd * inner.real)
                rows[l, mmax - M, 0, m], rows[l, mmax - M, 1, m] = to_cos.imag, to_sin.imag
                rows[l, mmax + M, 0, m], rows[l, mmax + M, 1, m] = to_cos.real, to_sin.real
            inner *= gamma
        outer *= alpha
    return rows


def rotation_matrices(frame: FloatArray, lmax: int) -> list[FloatArray]:
    """For each l, the matrix D in Y_lM(laboratory axes) = Σ_m D[M, m] Y_lm(axes of `frame`)."""
    rows = rotation_rows(np.eye(3), frame, lmax, lmax)
    signed = np.concatenate([rows[:, :, 1, lmax:0:-1], rows[:, :, 0]], axis=2)
    return [signed[l, lmax - l : lmax + l + 1, lmax - l : lmax + l + 1] for l in range(lmax + 1)]
