"""Which blocks of a density matrix each quartet meets.

The four atoms of (ij|kl) have six *links*. J uses the density on ij and kl, and K on the other four.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.lists import Quartets

IJ, KL, IK, IL, JK, JL = range(6)
FIRST, SECOND = (0, 2, 0, 0, 1, 1), (1, 3, 2, 3, 2, 3)  # the two ends of each link, among i, j, k, l
OPPOSITE = KL, IJ, JL, JK, IL, IK  # the link that joins the other two atoms


@dataclass(frozen=True, eq=False)
class Links:
    """`atoms` is [quartet, 4]. `cells` is [quartet, link]: the density's cell that holds the link's block."""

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


def weighted(quartets: Quartets, weights: FloatArray, tolerance: float) -> Quartets:
    """The quartets, each with the tolerance that keeps its error times its weight below `tolerance`."""
    return replace(quartets, tolerances=tolerance / np.maximum(weights, 1e-30))
