"""Symmetric matrices as their lower triangles."""

from functools import lru_cache

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray


def triangle(i: IntArray, j: IntArray) -> IntArray:
    """The index of the element (i, j) in a packed lower triangle: i(i + 1)/2 + j for i ≥ j."""
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


@lru_cache(maxsize=1)
def packed_places(size: int) -> IntArray:
    """The (size, size) table of `triangle(i, j)`. Indexing a packed triangle with it gives the full matrix."""
    return triangle(*np.indices((size, size)))
