"""The points of a grid at which anything is evaluated: one of each class of equivalent points.

They are sorted into *boxes*, so small that few atoms reach each. Neighbouring boxes form a *patch*, which is the work
of one task. A *field* is a function and its gradient at these points, as (..., 4, points).
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.grid.symmetry import point_classes, symmetric_grid
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.symmetry.group import Operations

BOX = 128  # points. Fewer atoms reach a smaller box, but its blocks of D are gathered for fewer points.
MOST_BOXES = 64  # in a patch: some milliseconds of work, which hides the cost of a task
_FEWEST_BOXES = 4
_PATCHES = 16  # a small wedge is cut into about so many, for the threads to share
_TILT = 1e-3  # of a cut, so that it parts a plane of points along a line and not at random


@dataclass(frozen=True, eq=False)
class Wedge:
    """The `numbers` of some points of a grid, box after box, and the `volumes` that they stand for.

    The last box is filled up with points of no volume. `patches` are ranges of the points.
    """

    grid: UniformGrid
    numbers: IntArray
    volumes: FloatArray
    patches: list[slice]

    @classmethod
    def of(cls, operations: Operations, step: float) -> tuple["Wedge", IntArray]:
        """The wedge of a grid, and in the grid's shape the place in the wedge that stands for each point."""
        grid = symmetric_grid(operations, step)
        classes = point_classes(grid, operations)
        members = np.bincount(classes)
        numbers = np.flatnonzero(members)
        boxes = -(-len(numbers) // BOX)
        patch = BOX * int(np.clip(boxes // _PATCHES, _FEWEST_BOXES, MOST_BOXES))
        _sort_compactly(numbers, grid.positions(numbers).astype(np.float32), patch)
        places = np.empty(grid.size, np.int64)
        places[numbers] = np.arange(len(numbers))
        filling = (0, boxes * BOX - len(numbers))
        volumes = np.pad(grid.volume * members[numbers], filling)
        patches = [slice(start, start + patch) for start in range(0, len(numbers), patch)]
        return cls(grid, np.pad(numbers, filling, "edge"), volumes, patches), places[classes].reshape(
            grid.shape
        )

    def positions(self, patch: int) -> FloatArray:
        """Where the points of a patch lie, as [box, axis, point]."""
        positions = self.grid.positions(self.numbers[self.patches[patch]])
        return np.ascontiguousarray(positions.reshape(3, -1, BOX).transpose(1, 0, 2))


def _sort_compactly(numbers: IntArray, positions: np.ndarray, patch: int) -> None:
    """Reorder points in place, by halving them across their longest side again and again.

    Each cut falls between two patches of so many points, and within a patch between two boxes.
    """
    if len(numbers) <= BOX:
        return
    unit = patch if len(numbers) > patch else BOX
    half = -(-len(numbers) // unit) // 2 * unit
    axis = np.ptp(positions, axis=1).argmax()
    order = np.argpartition(positions[axis] + _TILT * positions[axis - 1], half)
    numbers[:] = numbers[order]
    positions[:] = positions.take(order, axis=1)
    _sort_compactly(numbers[:half], positions[:, :half], patch)
    _sort_compactly(numbers[half:], positions[:, half:], patch)
