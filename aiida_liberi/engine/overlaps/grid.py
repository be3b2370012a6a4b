"""The radial quadrature of a pair, and the wave numbers that it resolves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.special.harmonics import gauss_legendre

LARGEST_RULE = 96
_PHASE = 100.0  # k r up to which a graded grid is exact


@dataclass(frozen=True)
class Resolution:
    """How fine a grid is, as the largest wave number that it integrates.

    That is `outer` far from the centre, and grows as 1/r to `inner`, since high wave numbers in a
    well-centred density come only from small radii. `scale` multiplies both.
    """

    outer: float
    inner: float
    scale: float = 1.0

    def __call__(self, r: FloatArray | float) -> FloatArray:
        """The largest wave number that is integrated at the radius r."""
        extra = max(self.inner**2 - self.outer**2, 0.0)
        return self.scale * (self.outer**2 + extra / (1 + extra * (r / _PHASE) ** 2)) ** 0.5

    def finer(self, factor: float) -> "Resolution":
        """A resolution that is `factor` times as fine at every radius."""
        return replace(self, scale=self.scale * factor)

    def octaves(self, radius: float) -> list[float]:
        """Radii below `radius` at which to break the panels, so that they follow the grading."""
        if self.inner < 2 * self.outer:
            return []
        first = _PHASE / self.inner
        count = math.ceil(math.log2(max(min(radius, 2 * _PHASE / self.outer) / first, 1)))
        # The innermost panels hold little phase, but catch the tightest Gaussians and non-integer powers.
        return [first / 125, first / 25, first / 5, *(first * 2.0**n for n in range(count))]


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Gauss-Legendre panels: `counts[i]` nodes between `edges[i]` and `edges[i + 1]`."""

    edges: FloatArray
    counts: IntArray

    @classmethod
    def covering(cls, radius: float, breaks: list[float], resolution: Resolution) -> "RadialGrid":
        """Panels from 0 to `radius`, with an edge at each of `breaks`, and enough nodes for `resolution`."""
        edges, counts = [0.0], []
        for high in sorted(
            {*(point for point in breaks + resolution.octaves(radius) if point < radius), radius}
        ):
            low = edges[-1]
            if high - low > 1e-9 * radius:
                nodes = float(resolution(low)) * (high - low) / 4
                panels = math.ceil(nodes / (LARGEST_RULE / 2))
                edges += [low + (high - low) * (n + 1) / panels for n in range(panels)]
                counts += [math.ceil(nodes / panels + min(2 + 2 * resolution.scale, 24))] * panels
        return cls(np.array(edges), np.array(counts))

    @cached_property
    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """The radii, and the weights of ∫ r² dr."""
        x, w = np.concatenate([gauss_legendre(count) for count in self.counts.tolist()], axis=1)
        half = ((self.edges[1:] - self.edges[:-1]) / 2).repeat(self.counts)
        r = self.edges[:-1].repeat(self.counts) + half * (1 + x)
        return r, half * w * r**2
