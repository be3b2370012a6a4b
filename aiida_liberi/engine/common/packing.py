"""Symmetric matrices as their lower triangles."""

from functools import lru_cache

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray


def triangle(i: IntArray, j: IntArray) -> IntArray:
    """Where the element (i, j) of a symmetric matrix lies in its packed lower triangle."""
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


@lru_cache(maxsize=1)
def packed_places(size: int) -> IntArray:
    """`triangle` of every element."""
    return triangle(*np.indices((size, size)))
