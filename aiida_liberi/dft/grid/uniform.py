"""A uniform grid over one cell of a crystal, or over the space that a molecule's orbitals fill."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len

from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

_OUTSIDE = 1e-6  # the share of an orbital's norm that may lie outside the grid
_MULTIPLE = 4  # of points along a lattice vector, which suits the Fourier transform and most crystals
_SLACK = 0.4  # points that may be missing along a lattice vector before the next multiple is taken


@dataclass(frozen=True, eq=False)
class UniformGrid:
    """The points origin + (i, j, k) · steps, with `shape` of them along the three axes.

    The first `periodic` axes each span one vector of the reduced cell. The others are at right angles to all else.
    A point's *number* is its place in a flattened array of that shape.
    """

    origin: FloatArray
    steps: FloatArray
    shape: tuple[int, ...]
    periodic: int

    @classmethod
    def covering(cls, system: System, step: float) -> "UniformGrid":
        """A grid whose planes of points are about `step` bohr apart, or less."""
        given = lattice_vectors(system)
        lattice = (reducing_steps(given) @ given)[list(system.pbc)]
        spacings = 1 / np.linalg.norm(np.linalg.pinv(lattice), axis=0)
        shape = [_MULTIPLE * max(math.ceil((each / step - _SLACK) / _MULTIPLE), 1) for each in spacings]
        steps = list(lattice / np.array(shape)[:, None])
        origin = system.positions[0].copy()
        radii = {
            label: max(radius_of(shell, _OUTSIDE) for shell in basis) for label, basis in system.bases.items()
        }
        margins = np.array([radii[symbol] for symbol in system.symbols])
        for axis in _open_axes(system, lattice):
            along = (system.positions - system.positions[0]) @ axis
            low = (along - margins).min()
            high = (along + margins).max()
            shape.append(next_fast_len(math.ceil((high - low) / step)))
            steps.append(step * axis)
            origin += ((low + high) / 2 - step * (shape[-1] - 1) / 2) * axis
        return cls(origin, np.array(steps), tuple(shape), len(lattice))

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def volume(self) -> float:
        """The volume of one point."""
        return abs(float(np.linalg.det(self.steps)))

    def positions(self, numbers: IntArray) -> FloatArray:
        """Where some points lie, as (3, points)."""
        return np.asarray(
            self.steps.T @ np.array(np.unravel_index(numbers, self.shape), float) + self.origin[:, None]
        )

    def divided(self, counts: IntArray) -> "UniformGrid":
        """The grid with other numbers of points along its periodic axes."""
        shape = (*counts.tolist(), *self.shape[self.periodic :])
        return replace(self, steps=self.steps * np.divide(self.shape, shape)[:, None], shape=shape)

    def through(self, position: FloatArray) -> "UniformGrid":
        """The grid moved along its periodic axes, so that it starts level with a position."""
        along = (position - self.origin) @ np.linalg.inv(self.steps)
        return replace(self, origin=self.origin + along[: self.periodic] @ self.steps[: self.periodic])


def radius_of(shell: Shell, outside: float) -> float:
    """The radius beyond which only the share `outside` of a shell's norm lies."""
    r, weights = shell.quadrature()
    beyond = np.cumsum((weights * (shell(r) * r) ** 2)[::-1])
    return float(r[::-1][np.searchsorted(beyond, outside * beyond[-1])])


def _open_axes(system: System, lattice: FloatArray) -> FloatArray:
    """Unit vectors, as rows, along the directions that are not periodic. They follow the atoms' main axes."""
    across = np.linalg.svd(np.vstack([lattice, np.zeros(3)]))[2][len(lattice) :]
    spread = (system.positions - system.positions.mean(axis=0)) @ across.T
    return np.asarray(np.linalg.eigh(spread.T @ spread)[1].T @ across)
