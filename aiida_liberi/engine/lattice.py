"""Lattice translations, and neighbours among them."""

from itertools import product

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError


def check_kernel(system: System, omega: float | None) -> None:
    """Refuse the bare kernel in a crystal."""
    if system.periodic and not omega:
        raise InputError(
            "a crystal needs a screened kernel, such as omega = 0.11: the bare 1/r reaches every cell, "
            "and its lattice sums do not converge"
        )


def require_molecule(system: System) -> None:
    """Refuse the resolution of the identity in a crystal."""
    if isinstance(system, System) and system.periodic:
        raise InputError("the resolution of the identity is for molecules, but the system is a crystal")


def lattice_vectors(system: System) -> FloatArray:
    """The cell, with zeros in the rows that are not periodic."""
    return np.zeros((3, 3)) if system.cell is None else system.cell * np.array(system.pbc)[:, None]


def images_within(offsets: FloatArray, radii: FloatArray, lattice: FloatArray) -> tuple[IntArray, IntArray]:
    """Every n and whole T with |offsets[n] + T · lattice| ≤ radii[n], in the order of n and then of T."""
    inverse = np.linalg.pinv(lattice)
    home = -np.rint(offsets @ inverse).astype(np.int64)
    steps = np.floor(radii.max(initial=0) * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    cells = np.array(list(product(*(range(-n, n + 1) for n in steps))))
    near, shifts = offsets + home @ lattice, cells @ lattice
    squares = (near**2).sum(axis=1)[:, None] + 2 * near @ shifts.T + (shifts**2).sum(axis=1)
    index, cell = np.nonzero((squares <= radii[:, None] ** 2) & (radii[:, None] > 0))
    return index, home[index] + cells[cell]


def is_forward(cells: IntArray) -> np.ndarray:
    """True for zero and for one of each T and -T."""
    return np.sign(cells) @ [4, 2, 1] >= 0
