"""The radial functions of one atom as piecewise cubics on common knots, for fast sampling."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray

# What compiled code needs of `Radials`: l, over_r, knots, cubics, and the interval in which each of a row of
# radii lies that are evenly spaced in √r. Numba takes ten times as long to recognise a named tuple.
Pieces = tuple[IntArray, IntArray, FloatArray, FloatArray, IntArray]


@dataclass(frozen=True, eq=False)
class Radials:
    """Functions p(r), or p(r)/r where `over_r` is 1, that are zero past the last knot.

    Each p is a piecewise cubic. The form p/r holds the gradient of a spline exactly.
    `cubics` is [interval, function, power], in powers
    of the distance from the interval's first knot. `ends` holds the radius at which each function stops,
    and `bends` the radii at which one turns sharply.
    """

    l: tuple[int, ...]
    over_r: IntArray
    knots: FloatArray
    cubics: FloatArray
    ends: FloatArray
    bends: tuple[float, ...] = ()

    @classmethod
    def of(cls, shells: Iterable[Shell]) -> "Radials":
        """The splines of some shells, exactly."""
        shells = list(shells)
        meshes = [shell.r[shell.r <= shell.cutoff] for shell in shells]
        knots = np.unique(np.concatenate([[0.0], *meshes]))
        splines = [shell.spline.c[::-1, : len(r) - 1].T for shell, r in zip(shells, meshes, strict=True)]
        cubics = np.stack([_recentred(*each, knots) for each in zip(meshes, splines, strict=True)], axis=1)
        ends = np.array([shell.cutoff for shell in shells])
        bends = tuple(radius for shell in shells for radius in _bends(shell))
        return cls(
            tuple(shell.l for shell in shells), np.zeros(len(shells), np.int64), knots, cubics, ends, bends
        )

    @classmethod
    def unit(cls, radius: float) -> "Radials":
        """The s orbital that equals 1 out to `radius`. A product with it is the other orbital alone."""
        cubics = np.array([[[np.sqrt(4 * np.pi), 0, 0, 0]]])
        return cls((0,), np.zeros(1, np.int64), np.array([0.0, radius]), cubics, np.array([radius]))

    @property
    def radius(self) -> float:
        """The radius past which every function is zero."""
        return float(self.knots[-1])

    @cached_property
    def pieces(self) -> Pieces:
        """The arrays for compiled code."""
        radii = self.radius * np.linspace(0, 1, 4 * len(self.knots)) ** 2
        buckets = np.minimum(np.searchsorted(self.knots, radii, side="right"), len(self.cubics)) - 1
        return np.array(self.l), self.over_r, self.knots, np.ascontiguousarray(self.cubics), buckets

    @cached_property
    def kinks(self) -> FloatArray:
        """The radii at which a quadrature must break: the bends, and where a function stops abruptly."""
        last = np.searchsorted(self.knots, np.minimum(self.ends, self.radius)) - 1
        value, slope = np.abs(self.cubics[last, np.arange(len(self.l)), :2]).T
        radii = np.concatenate([self.ends[value + slope > 1e-9], self.bends])
        return np.union1d(radii[radii < self.radius], self.radius)

    def __call__(self, r: FloatArray) -> FloatArray:
        """The values at positive radii, as [point, function]."""
        interval = np.minimum(np.searchsorted(self.knots, r) - 1, len(self.cubics) - 1)
        powers = (r - self.knots[interval])[:, None] ** np.arange(4)
        values = np.einsum("rfp,rp->rf", self.cubics[interval], powers) / r[:, None] ** self.over_r
        return values * (r <= self.radius)[:, None]

    def trimmed(self, threshold: float) -> "Radials":
        """Without the outer intervals in which every |f| r^(3/2) is below `threshold`."""
        width, r = np.diff(self.knots), self.knots[1:, None]
        bound = np.einsum("rfp,rp->rf", np.abs(self.cubics), width[:, None] ** np.arange(4))
        count = 1 + np.flatnonzero((bound * r ** (1.5 - self.over_r) > threshold).any(axis=1)).max(initial=0)
        return replace(self, knots=self.knots[: count + 1], cubics=self.cubics[:count])

    def refined(self, radii: FloatArray) -> "Radials":
        """These functions with further knots at `radii`. Radii that nearly repeat a knot are left out."""
        after = np.clip(np.searchsorted(self.knots, radii), 1, len(self.knots) - 1)
        gap = np.minimum(np.abs(self.knots[after] - radii), np.abs(radii - self.knots[after - 1]))
        knots = np.union1d(self.knots, radii[gap > 1e-3 * radii])
        cubics = [_recentred(self.knots, self.cubics[:, n], knots) for n in range(len(self.l))]
        return replace(self, knots=knots, cubics=np.stack(cubics, axis=1))

    def with_gradients(self) -> "Radials":
        """These functions, and after them the radial parts of their gradients, shell by shell.

        ∇(f Y_l) holds f' + (l + 1) f/r with harmonics of l - 1, and f' - l f/r with those of l + 1.
        """
        slope = np.roll(self.cubics * np.arange(4), -1, axis=2)
        r_slope = self.knots[:-1, None, None] * slope + np.roll(slope, 1, axis=2)
        terms = [(n, new) for n, l in enumerate(self.l) for new in (l - 1, l + 1) if new >= 0]
        source = [n for n, _ in terms]
        factors = np.array([self.l[n] + 1 if new < self.l[n] else -self.l[n] for n, new in terms])
        # A derivative is rougher: wide intervals next to a bend need panels of their own.
        around = np.clip(
            np.searchsorted(self.knots, self.bends)[:, None] + range(-5, 3), 0, len(self.cubics) - 1
        )
        cubics = r_slope[:, source] + factors[:, None] * self.cubics[:, source]
        return Radials(
            l=(*self.l, *(new for _, new in terms)),
            over_r=np.concatenate([self.over_r, np.ones(len(terms), np.int64)]),
            knots=self.knots,
            cubics=np.concatenate([self.cubics, cubics], axis=1),
            ends=np.concatenate([self.ends, self.ends[source]]),
            bends=(*self.bends, *self.knots[around[np.diff(self.knots)[around] > 0.04]]),
        )


def _bends(shell: Shell) -> list[float]:
    """Up to three knots at which the curvature jumps far more than it does nearby.

    Split-valence orbitals have one at their matching radius, and confined ones next to their cut-off.
    """
    r = shell.r[1:-1]
    jumps = np.abs(np.diff(shell.spline.c[0])) * np.diff(shell.r)[1:] * r * (r > 0.2)
    found: list[float] = []
    while len(found) < 3 and jumps.max() > 0.01 * np.sqrt(shell.norm):
        peak = int(jumps.argmax())
        if jumps[peak] < 20 * np.median(jumps[max(peak - 30, 0) : peak + 30]):
            break
        found.append(float(r[peak]))
        jumps[max(peak - 8, 0) : peak + 9] = 0
    return found


def _recentred(old: FloatArray, cubics: FloatArray, knots: FloatArray) -> FloatArray:
    """The coefficients [interval, power] of one piecewise cubic on finer knots. It is zero past its end."""
    interval = np.clip(np.searchsorted(old, knots[:-1], side="right") - 1, 0, len(cubics) - 1)
    t = knots[:-1] - old[interval]
    a, b, c, d = cubics[interval].T
    moved = np.column_stack([a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), c + 3 * t * d, d])
    return moved * (knots[:-1] < old[-1])[:, None]
