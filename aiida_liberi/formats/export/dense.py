"""``.npy`` files, filled a block at a time through a memory map."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.formats.hdf5.permutations import IMAGES
from aiida_liberi.machine.capacity import require_disk


@contextmanager
def mapped(path: Path, shape: tuple[int, ...]) -> Iterator[FloatArray]:
    """Create a ``.npy`` file of zeros, and give it as a writable memory-mapped array."""
    require_disk(8 * math.prod(shape), path.parent)
    array = np.lib.format.open_memmap(path, "w+", np.float64, shape)
    if hasattr(os, "posix_fallocate"):
        # A write to a map on a full disk kills the process, so the space is claimed first.
        with open(path, "r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    yield array
    array.flush()


def fill_derivatives(out: FloatArray, source: IntegralsFile, convention: Convention) -> None:
    """Fill out[x, i, j, k, l] with the derivative of (ij|kl) along x, when the centre of i alone moves."""
    offsets = source.system.offsets
    for atoms, _, block in source.blocks(derivatives=True):
        places = [convention.inverse[offsets[atom] : offsets[atom + 1]] for atom in atoms]
        signed = block * math.prod(convention.signs[index] for index in np.ix_(*places))
        for image in IMAGES:
            target = np.ix_(np.arange(3), *(places[axis] for axis in image))
            out[target] = signed[image[0]].transpose(0, *(axis + 1 for axis in image))
