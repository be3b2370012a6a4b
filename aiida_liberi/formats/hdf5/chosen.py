"""The list of blocks of a partial set of integrals.

A block holds the integrals of the functions of four atoms.
It is named by a row of 13 whole numbers: four atoms, and the cells of the second, third and fourth.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

TELLING = "telling"  # in place of a list: let the program choose blocks in which errors show most


def checked_rows(system: System, rows: Any, count: int, noun: str) -> IntArray:
    """A user's rows as an array of shape (rows, 13): four indices below `count`, then three cells.

    A row without cells gets zeros. `noun` says in errors what the indices count, such as ``atom``.
    """
    if isinstance(rows, str) or not isinstance(rows, Sequence | np.ndarray) or not len(rows):
        raise InputError(f"expected a list with one or more rows of four {noun}s, not {rows!r}")
    table = np.zeros((len(rows), 13), np.int64)
    for target, row in zip(table, rows, strict=True):
        given = list(row) if isinstance(row, Sequence | np.ndarray) else []
        if len(given) not in (4, 13) or any(np.asarray(n).dtype.kind != "i" or np.ndim(n) for n in given):
            raise InputError(f"{row!r} is not four {noun} indices, with or without nine numbers of cells")
        target[: len(given)] = given
        if not ((target[:4] >= 0) & (target[:4] < count)).all():
            raise InputError(f"{row!r}: the {noun}s are numbered from 0 to {count - 1}")
        if (target[4:].reshape(3, 3) * ~np.array(system.pbc)).any():
            raise InputError(f"{row!r}: cells must be zero along the directions that are not periodic")
    return table


def checked_blocks(system: System, blocks: Any) -> IntArray | None:
    """The rows of the blocks that are asked for, with shape (blocks, 13), or None for `TELLING`."""
    if isinstance(blocks, str) and blocks == TELLING:
        return None
    return checked_rows(system, blocks, len(system.symbols), "atom")
