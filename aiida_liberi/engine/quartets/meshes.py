"""Rules for the last integral, Q = ∫ P̃ᵃ(k) P̃ᵇ(k) j_λ(kR) s(k) dk.

The integrand is even in k. If no two points of the two densities are more than Λ apart, it is also
band-limited, and the midpoint rule with a step of 2π/Λ is exact. That is the default, with Λ rounded up to a
power of `PERIOD_RATIO` so that blocks share meshes. The papers' Gauss-Laguerre nodes are used on request.

Yukawa's s(k) has a pole at k = iω, so Λ would have to grow as 1/ω. It is split by the window
W = exp(-(k² + ω²)/4β²), with β = `SPLIT`. s (1 - W) has no pole, and the range of erfc(βr)/r. s W ends at a few β.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import ERF, TRUNCATED, YUKAWA, Interaction
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.simd.memory import location
from aiida_liberi.engine.special.harmonics import gauss_legendre

# The kinds of mesh: the limit k → 0 for densities that lie apart; the midpoint rule for 1/r, and for another
# interaction; a short mesh for the smooth part that these lack, such as -erf(ωr)/r; and Gauss-Laguerre nodes.
MULTIPOLE, BARE, SCREENED, LONG_RANGE, LAGUERRE = range(5)
PERIOD_RATIO = 1.25
SPLIT = 0.3  # 1/bohr
_PAPER_NODES = 80
_PANEL, _PANEL_PHASE = 16, 20.0  # the Gauss nodes of a panel, and how far kr may advance across it

Factor = Callable[[FloatArray], FloatArray]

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

    def __init__(self, expansions: Sequence[Expansion], settings: Settings, interaction: Interaction) -> None:
        self._interaction = interaction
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
        settings, period = self._settings, PERIOD_RATIO**level
        if kind == MULTIPOLE:
            return multipole_mesh()
        if kind == BARE:
            return midpoint_mesh(period, self._kmax, self._knee)
        if kind != LAGUERRE:
            make = self._screened if kind == SCREENED else self._long_range
            return make(period, math.log(1e4 / settings.tolerance))
        nodes = settings.ngl or _PAPER_NODES
        if settings.quadrature == "plain":
            return plain_laguerre_mesh(nodes, self._interaction)
        return product_laguerre_mesh(nodes, self._kmax, PERIOD_RATIO ** (4 * level + 3), self._interaction)

    def _screened(self, period: float, depth: float) -> Mesh:
        """The midpoint rule for the interaction, or for Yukawa's s (1 - W). exp(-depth) is negligible."""
        (form, omega, _), factor, kmax = self._interaction, self._interaction.factor, self._kmax
        if form == TRUNCATED:  # its factor oscillates at every k, so the steps cannot grow
            return even_mesh(period, kmax, factor)
        if form == YUKAWA:
            return midpoint_mesh(
                period, kmax, self._knee, lambda k: -factor(k) * np.expm1(_log_window(k, omega))
            )
        kmax = min(kmax, 2 * omega * math.sqrt(depth)) if form == ERF else kmax
        return midpoint_mesh(period, kmax, self._knee, factor)

    def _long_range(self, period: float, depth: float) -> Mesh:
        """A mesh for what erfc(ωr)/r has beyond 1/r, or for Yukawa's s W."""
        (form, omega, _), factor = self._interaction, self._interaction.factor
        if form != YUKAWA:
            return even_mesh(period, 2 * omega * math.sqrt(depth), lambda k: factor(k) - 1)

        def windowed(k: FloatArray) -> FloatArray:
            return factor(k) * np.exp(_log_window(k, omega))

        # Either Gauss rules on panels that shrink towards the pole, or the midpoint rule with a period that holds
        # the whole range of the interaction.
        kmax, longer = 2 * SPLIT * math.sqrt(depth), period + max(depth / omega, math.sqrt(depth) / SPLIT)
        edges = np.linspace(0, kmax, math.ceil(kmax * max(period / _PANEL_PHASE, 1)) + 1)
        k, weights = _panels(edges, _graded(omega, edges[1]))
        if len(k) < kmax * longer / (2 * np.pi):
            return Mesh(k, weights * windowed(k))
        return even_mesh(longer, kmax, windowed)


def _log_window(k: FloatArray, omega: float) -> FloatArray:
    """ln W of Yukawa's split."""
    return -(k**2 + omega**2) / (2 * SPLIT) ** 2


def _graded(omega: float, end: float) -> FloatArray:
    """Edges below `end` of panels on which a Gauss rule copes with a pole at k = iω."""
    return omega * 8.0 ** np.arange(math.ceil(math.log(end / omega, 8)))


def _panels(*edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The nodes and weights of Gauss rules between all these edges."""
    edge, (nodes, weights) = np.unique(np.concatenate(edges)), gauss_legendre(_PANEL)
    half = np.diff(edge)[:, None] / 2
    return (edge[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def midpoint_mesh(period: float, kmax: float, knee: float, factor: Factor = np.ones_like) -> Mesh:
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
    weights = step * (1 + x**4) ** 0.25 * factor(knee * x)
    return Mesh(knee * x, weights, fade=0.55 * period * knee)


def even_mesh(period: float, kmax: float, factor: Factor) -> Mesh:
    """The midpoint rule with equal steps."""
    step = 2 * np.pi / period
    k = step * np.arange(0.5, math.ceil(kmax / step), dtype=np.float64)
    return Mesh(k, step * factor(k))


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


def plain_laguerre_mesh(count: int, interaction: Interaction) -> Mesh:
    """The papers' rule. It undersamples j_λ(kR) once R is large."""
    k, weights = laguerre_rule(count)
    return Mesh(k, weights * interaction.factor(k))


def product_laguerre_mesh(count: int, kmax: float, farthest: float, interaction: Interaction) -> Mesh:
    """Laguerre nodes that end at `kmax`, with weights that are exact for R up to `farthest`.

    P̃ᵃP̃ᵇ is interpolated through the nodes by Laguerre functions ℓ_j, and W_λj = ∫ ℓ_j j_λ(kR) s(k) dk.
    """
    x, weights = laguerre_rule(count)
    scale, end = kmax / x[-1], x[-1] + 25 * count ** (1 / 3) + 30
    # The panels follow the nodes, the Bessel function, and the rise of the screening factor.
    edges = [x[1::4], np.linspace(0, end, 12 + math.ceil(end * scale * (farthest + interaction.radius) / 16))]
    omega = interaction.omega
    rise = _graded(omega, end * scale) if interaction.form == YUKAWA else np.arange(0, 16, 2) * omega
    fine, fine_weights = _panels(*edges, np.minimum(rise / scale, end))
    cardinal = laguerre_functions(count, fine).T @ (laguerre_functions(count, x) * weights)
    spread = cardinal * (scale * fine_weights * interaction.factor(scale * fine))[:, None]
    return Mesh(scale * x, scale * weights, samples=scale * fine, spread=spread.ravel())
