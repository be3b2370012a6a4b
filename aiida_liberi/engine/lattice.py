"""Lattice translations, the periodic images near a point, and what a crystal cannot be asked for."""

from functools import lru_cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

_SHORTER = 1e-6  # a cell whose squared lengths shrink by less than this share counts as reduced already


def require_molecule(system: System) -> None:
    """Refuse the resolution of the identity in a crystal."""
    if isinstance(system, System) and system.periodic:
        raise InputError("the resolution of the identity is for molecules, but the system is a crystal")


def lattice_vectors(system: System) -> FloatArray:
    """The cell, with zeros in the rows that are not periodic."""
    return np.zeros((3, 3)) if system.cell is None else system.cell * np.array(system.pbc)[:, None]


def reducing_steps(lattice: FloatArray) -> IntArray:
    """The whole numbers M for which M @ lattice are the shortest vectors of the same lattice: its *reduced cell*.

    Rows of zeros stay in their places, and a cell that is reduced already gives the unit matrix.
    """
    return _reducing_steps(np.ascontiguousarray(lattice, float).tobytes())


@lru_cache(maxsize=64)
def _reducing_steps(key: bytes) -> IntArray:
    lattice = np.frombuffer(key).reshape(3, 3)
    steps = np.eye(3, dtype=np.int64)
    periodic = lattice.any(axis=1)
    if periodic.sum() > 1:
        from ase.geometry import minkowski_reduce

        shortest, found = minkowski_reduce(lattice, periodic)
        if (np.array(shortest) ** 2).sum() < (1 - _SHORTER) * (lattice**2).sum():
            steps = np.array(found, np.int64)
    steps.flags.writeable = False
    return steps


def images_within(offsets: FloatArray, radii: FloatArray, lattice: FloatArray) -> tuple[IntArray, IntArray]:
    """Every index n and lattice translation T with |offsets[n] + T · lattice| ≤ radii[n].

    Returns the indices and the translations, sorted by n and then by T. A radius of 0 or less has no image.
    The search runs in the reduced cell, so a skewed one costs no more.
    """
    to_given = reducing_steps(lattice)
    reduced = to_given @ lattice
    inverse = np.linalg.pinv(reduced)
    home = -np.rint(offsets @ inverse).astype(np.int64)
    steps = np.floor(radii.max(initial=0) * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    cells = np.indices(2 * steps + 1).reshape(3, -1).T - steps
    cells = cells[np.lexsort((cells @ to_given).T[::-1])]
    near = offsets + home @ reduced
    shifts = cells @ reduced
    squares = (near**2).sum(axis=1)[:, None] + 2 * near @ shifts.T + (shifts**2).sum(axis=1)
    index, cell = np.nonzero((squares <= radii[:, None] ** 2) & (radii[:, None] > 0))
    return index, (home[index] + cells[cell]) @ to_given


def is_forward(cells: IntArray) -> np.ndarray:
    """Whether a translation is zero, or its first non-zero number is positive. That picks one of T and -T."""
    return np.sign(cells) @ [4, 2, 1] >= 0
