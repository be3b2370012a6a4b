"""Real spherical harmonics and their rotations.

Y_lm = Θ_l|m|(cos θ) Φ_m(φ). Θ has norm 1 on [-1, 1] and no Condon-Shortley sign. Φ_m has norm 1 on the
circle, and is a cosine for m ≥ 0 and a sine for m < 0.
"""

import math
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.memory import address_of, doubles

_HALF_ROOT = math.sqrt(0.5)
_ROOT_BINOMIAL = np.sqrt([[float(math.comb(2 * l, n)) for n in range(MAX_L + 1)] for l in range(MAX_L + 1)])
# d^(l+1)_Mm = RISE[M, l] RISE[m, l] (cos β - M m SHIFT[l]) d^l_Mm - FALL[M, l] FALL[m, l] d^(l-1)_Mm
_M, _L = np.ogrid[: MAX_L + 1, : MAX_L + 1]
_RISE = np.sqrt((_L + 1) * (2 * _L + 1) / np.maximum((_L + 1) ** 2 - _M**2, 1))
_FALL = np.sqrt(np.maximum(_L**2 - _M**2, 0) * (_L + 1) / np.maximum(_L * ((_L + 1) ** 2 - _M**2), 1))
_SHIFT = 1 / np.maximum(_L * (_L + 1), 1)[0]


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
    """The azimuthal factor Φ_m(φ): cos(mφ) for m ≥ 0 and sin(|m|φ) for m < 0, with norm 1."""
    return (np.sin(-m * phi) if m < 0 else np.cos(m * phi)) / math.sqrt(math.pi * (2 if m == 0 else 1))


def real_harmonics(l: int, directions: FloatArray) -> FloatArray:
    """Y_lm at unit vectors of shape (points, 3), as [m + l, point]."""
    theta, phi = legendre(l, directions[:, 2]), np.arctan2(directions[:, 1], directions[:, 0])
    return np.array([theta[abs(m), l] * azimuthal(m, phi) for m in range(-l, l + 1)])


@cache
def gauss_legendre(count: int) -> tuple[FloatArray, FloatArray]:
    """The nodes and weights of the Gauss-Legendre rule on [-1, 1]."""
    return np.polynomial.legendre.leggauss(count)


@inner
def fill_frame(x: float, y: float, z: float, address: int) -> None:
    """Write `frame_along(x, y, z)` at an address."""
    across, out = math.hypot(x, y), doubles(address)
    length = math.hypot(across, z)
    cos, sin = (z / length, across / length) if length > 0 else (1.0, 0.0)
    c, s = (x / across, y / across) if across > 0 else (1.0, 0.0)
    out[0], out[1], out[2] = cos * c, -s, sin * c
    out[3], out[4], out[5] = cos * s, c, sin * s
    out[6], out[7], out[8] = -sin, 0.0, cos


@compiled
def frame_along(x: float, y: float, z: float) -> FloatArray:
    """A rotation whose third column points along (x, y, z). The zero vector gives the identity."""
    frame = np.empty((3, 3))
    fill_frame(x, y, z, address_of(frame))
    return frame


@inner
def _euler_angles(old: int, new: int) -> tuple[complex, complex, complex]:
    """exp(iα), exp(iβ/2) and exp(iγ) for the z-y-z Euler angles of the rotation oldᵀ new."""
    xx = xy = xz = yx = yy = yz = zz = 0.0
    for n in range(3):
        a, b = doubles(old + 3 * n), doubles(new + 3 * n)
        xx, xy, xz = xx + a[0] * b[0], xy + a[0] * b[1], xz + a[0] * b[2]
        yx, yy, yz = yx + a[1] * b[0], yy + a[1] * b[1], yz + a[1] * b[2]
        zz += a[2] * b[2]
    # At the poles α is arbitrary, and γ, read from what α leaves, makes up for it.
    sin = math.hypot(xz, yz)
    c, s = (xz / sin, yz / sin) if sin > 0 else (1.0, 0.0)
    larger = math.sqrt((1 + abs(zz)) / 2)
    half = complex(larger, sin / (2 * larger)) if zz > 0 else complex(sin / (2 * larger), larger)
    return complex(c, s), half, complex(c * yy - s * xy, c * yx - s * xx)


@inner
def fill_rotation(old: int, new: int, lmax: int, old_mmax: int, new_mmax: int, out: int) -> None:
    """The matrices in Y_lM(old axes) = Σ_m D[l, M, m] Y_lm(new axes), for |M| ≤ old_mmax and |m| ≤ new_mmax.

    `old` and `new` are the addresses of frames that hold their axes as columns. `out` is the address of
    [l, |m|, kind, M + old_mmax], where kind is 0 for the cosine harmonics and 1 for the sine ones. Elements with l
    below |m| or |M| are not written.
    """
    alpha, half, gamma = _euler_angles(old, new)
    cos_squared, sin_squared = half.real * half.real, half.imag * half.imag
    cos, width, target = cos_squared - sin_squared, 2 * old_mmax + 1, doubles(out)
    outer = 1 + 0j
    for M in range(min(lmax, old_mmax) + 1):
        phase = 1 + 0j
        for m in range(min(lmax, new_mmax) + 1):
            # Wigner's d^l_Mm and (-1)^m d^l_M,-m at their lowest l, and from there by the recurrence in l.
            lowest, apart = max(M, m), abs(M - m)
            same = (
                _ROOT_BINOMIAL[lowest, apart]
                * (_HALF_ROOT if m == 0 else 1.0)
                * (_HALF_ROOT if M == 0 else 1.0)
            )
            for _ in range(apart):
                same *= half.real * half.imag
            same, mirrored = (-same if m > M and apart % 2 else same), (-same if m % 2 else same)
            for _ in range(min(M, m)):
                same, mirrored = same * cos_squared, mirrored * sin_squared
            plus, minus = outer * phase, outer * phase.conjugate()
            same_before = mirrored_before = 0.0
            for l in range(lowest, lmax + 1):
                at = 2 * (l * (new_mmax + 1) + m) * width + old_mmax
                target[at - M] = same * plus.imag + mirrored * minus.imag
                target[at + M] = same * plus.real + mirrored * minus.real
                target[at + width - M] = same * plus.real - mirrored * minus.real
                target[at + width + M] = mirrored * minus.imag - same * plus.imag
                rise, fall, shift = _RISE[M, l] * _RISE[m, l], _FALL[M, l] * _FALL[m, l], M * m * _SHIFT[l]
                same, same_before = rise * (cos - shift) * same - fall * same_before, same
                mirrored, mirrored_before = rise * (cos + shift) * mirrored - fall * mirrored_before, mirrored
            phase *= gamma
        outer *= alpha


@compiled
def fill_rotation_rows(old: FloatArray, new: FloatArray, rows: FloatArray) -> None:
    """`fill_rotation` on arrays. The shape of `rows` sets the highest l and |M|."""
    lmax = len(rows) - 1
    fill_rotation(address_of(old), address_of(new), lmax, rows.shape[3] // 2, lmax, address_of(rows))


def rotation_rows(old: FloatArray, new: FloatArray, lmax: int, mmax: int) -> FloatArray:
    """The rows |M| ≤ mmax of the matrices of `fill_rotation`, as [l, M + mmax, kind, |m|]."""
    rows = np.zeros((lmax + 1, lmax + 1, 2, 2 * mmax + 1))
    fill_rotation_rows(np.array(old, float, order="C"), np.array(new, float, order="C"), rows)
    return rows.transpose(0, 3, 2, 1)


def rotation_matrices(frame: FloatArray, lmax: int) -> list[FloatArray]:
    """For each l, the matrix D in Y_lM(laboratory axes) = Σ_m D[M, m] Y_lm(axes of `frame`)."""
    rows = rotation_rows(np.eye(3), frame, lmax, lmax)
    signed = np.concatenate([rows[:, :, 1, lmax:0:-1], rows[:, :, 0]], axis=2)
    return [signed[l, lmax - l : lmax + l + 1, lmax - l : lmax + l + 1] for l in range(lmax + 1)]
