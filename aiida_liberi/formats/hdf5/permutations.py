"""The eight orders of the indices that give the same (ij|kl), for blocks that are named by their atoms and cells."""

from collections.abc import Sequence

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray

# The eight orders of the indices that leave an integral unchanged.
IMAGES = [(*one, *two) for a in ((0, 1), (1, 0)) for b in ((2, 3), (3, 2)) for one, two in ((a, b), (b, a))]


def images_of(row: IntArray) -> list[tuple[int, ...]]:
    """The eight rows, of four atoms and nine numbers of cells, that name the same block."""
    cells = np.vstack([np.zeros(3, np.int64), row[4:].reshape(3, 3)])
    return [
        (*row[list(image)].tolist(), *(cells[list(image[1:])] - cells[image[0]]).ravel().tolist())
        for image in IMAGES
    ]


def unique_in_block(atoms: Sequence[int], cells: IntArray, shape: Sequence[int]) -> np.ndarray:
    """A mask over a block that is true once for each set of integrals that are equal by swapping indices.

    A block holds such duplicates only if its two bra atoms, its two ket atoms, or bra and ket coincide.
    """
    i, j, k, l = np.indices(shape, sparse=True)
    keep = np.ones(shape, bool)
    if atoms[0] == atoms[1] and not cells[0].any():
        keep &= i >= j
    if atoms[2] == atoms[3] and (cells[1] == cells[2]).all():
        keep &= k >= l
    if tuple(atoms[:2]) == tuple(atoms[2:]) and not cells[1].any() and (cells[0] == cells[2]).all():
        keep &= i * shape[1] + j >= k * shape[1] + l
    return keep
