"""A pair density expanded around one centre, and its spherical Bessel transform."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.engine.arrays import FloatArray
from aiida_liberi.engine.bessel import fill_bessel
from aiida_liberi.engine.compiled import compiled
from aiida_liberi.engine.overlaps.grid import RadialGrid, Resolution

TAIL_STEPS = 32
TAIL_RATIO = 10**-0.5


@dataclass(frozen=True, eq=False)
class Expansion:
    """Reduced functions Σ_L P_L(r) Y_LM around the point at `center` along the bond.

    They are kept in real space, so that they can be transformed to any k mesh with no interpolation.

    Attributes
    ----------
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
        r, weights = self.grid.nodes
        return self.values @ _bessel_kernel(self.lmax, r, weights, self.resolution(r), np.array(k))

    @cached_property
    def moments(self) -> FloatArray:
        """∫ P_L(r) r^(L+2) dr, as [L, row]."""
        r, weights = self.grid.nodes
        return (self.values @ (weights * r ** np.arange(self.lmax + 1)[:, None])[:, :, None])[:, :, 0]

    @cached_property
    def extent(self) -> tuple[float, FloatArray]:
        """A bound q on ∫ |ρ|, and the radii outside which no more than q TAIL_RATIO^(n+1) of it lies."""
        r, weights = self.grid.nodes
        shells = weights * np.sqrt(4 * np.pi * np.einsum("lar,lar->ar", self.values, self.values))
        outside = np.cumsum(shells[:, ::-1], axis=1).max(axis=0)
        first = np.searchsorted(outside, outside[-1] * TAIL_RATIO ** np.arange(1, TAIL_STEPS + 1))
        return float(outside[-1]), r[::-1][np.minimum(first, len(r) - 1)]


@compiled
def _bessel_kernel(
    lmax: int, r: FloatArray, weights: FloatArray, resolved: FloatArray, k: FloatArray
) -> FloatArray:
    """weight × j_L(kr) as [L, r, k], faded out where the grid is too coarse for k.

    The density is smooth on that scale there, so the true contribution is nil, and the sum would be noise.
    """
    kernel = np.empty((lmax + 1, len(r), len(k)))
    x, scale, bessel = np.empty(len(k)), np.empty(len(k)), np.empty((lmax + 1, len(k)))
    for n in range(len(r)):
        for j in range(len(k)):
            x[j], fade = k[j] * r[n], (k[j] / resolved[n] - 0.65) / 0.06
            scale[j] = weights[n] * (1.0 if fade < -6 else 0.0 if fade > 6 else math.erfc(fade) / 2)
        fill_bessel(x, bessel)
        for l in range(lmax + 1):
            for j in range(len(k)):
                kernel[l, n, j] = scale[j] * bessel[l, j]
    return kernel


@compiled
def tail_norms(transformed: FloatArray, weights: FloatArray, width: int) -> FloatArray:
    """The largest Coulomb norm that a row has in the orders ≥ L, in each group of `width` k nodes.

    The result is [group, L], with a last column of zeros. By Schwarz's inequality, the product of two such
    norms bounds what those parts of two densities contribute to an integral.
    """
    orders, rows, count = transformed.shape
    sums, tails = np.zeros((rows, count)), np.zeros((count // width, orders + 1))
    for l in range(orders - 1, -1, -1):
        for row in range(rows):
            for j in range(count):
                sums[row, j] += 8 * abs(weights[j]) * transformed[l, row, j] ** 2
            for group in range(count // width):
                total = 0.0
                for j in range(group * width, (group + 1) * width):
                    total += sums[row, j]
                tails[group, l] = max(tails[group, l], total)
    return np.sqrt(tails)
