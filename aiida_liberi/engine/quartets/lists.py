"""Lists of quartets: the four atoms (ij|kl) of a block of integrals, as two pairs and a lattice translation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.placed import Placed

_BATCH = 2**20  # integrals in a batch of blocks


@dataclass(frozen=True, eq=False)
class Quartets:
    """Each quartet's two pairs, as indices `bra` and `ket`, and the largest error that its integrals may have.

    The ket is moved by the lattice translation `cells`, which is the vector `shifts` in bohr.
    """

    bra: IntArray
    ket: IntArray
    cells: IntArray
    shifts: FloatArray
    tolerances: FloatArray

    @classmethod
    def at_home(cls, bra: IntArray, ket: IntArray, tolerance: float) -> "Quartets":
        """Quartets with no translation, and one tolerance."""
        bra, ket = np.array(bra, dtype=np.int64), np.array(ket, dtype=np.int64)
        return cls(
            bra, ket, np.zeros((len(bra), 3), np.int64), np.zeros((len(bra), 3)), np.full(len(bra), tolerance)
        )

    @classmethod
    def joined(cls, lists: Sequence["Quartets"]) -> "Quartets":
        """Several lists, one after another."""
        none = cls.at_home(np.empty(0, np.int64), np.empty(0, np.int64), 0.0)
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in [none, *lists]), strict=True)))

    def __len__(self) -> int:
        return len(self.bra)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Quartets":
        return Quartets(*(values[chosen] for values in vars(self).values()))

    def batches(self, bras: Placed, kets: Placed) -> Iterator["Quartets"]:
        """The list in consecutive batches, each of whose blocks take a few megabytes together."""
        batch = np.cumsum(bras.sizes[self.bra] * kets.sizes[self.ket]) // _BATCH
        starts = np.flatnonzero(np.diff(batch, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(self)], strict=False):
            yield self[start:stop]
