"""Where to tabulate a function of the distance between two atoms, and how to read the table."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray

STENCIL = 6  # nodes of Lagrange's interpolation

_DIGITS = 6  # distances that agree to so many decimals of a bohr share a node


@dataclass(frozen=True, eq=False)
class Stencils:
    """The `nodes` of a table, and for each of some distances its first node and the weights from there on."""

    nodes: FloatArray
    first: IntArray
    weights: FloatArray

    @classmethod
    def of(cls, distances: FloatArray, step: float) -> "Stencils":
        """Nodes that lie `step` bohr apart, or the distances themselves if those are fewer, as in a perfect crystal.

        The distance 0 always has a node of its own.
        """
        distinct, place = np.unique(distances.round(_DIGITS), return_inverse=True)
        apart = distinct[place] > 0
        lowest = np.maximum((distances / step).astype(np.int64) - STENCIL // 2 + 1, 1)
        even = np.union1d(0, np.unique(lowest[apart])[:, None] + np.arange(STENCIL))
        weights = np.zeros((len(distances), STENCIL))
        weights[:, 0] = 1
        if len(distinct) <= len(even):
            return cls(distinct, place, weights)
        offsets = distances[apart] / step - lowest[apart]
        for node in range(STENCIL):
            others = np.delete(np.arange(STENCIL), node)
            weights[apart, node] = ((offsets[:, None] - others) / (node - others)).prod(axis=1)
        return cls(even * step, np.searchsorted(even, lowest * apart), weights)
