"""Rules for the last integral, Q = ∫ P̃ᵃ(k) P̃ᵇ(k) j_λ(kR) s(k) dk.

The integrand is even in k. If no two points of the two densities are more than Λ apart, it is also
band-limited, and the midpoint rule with a step of 2π/Λ is exact. That is the default, with Λ rounded up to a
power of `PERIOD_RATIO` so that blocks share meshes. The papers' Gauss-Laguerre nodes are used on request.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.quartets.interaction import screened_waves, screening_factor
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.simd.memory import location
from aiida_liberi.engine.special.harmonics import gauss_legendre

# The kinds of mesh: the limit k → 0 for densities that lie apart; the midpoint rule for 1/r, for erfc(ωr)/r and for
# their difference -erf(ωr)/r; and Gauss-Laguerre nodes.
MULTIPOLE, BARE, SCREENED, LONG_RANGE, LAGUERRE = range(5)
PERIOD_RATIO = 1.25
_PAPER_NODES = 80

# A `Mesh` for compiled code: the addresses of its arrays, their lengths, and `fade`.
MESH = np.dtype(
    [(name, np.int64) for name in ("k", "weights", "samples", "spread", "nodes", "sample_count")]
    + [("fade", float)]
)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes k_j, in 1/bohr, and the weights W_λj(R) that go with them.

    W_λj = weights[j] j_λ(k_j R), faded out around kR = `fade`. With `samples`, the weights are exact in the
    Bessel function instead: W_λj = Σ_i j_λ(samples[i] R) spread[i, j], and `weights` only measure the nodes.
    """

    k: FloatArray
    weights: FloatArray
    fade: float = math.inf
    samples: FloatArray = field(default_factory=lambda: np.empty(0))
    spread: FloatArray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def record(self) -> tuple[float, ...]:
        """The fields of `MESH`."""
        arrays = self.k, self.weights, self.samples, self.spread
        return *map(location, arrays), len(self.k), len(self.samples), self.fade

    def __reduce__(self) -> tuple:
        # The addresses in `record` mean nothing in another process.
        return Mesh, (self.k, self.weights, self.fade, self.samples, self.spread)


class MeshSet:
    """The meshes on which any density can meet these expansions. Each is made once, and threads may share them."""

    def __init__(self, expansions: Sequence[Expansion], settings: Settings) -> None:
        self._settings, self._kmax = settings, max([1.0, *(part.kmax for part in expansions)])
        outer = (min(part.kmax, 0.6 * part.resolution.outer * part.resolution.scale) for part in expansions)
        self._knee = 1.5 * max([30.0, *outer])
        self._made: dict[tuple[int, int], Mesh] = {}

    def get(self, kind: int, level: int) -> Mesh:
        """The mesh of a kind whose period Λ is `PERIOD_RATIO` ** level. For Laguerre nodes, the level bounds R."""
        if (kind, level) not in self._made:
            self._made.setdefault((kind, level), self._new(kind, level))
        return self._made[kind, level]

    def _new(self, kind: int, level: int) -> Mesh:
        omega, nodes, period = self._settings.omega, self._settings.ngl or _PAPER_NODES, PERIOD_RATIO**level
        if kind == MULTIPOLE:
            return multipole_mesh()
        if kind == LONG_RANGE:
            return long_range_mesh(period, omega or 0.0, self._settings.tolerance)
        if kind != LAGUERRE:
            return midpoint_mesh(period, self._kmax, self._knee, omega if kind == SCREENED else None)
        if self._settings.quadrature == "plain":
            return plain_laguerre_mesh(nodes, omega)
        return product_laguerre_mesh(nodes, self._kmax, PERIOD_RATIO ** (4 * level + 3), omega)


def midpoint_mesh(period: float, kmax: float, knee: float, omega: float | None) -> Mesh:
    """The midpoint rule, with steps that grow in proportion to k past the knee.

    Only cores reach that far. They are small, so around one nucleus their transforms vary slowly. Between two
    nuclei their contributions oscillate and cancel, and are faded out before the steps are too long for them.
    """
    knee, step = max(knee, 300 / period), 2 * np.pi / period
    # t(x) = ∫ (1 + x⁴)^(-1/4) dx = (atan y + atanh y)/2, with y = x (1 + x⁴)^(-1/4) and x = k / knee.
    last = math.asinh(kmax / knee) + min(kmax / knee, 1) / 6
    t = (np.arange(math.ceil(last * knee / step) + 1) + 0.5) * step / knee
    x = np.sinh(t)
    for _ in range(8):
        stretch = (1 + x**4) ** 0.25
        atanh = np.log(stretch + x) + np.log(stretch**2 + x**2) / 2
        x = x - ((np.arctan(x / stretch) + atanh) / 2 - t) * stretch
    weights = step * (1 + x**4) ** 0.25 * screening_factor(knee * x, omega)
    return Mesh(knee * x, weights, fade=0.55 * period * knee)


def long_range_mesh(period: float, omega: float, tolerance: float) -> Mesh:
    """The midpoint rule for -erf(ωr)/r, which ends at a few ω."""
    step, kmax = 2 * np.pi / period, screened_waves(omega, math.log(1e4 / tolerance))
    k = step * np.arange(0.5, math.ceil(kmax / step), dtype=np.float64)
    return Mesh(k, step * (screening_factor(k, omega) - 1))


def multipole_mesh() -> Mesh:
    """One node, which stands for the limit k → 0."""
    return Mesh(np.zeros(1), np.zeros(1))


def laguerre_functions(count: int, x: FloatArray) -> FloatArray:
    """exp(-x/2) L_n(x) for n below `count`, as [n, point]."""
    values = np.zeros((count + 1, len(x)))
    values[0] = np.exp(-x / 2)
    for n in range(count - 1):
        values[n + 1] = ((2 * n + 1 - x) * values[n] - n * values[n - 1]) / (n + 1)
    return values[:count]


def laguerre_rule(count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Laguerre nodes, and the weights of ∫ dx, which have exp(x) in them and so do not underflow."""
    x = eigvalsh_tridiagonal(2.0 * np.arange(count) + 1, np.arange(1.0, count))
    return x, 1 / (laguerre_functions(count, x) ** 2).sum(axis=0)


def plain_laguerre_mesh(count: int, omega: float | None) -> Mesh:
    """The papers' rule. It undersamples j_λ(kR) once R is large."""
    k, weights = laguerre_rule(count)
    return Mesh(k, weights * screening_factor(k, omega))


def product_laguerre_mesh(count: int, kmax: float, farthest: float, omega: float | None) -> Mesh:
    """Laguerre nodes that end at `kmax`, with weights that are exact for R up to `farthest`.

    P̃ᵃP̃ᵇ is interpolated through the nodes by Laguerre functions ℓ_j, and W_λj = ∫ ℓ_j j_λ(kR) s(k) dk.
    """
    x, weights = laguerre_rule(count)
    scale, end = kmax / x[-1], x[-1] + 25 * count ** (1 / 3) + 30
    # The panels follow the nodes, the Bessel function, and the rise of the screening factor.
    edges = [x[1::4], np.linspace(0, end, 12 + math.ceil(end * scale * farthest / 16))]
    edges.append(np.minimum(np.arange(0, 16, 2) * (omega or 0) / scale, end))
    edge = np.unique(np.concatenate(edges))
    nodes, gauss = gauss_legendre(16)
    half = np.diff(edge)[:, None] / 2
    fine, fine_weights = (edge[:-1, None] + half * (1 + nodes)).ravel(), (half * gauss).ravel()
    cardinal = laguerre_functions(count, fine).T @ (laguerre_functions(count, x) * weights)
    spread = cardinal * (scale * fine_weights * screening_factor(scale * fine, omega))[:, None]
    return Mesh(scale * x, scale * weights, samples=scale * fine, spread=spread.ravel())
