"""Lattice translations, the periodic images near a point, and what a crystal cannot be asked for."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError


def require_molecule(system: System) -> None:
    """Refuse the resolution of the identity in a crystal."""
    if isinstance(system, System) and system.periodic:
        raise InputError("the resolution of the identity is for molecules, but the system is a crystal")


def lattice_vectors(system: System) -> FloatArray:
    """The cell, with zeros in the rows that are not periodic."""
    return np.zeros((3, 3)) if system.cell is None else system.cell * np.array(system.pbc)[:, None]


def images_within(offsets: FloatArray, radii: FloatArray, lattice: FloatArray) -> tuple[IntArray, IntArray]:
    """Every index n and lattice translation T with |offsets[n] + T · lattice| ≤ radii[n].

    Returns the indices and the translations, sorted by n and then by T. A radius of 0 or less has no image.
    """
    inverse = np.linalg.pinv(lattice)
    home = -np.rint(offsets @ inverse).astype(np.int64)
    steps = np.floor(radii.max(initial=0) * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    cells = np.indices(2 * steps + 1).reshape(3, -1).T - steps
    near, shifts = offsets + home @ lattice, cells @ lattice
    squares = (near**2).sum(axis=1)[:, None] + 2 * near @ shifts.T + (shifts**2).sum(axis=1)
    index, cell = np.nonzero((squares <= radii[:, None] ** 2) & (radii[:, None] > 0))
    return index, home[index] + cells[cell]


def is_forward(cells: IntArray) -> np.ndarray:
    """Whether a translation is zero, or its first non-zero number is positive. That picks one of T and -T."""
    return np.sign(cells) @ [4, 2, 1] >= 0
