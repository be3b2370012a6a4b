"""A pair density expanded around one centre, and its spherical Bessel transform."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import RadialGrid, Resolution
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.special.hankel import bessel_sums

TAIL_STEPS = 32
TAIL_RATIO = 10**-0.5


@dataclass(frozen=True, eq=False)
class Expansion:
    """Reduced functions Σ_L P_L(r) Y_LM around the point at `center` along the bond.

    They are kept in real space, so that they can be transformed to any k mesh with no interpolation.

    Attributes
    ----------
    center
        The distance of that point from the first atom, in bohr.
    resolution
        The wave numbers that `grid` can integrate. The transform fades out beyond them.
    values
        P_L(r), as [L, radial row, node of `grid`].
    kmax
        The wave number past which the transform is negligible.
    norm
        The largest Coulomb norm (a|a)^(1/2) of a reduced function.
    """

    center: float
    grid: RadialGrid
    resolution: Resolution
    values: FloatArray
    kmax: float = math.inf
    norm: float = math.inf

    @property
    def lmax(self) -> int:
        """The highest L."""
        return len(self.values) - 1

    def transform(self, k: FloatArray) -> FloatArray:
        """P̃_L(k) = ∫ j_L(kr) P_L(r) r² dr, as [L, row, k].

        Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010), Eq. (14).
        """
        order = np.argsort(k)
        return self.transform_by_node(np.asarray(k, float)[order])[:, np.argsort(order)].transpose(0, 2, 1)

    def transform_by_node(self, k: FloatArray) -> FloatArray:
        """P̃_L(k) as [L, k, row], for ascending k. It fades out where the grid is too coarse for k."""
        return bessel_sums(self.values, *self.grid.nodes, self._resolved, k)

    @cached_property
    def _resolved(self) -> FloatArray:
        return self.resolution(self.grid.nodes[0])

    @cached_property
    def moments(self) -> FloatArray:
        """∫ P_L(r) r^(L+2) dr, as [L, row]."""
        r, weights = self.grid.nodes
        return (self.values @ (weights * r ** np.arange(self.lmax + 1)[:, None])[:, :, None])[:, :, 0]

    @cached_property
    def extent(self) -> tuple[float, FloatArray]:
        """A bound q on ∫ |ρ| of every row, and for each n the radius outside which q TAIL_RATIO^(n+1) lies."""
        r, weights = self.grid.nodes
        shells = weights * np.sqrt(4 * np.pi * np.einsum("lar,lar->ar", self.values, self.values))
        outside = np.cumsum(shells[:, ::-1], axis=1).max(axis=0)
        first = np.searchsorted(outside, outside[-1] * TAIL_RATIO ** np.arange(1, TAIL_STEPS + 1))
        return float(outside[-1]), r[::-1][np.minimum(first, len(r) - 1)]


@dataclass(frozen=True, eq=False)
class PairDensity:
    """The products of two atoms' orbitals at one distance, as a sum of expansions. A negligible one has none.

    `error` is 0 when the expansions met the tolerance, and otherwise a bound on what they lack.
    """

    layout: Layout
    parts: tuple[Expansion, ...]
    error: float = 0.0
