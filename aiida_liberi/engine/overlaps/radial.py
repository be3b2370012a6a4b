"""The radial functions of one atom as piecewise cubics on common knots, for fast sampling."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray


class Pieces(NamedTuple):
    """What compiled code needs of `Radials`."""

    l: IntArray
    over_r: IntArray
    knots: FloatArray
    cubics: FloatArray
    buckets: IntArray  # the interval that holds each of a row of radii, which are evenly spaced in √r
    first_channel: IntArray  # [shell] → its channel with m = 0
    kinks: FloatArray
    degree: int


@dataclass(frozen=True, eq=False)
class Radials:
    """Functions p(r), or p(r)/r where `over_r` is 1, that are zero past the last knot.

    Each p is a piecewise cubic. The form p/r holds the gradient of a spline exactly.
    `cubics` is [interval, function, power], in powers
    of the distance from the interval's first knot. `ends` holds the radius at which each function stops,
    and `bends` the radii at which one turns sharply. If the cubics tabulate r^l times polynomials in r², `degree` is
    the degree of those; otherwise it is 0.
    """

    l: tuple[int, ...]
    over_r: IntArray
    knots: FloatArray
    cubics: FloatArray
    ends: FloatArray
    bends: tuple[float, ...] = ()
    degree: int = 0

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
        l, cubics = np.array(self.l), np.ascontiguousarray(self.cubics)
        return Pieces(
            l, self.over_r, self.knots, cubics, buckets, np.cumsum(l + 1) - l - 1, self.kinks, self.degree
        )

    @cached_property
    def steepness(self) -> FloatArray:
        """⟨(f'/f)²⟩^(1/2) of each function, roughly: the wave number around which its transform lies."""
        r = self.knots[1:-1, None] if len(self.knots) > 2 else self.knots[1:, None]
        values, slopes = np.moveaxis(self.cubics[-len(r) :, :, :2], 2, 0)
        volumes = np.diff(self.knots**3)[-len(r) :, None] / r ** (2 * self.over_r)
        squares = (volumes * (slopes - self.over_r * values / r) ** 2).sum(axis=0)
        return np.sqrt(squares / np.maximum((volumes * values**2).sum(axis=0), 1e-300))

    @cached_property
    def ceiling(self) -> FloatArray:
        """For each knot but the last, a bound on every |f Y_lm| from there outwards."""
        bounds = self._interval_bounds / np.maximum(self.knots[:-1, None], self.knots[1]) ** self.over_r
        largest = (bounds * np.sqrt((2 * np.array(self.l) + 1) / (4 * np.pi))).max(axis=1)
        return np.maximum.accumulate(largest[::-1])[::-1]

    @property
    def _interval_bounds(self) -> FloatArray:
        """A bound on |p| as [interval, function]."""
        a, b, c, d = np.moveaxis(np.abs(self.cubics), 2, 0)
        width = np.diff(self.knots)[:, None]
        return a + width * (b + width * (c + width * d))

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
        t, (a, b, c, d) = (r - self.knots[interval])[:, None], np.moveaxis(self.cubics[interval], 2, 0)
        values = a + t * (b + t * (c + t * d))
        values[:, self.over_r == 1] /= r[:, None]
        return values * (r <= self.radius)[:, None]

    def trimmed(self, threshold: float) -> "Radials":
        """Without the outer intervals in which every |f| r^(3/2) is below `threshold`."""
        bound, r = self._interval_bounds, self.knots[1:, None]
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
