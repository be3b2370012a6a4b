"""Matrices that are held as one block for each link between two atoms, as a group in a file."""

import h5py
import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.system import System
from aiida_liberi.formats.hdf5.container import get_array, put_arrays


def put_blocks(group: h5py.Group, matrices: Blocks) -> None:
    """Write matrices and their links into a group."""
    values = matrices.values + 0.0  # which turns -0 into 0, so that equal matrices give equal bytes
    put_arrays(group, {"links": _links(matrices.pattern), "values": values})


def get_blocks(group: h5py.Group, system: System) -> Blocks:
    """Read the matrices of a system from a group."""
    links = get_array(group, "links")
    sizes = np.diff(system.offsets)
    if links.shape[1:] != (5,) or not np.isin(links[:, :2], np.arange(len(sizes))).all():
        raise ValueError(f"the links of {group.name} do not join the atoms of the system")
    pattern = Pattern.of(sizes, links[:, 0], links[:, 1], links[:, 2:])
    if not np.array_equal(_links(pattern), links):
        raise ValueError(f"the links of {group.name} are not distinct and in order")
    return Blocks(pattern, get_array(group, "values"))


def _links(pattern: Pattern) -> np.ndarray:
    return np.column_stack([pattern.first, pattern.second, pattern.cells])
