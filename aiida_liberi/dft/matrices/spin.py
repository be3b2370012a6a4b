"""The kinds of spin that a run can have."""

from enum import Enum


class Spin(Enum):
    """How a run treats spin. H, D and K have a matrix for each of its `channels`.

    A density matrix is always that of one channel's levels, each filled from 0 to 1.
    """

    PAIRED = "paired"  # every level holds an up and a down electron
    COLLINEAR = "collinear"  # the up and the down electrons have levels of their own

    @property
    def channels(self) -> int:
        """The number of separate sets of levels."""
        return 2 if self is Spin.COLLINEAR else 1

    @property
    def electrons_per_level(self) -> int:
        """The electrons that a full level holds."""
        return 2 if self is Spin.PAIRED else 1
