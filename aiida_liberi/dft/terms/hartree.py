"""The electrostatic potential of a neutral density on a uniform grid.

In a solid that is one Fourier transform. A molecule, a chain or a sheet must not feel the images that the
transform implies along its open directions, so 1/r is split there. erfc(αr)/r is too short to reach them.
erf(αr)/r is smooth, so a few waves of a much larger box hold it, and it is cut off before that box's images:
Rozzi, Varsano, Marini, Gross and Rubio, Phys. Rev. B 73, 205119 (2006).
"""

import numpy as np
from scipy import fft, special

from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.engine.common.arrays import FloatArray

_ALPHA = 0.6  # 1/bohr
_SMEAR = 3.5 / _ALPHA  # bohr: how far the Gaussian of erf(αr)/r spreads a charge
_HIGHEST_WAVE = 7.5 * _ALPHA  # and the wave number at which it has fallen to 1e-6


class HartreeSolver:
    """Call it on ρ to get v = ∫ ρ(r') / |r - r'|, both in the shape of the grid. In a solid, v averages to 0."""

    def __init__(self, grid: UniformGrid) -> None:
        self._grid = grid
        *first, last = grid.shape
        squares = (_waves(grid, [*map(fft.fftfreq, first), fft.rfftfreq(last)]) ** 2).sum(axis=-1)
        squares[0, 0, 0] = 1e-12
        self._kernel = 4 * np.pi / squares
        if grid.periodic == 3:
            self._kernel[0, 0, 0] = 0
        else:
            self._kernel *= -np.expm1(-squares / (4 * _ALPHA**2))
            self._transforms, self._smooth_kernel = _smooth_part(grid)

    def __call__(self, density: FloatArray) -> FloatArray:
        potential = fft.irfftn(self._kernel * fft.rfftn(density), density.shape)
        if self._grid.periodic < 3:
            waves = _along_each_axis(self._transforms, density) * self._smooth_kernel
            potential += _along_each_axis([matrix.conj().T for matrix in self._transforms], waves).real
        return np.asarray(potential)


def _waves(grid: UniformGrid, frequencies: list[FloatArray]) -> FloatArray:
    """The wave vectors, as (i, j, k, 3), that have these cycles per step along the three axes."""
    cycles = np.stack(np.meshgrid(*frequencies, indexing="ij"), axis=-1)
    return np.asarray(2 * np.pi * cycles @ np.linalg.inv(grid.steps).T)


def _smooth_part(grid: UniformGrid) -> tuple[list[np.ndarray], FloatArray]:
    """For each axis the matrix from points to the waves of the larger box, and erf(αr)/r on those waves."""
    steps, is_open = np.linalg.norm(grid.steps, axis=1), np.arange(3) >= grid.periodic
    lengths = steps * grid.shape
    cutoff = float(np.linalg.norm(lengths[is_open])) + _SMEAR
    periods = np.where(is_open, 2 * cutoff if grid.periodic == 2 else lengths + cutoff + _SMEAR, lengths)
    highest = (np.minimum(_HIGHEST_WAVE / (2 * np.pi), 0.499 / steps) * periods).astype(int)
    frequencies = [np.arange(-n, n + 1) * ratio for n, ratio in zip(highest, steps / periods, strict=True)]
    waves, across = _waves(grid, frequencies), (grid.steps / steps[:, None])[is_open]
    squares, open_squares = (waves**2).sum(axis=-1), ((waves @ across.T) ** 2).sum(axis=-1)
    along, out = np.sqrt(np.maximum(squares - open_squares, 0)), np.sqrt(open_squares)
    kernel = _cut_coulomb(grid.periodic, along, out, cutoff) * np.exp(-squares / (4 * _ALPHA**2))
    transforms = [
        np.exp(-2j * np.pi * np.outer(f, np.arange(n))) for f, n in zip(frequencies, grid.shape, strict=True)
    ]
    return transforms, kernel / (periods / steps).prod()


def _cut_coulomb(periodic: int, along: FloatArray, out: FloatArray, cutoff: float) -> FloatArray:
    """The Fourier transform of 1/r inside a sphere, a cylinder or a slab, for 0, 1 or 2 periodic directions.

    `along` and `out` are a wave's parts in the periodic and the open directions. The slab's form needs a box
    twice as long as the cut-off.
    """
    flat = along < 1e-6
    along, out = np.where(flat, 0, along), np.maximum(out, 1e-3 / cutoff)
    x, y = np.maximum(along * cutoff, 1e-9), out * cutoff
    if periodic == 0:
        factor = 1 - np.cos(y)
    elif periodic == 1:
        waving = 1 + y * special.j1(y) * special.k0(x) - x * special.j0(y) * special.k1(x)
        factor = np.where(flat, 1 - special.j0(y) - y * np.log(cutoff) * special.j1(y), waving)
    else:
        factor = np.where(flat & (y < 1), np.cos(y) - 1, 1 - np.exp(-along * cutoff) * np.cos(y))
    return np.asarray(4 * np.pi * factor / (along**2 + out**2))


def _along_each_axis(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values
