"""A uniform grid over one cell of a crystal, or over the space that a molecule's orbitals fill."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System

Box = tuple[slice, ...]  # a range of points along each axis

_OUTSIDE = 1e-6  # the share of an orbital's norm that may lie outside the grid
_BOX_SIDE, _BOX_POINTS = 1.7, 8  # a box is about this many bohr wide, and at least about this many points


@dataclass(frozen=True, eq=False)
class UniformGrid:
    """The points origin + (i, j, k) · steps, with `shape` of them along the three axes.

    The first `periodic` axes each span one lattice vector. The others are at right angles to all else.
    """

    origin: FloatArray
    steps: FloatArray
    shape: tuple[int, ...]
    periodic: int

    @classmethod
    def covering(cls, system: System, step: float) -> "UniformGrid":
        """A grid whose planes of points are at most `step` bohr apart."""
        from ase.geometry import minkowski_reduce

        # The shortest lattice vectors give the most even grid. One point lies on an atom, to keep symmetry.
        lattice = np.array(minkowski_reduce(lattice_vectors(system), system.pbc)[0])[list(system.pbc)]
        spacings = 1 / np.linalg.norm(np.linalg.pinv(lattice), axis=0)
        shape = [4 * int(np.ceil(spacing / step / 4 - 0.1)) or 4 for spacing in spacings]
        steps, origin = list(lattice / np.array(shape)[:, None]), system.positions[0].copy()
        radii = {
            label: max(radius_of(shell, _OUTSIDE) for shell in basis) for label, basis in system.bases.items()
        }
        margins = np.array([radii[symbol] for symbol in system.symbols])
        for axis in _open_axes(system, lattice):
            along = (system.positions - system.positions[0]) @ axis
            low, high = (along - margins).min(), (along + margins).max()
            shape.append(next_fast_len(int(np.ceil((high - low) / step))))
            steps.append(step * axis)
            origin += ((low + high) / 2 - step * (shape[-1] - 1) / 2) * axis
        return cls(origin, np.array(steps), tuple(shape), len(lattice))

    @property
    def weight(self) -> float:
        """The volume of one point."""
        return abs(float(np.linalg.det(self.steps)))

    def boxes(self) -> list[Box]:
        """The grid, cut into boxes so small that few atoms reach each."""
        widths = np.maximum(_BOX_SIDE / np.linalg.norm(self.steps, axis=1), _BOX_POINTS)
        cuts = [
            np.linspace(0, count, max(round(count / width), 1) + 1).astype(int).tolist()
            for count, width in zip(self.shape, widths, strict=True)
        ]
        return list(itertools.product(*(itertools.starmap(slice, itertools.pairwise(own)) for own in cuts)))

    def points(self, box: Box) -> FloatArray:
        """The positions of a box's points, as (3, points)."""
        return np.asarray(self.steps.T @ np.mgrid[box].reshape(3, -1) + self.origin[:, None])

    def sphere_around(self, box: Box) -> tuple[FloatArray, float]:
        """The centre and the radius of a sphere that holds a box."""
        corners = (
            np.array(list(itertools.product(*((side.start, side.stop - 1) for side in box)))) @ self.steps
        )
        center = corners.mean(axis=0)
        return self.origin + center, float(np.linalg.norm(corners - center, axis=1).max())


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
