"""A pair density expanded around one centre, and its spherical Bessel transform."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import RadialGrid, Resolution
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, combine, padded
from aiida_liberi.engine.special.bessel import fill_bessel

TAIL_STEPS = 32
TAIL_RATIO = 10**-0.5

_CHUNK = 4 * LANES  # wave numbers whose Bessel functions stay in the cache together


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
        nodes = np.zeros(padded(len(k)))
        nodes[: len(k)] = k
        out = np.empty((*self.values.shape[:2], len(nodes)))
        self.fill_transform(nodes, out.reshape(*out.shape[:2], -1, LANES))
        return out[:, :, : len(k)]

    def fill_transform(self, k: FloatArray, out: FloatArray) -> None:
        """Write P̃_L(k) into `out`, a view [L, row, group of nodes, lane] whose lanes are adjacent in memory.

        The length of `k` must be a multiple of `LANES`.
        """
        r, weights = self.grid.nodes
        bessel = np.empty(len(self.values) * len(r) * _CHUNK)
        nodes = _Nodes(r, weights, self._resolved)
        _transform(
            len(self.values), self.values.shape[1], _strided(self.values), nodes, k, bessel, _strided(out)
        )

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


class _Nodes(NamedTuple):
    """The radii of a grid, their weights, and the highest wave number that the grid resolves at each."""

    r: FloatArray
    weights: FloatArray
    resolved: FloatArray


class _Strided(NamedTuple):
    """An array [L, row, column], by its address and its strides. All count doubles."""

    start: int
    per_order: int
    per_row: int
    per_column: int


def _strided(array: FloatArray) -> _Strided:
    per_order, per_row, per_column = array.strides[:3]
    return _Strided(array.ctypes.data // 8, per_order // 8, per_row // 8, per_column // 8)


@compiled
def _transform(
    orders: int, rows: int, values: _Strided, nodes: _Nodes, k: FloatArray, scratch: FloatArray, out: _Strided
) -> None:
    """Sum values × weight × j_L(kr) over r, fading a node out where the grid is too coarse for k.

    The density is smooth on that scale there, so the true contribution is nil, and the sum would be noise.
    """
    r, weights, resolved = nodes
    x, scale = np.empty(len(r) * _CHUNK), np.empty(len(r) * _CHUNK)
    for start in range(0, len(k), _CHUNK):
        width = min(len(k) - start, _CHUNK)
        size = len(r) * width
        for n in range(len(r)):
            for j in range(width):
                at, fade = np.uint64(n * width + j), (k[start + j] / resolved[n] - 0.65) / 0.06
                x[at] = k[start + j] * r[n]
                scale[at] = weights[n] * (1.0 if fade < -6 else 0.0 if fade > 6 else math.erfc(fade) / 2)
        bessel = scratch[: orders * size].reshape(orders, size)
        fill_bessel(x[:size], bessel)
        for l in range(orders):
            kernel = bessel[l]
            for n in range(size):
                kernel[n] *= scale[n]
            target = (
                out.start + l * out.per_order + start // LANES * out.per_column,
                out.per_row,
                out.per_column,
            )
            source = (values.start + l * values.per_order, values.per_row, values.per_column)
            combine(rows, width // LANES, len(r), target, source, (address(kernel), LANES, width))
