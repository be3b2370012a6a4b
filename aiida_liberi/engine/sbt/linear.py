"""The linear fast spherical Bessel transform.

Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010), Eqs. (24) to (28), get every order from one cosine
or sine transform, through running integrals k^-(n+1) ∫ t^n … dt. Their Eq. (27) adds these up with the
coefficients of a Legendre polynomial, which reach 1e22 at l = 64 and cancel. Here the same sum is applied one
factor at a time. With u_l = k f̃_l,

    u_-1 = ∫ cos(kr) f r dr,    u_0 = ∫ sin(kr) f r dr,
    u_(l+2)(k) = (2l + 3) k^-(l+2) ∫_0^k t^(l+1) u_l(t) dt - u_l(k).

Each step preserves ∫ u² dk, so no error grows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.sbt.base import BesselTransform, require_positive, whole_number
from aiida_liberi.engine.sbt.fourier import shifted_cosine, shifted_sine

_FINER = 3  # the running integrals use a k mesh this much finer; an odd factor keeps the half-shifted points
_SIDE = 8  # each interval is interpolated from this many points on either side


@dataclass(frozen=True)
class LinearTransform(BesselTransform):
    """The transform from r = (i + ½) rmax / ngrid to k = (j + ½) π / rmax, for i, j < ngrid.

    It is the midpoint rule in r: to about 1e-10 for a function that ends by rmax / 2, and to 1e-5 for one
    that lies at rmax.
    """

    ngrid: int
    rmax: float

    def __post_init__(self) -> None:
        whole_number("ngrid", self.ngrid, 16, 2**22)
        require_positive("rmax", self.rmax)

    @cached_property
    def r(self) -> FloatArray:
        """The mesh of the input."""
        return (np.arange(self.ngrid) + 0.5) * self.weights

    @property
    def weights(self) -> FloatArray:
        """The weights of ∫ dr on `r`."""
        return np.full(self.ngrid, self.rmax / self.ngrid)

    @cached_property
    def reversed(self) -> "LinearTransform":
        """The transform of this kind whose input mesh is `k` and whose output mesh is `r`."""
        return LinearTransform(self.ngrid, math.pi * self.ngrid / self.rmax)

    def _ascending(self, f: FloatArray, orders: list[int]) -> Iterator[tuple[int, FloatArray]]:
        size = _FINER * self.ngrid
        for first, fourier, mirror in ((0, shifted_sine, 1), (-1, shifted_cosine, -1)):
            wanted = [l for l in orders if l % 2 == first % 2]
            if not wanted:
                continue
            u = fourier(f * (self.r * self.weights / 2), size)
            # Each step uses up _SIDE points at the far end, so continue the sums past their Nyquist point.
            period = np.hstack([u, mirror * u[:, ::-1]])
            turns, index = np.divmod(np.arange(size + _SIDE * (wanted[-1] - first) // 2), 2 * size)
            u = period[:, index] * (1 - 2 * (turns % 2))
            for l in range(first, wanted[-1] + 1, 2):
                if l > first:
                    u = _two_orders_up(u, l - 2)
                if l in wanted:
                    yield l, u[:, _FINER // 2 : size : _FINER] / self.k


def _two_orders_up(u: FloatArray, l: int) -> FloatArray:
    """u_(l+2) from u_l, on all but the last _SIDE points. The mesh is t = j + ½."""
    count = u.shape[1] - _SIDE
    mirrored = np.hstack([(-1) ** (l + 1) * u[:, _SIDE - 1 :: -1], u])
    windows = sliding_window_view(mirrored, 2 * _SIDE, axis=1)[:, :count]
    pieces = np.einsum("fjs,js->fj", windows, _interval_weights(l + 1, count))
    return (2 * l + 3) * _running_mean(pieces, l + 2) - u[:, :count]


def _running_mean(pieces: FloatArray, power: int) -> FloatArray:
    """Σ_(i ≤ j) (t_i / t_j)^power pieces[i], in stretches over which the powers cannot overflow."""
    t = np.arange(pieces.shape[1]) + 0.5
    out, start = np.empty_like(pieces), 0
    while start < len(t):
        stop = min(int(t[start] * 10 ** min(200 / power, 9)) + 1, len(t))
        growth = (t[start:stop] / t[start]) ** power
        sums = np.cumsum(pieces[:, start:stop] * growth, axis=1)
        if start:
            sums += out[:, start - 1, None] * (t[start - 1] / t[start]) ** power
        out[:, start:stop], start = sums / growth, stop
    return out


@cache
def _lagrange_rule(count: int, start: float) -> tuple[FloatArray, FloatArray]:
    """Gauss nodes on [start, 0], and their weights times the Lagrange polynomials of the points around."""
    x, w = np.polynomial.legendre.leggauss(count)
    x, points = start * (1 - x) / 2, np.arange(-_SIDE, _SIDE, dtype=float)
    gaps = np.subtract.outer(points, points) + np.eye(len(points))
    offsets = x[:, None] - points
    return x, (-start * w / 2 * offsets.prod(axis=1))[:, None] / offsets / gaps.prod(axis=1)


def _interval_weights(power: int, count: int) -> FloatArray:
    """The weights of t_j^-(power+1) ∫ t^power u dt over the interval that ends at t_j, as [j, point]."""
    if count > 2**13:  # too large to keep
        return _weights.__wrapped__(power, count)
    return _weights(power, -(-count // 512) * 512)[:count]


@lru_cache(maxsize=48)
def _weights(power: int, count: int) -> FloatArray:
    t = np.arange(count)[:, None] + 0.5
    x, rule = _lagrange_rule(_SIDE + 2 + power // 8, -1.0)
    weights = ((1 + x / t) ** power / t) @ rule
    x, rule = _lagrange_rule(_SIDE + 2 + power // 2, -0.5)
    weights[0] = 2 * (1 + 2 * x) ** power @ rule
    return weights
