"""A mesh of k points, as SIESTA stores and prints it."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh of k points: those whose products with the rows of `supercell` are whole numbers plus `shift`."""

    supercell: FloatArray
    shift: FloatArray

    @classmethod
    def of(cls, supercell: np.ndarray, shift: np.ndarray) -> "Mesh":
        """The mesh of a file's nine and three numbers."""
        return cls(supercell.reshape(3, 3).astype(float), shift.astype(float))

    @property
    def count(self) -> int:
        """The number of points. It is 0 for a mesh that was never set."""
        return round(abs(np.linalg.det(self.supercell))) if (np.abs(self.shift) <= 1).all() else 0

    @property
    def divisions(self) -> tuple[int, int, int] | None:
        """The points along each axis, or None unless the supercell is diagonal."""
        first, second, third = (int(each) for each in np.diag(self.supercell))
        is_diagonal = np.count_nonzero(self.supercell) == 3 and min(first, second, third) > 0
        return (first, second, third) if is_diagonal else None
