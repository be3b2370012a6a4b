"""Symmetric matrices as their lower triangles, and the integrals as a triangle of those."""

from functools import lru_cache

import numpy as np

from aiida_liberi.engine.arrays import IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError


def triangle(i: IntArray, j: IntArray) -> IntArray:
    """Where the element (i, j) of a symmetric matrix lies in its packed lower triangle."""
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


@lru_cache(maxsize=1)
def packed_places(size: int) -> IntArray:
    """`triangle` of every element."""
    return triangle(*np.indices((size, size)))


def array_shape(system: System, packed: bool) -> tuple[int, ...]:
    """(n, n, n, n), or the length of the vector that holds each of the eight equal integrals once."""
    if system.periodic:
        raise InputError(
            "a crystal's integrals carry lattice vectors, and do not fit one array: "
            "store them as HDF5 or text, or contract them with jk"
        )
    products = system.size * (system.size + 1) // 2
    return (products * (products + 1) // 2,) if packed else (system.size,) * 4
