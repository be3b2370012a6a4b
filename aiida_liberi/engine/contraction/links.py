"""Which blocks of a density matrix each quartet meets."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.lists import Quartets

# The six links among the atoms of (ij|kl), and the two ends of each.
IJ, KL, IK, IL, JK, JL = range(6)
FIRST, SECOND = (0, 2, 0, 0, 1, 1), (1, 3, 2, 3, 2, 3)


@dataclass(frozen=True, eq=False)
class Links:
    """The four atoms of each quartet, and the cell of the density on each of its links."""

    atoms: IntArray
    cells: IntArray

    @classmethod
    def of(cls, pairs: PairList, quartets: Quartets, density: Density) -> "Links":
        """The links of some quartets."""
        bra, ket = pairs[quartets.bra], pairs[quartets.ket]
        cells = np.stack([0 * bra.cells, bra.cells, quartets.cells, quartets.cells + ket.cells], axis=1)
        between = density.cell_index(cells[:, SECOND] - cells[:, FIRST])
        return cls(np.ascontiguousarray(np.hstack([bra.atoms, ket.atoms])), np.ascontiguousarray(between))

    @property
    def blocks(self) -> tuple[IntArray, IntArray, IntArray]:
        """The cell and the two atoms of each link, as [quartet, link]."""
        return self.cells, self.atoms[:, FIRST], self.atoms[:, SECOND]

    def norms(self, density: Density) -> FloatArray:
        """The norm of the density on each link, as [link, quartet]."""
        return density.norms[self.blocks].T


def weighted(quartets: Quartets, weights: FloatArray, tolerance: float) -> Quartets:
    """The quartets, each with the tolerance that keeps its error times its weight below `tolerance`."""
    return replace(quartets, tolerances=tolerance / np.maximum(weights, 1e-30))
