"""From the codes' sparse matrices to one dense block for each lattice translation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.machine.capacity import require_memory

RYDBERG = 0.5  # in hartree
MAX_TRANSLATION = 1000  # lattice vectors
_MAX_ELEMENT = 1e8
_COPIES = 5  # of the dense matrices, at the peak of making a `Run` of them


@dataclass(frozen=True, eq=False)
class Elements:
    """A sparse matrix: M(cells[images[e]])[rows[e], columns[e]] = unit × values[e]. Repeated places add up."""

    cells: IntArray
    images: IntArray
    rows: IntArray
    columns: IntArray
    values: np.ndarray
    unit: float = 1.0


def dense(name: str, size: int, matrices: Sequence[Elements]) -> CellMatrices:
    """Some sparse matrices as (matrices, cells, size, size), on T = 0 and the cells in which any is not zero."""
    used = [np.zeros((1, 3), np.int64)]
    for matrix in matrices:
        with np.errstate(invalid="ignore"):
            sound = (np.abs(matrix.values) < _MAX_ELEMENT).all()
        if not sound:
            raise InputError(
                f"{name}: the file is damaged: a matrix element is not finite, or absurdly large"
            )
        used.append(matrix.cells[np.flatnonzero(np.bincount(matrix.images[matrix.values != 0]))])
    cells = np.unique(np.vstack(used), axis=0)
    require_memory(
        8.0 * _COPIES * len(matrices) * len(cells) * size**2,
        f"{name}, with {size:,} functions and {len(cells):,} lattice translations,",
        "use a machine with more memory, or a smaller cell",
    )
    places = {tuple(cell): place for place, cell in enumerate(cells.tolist())}
    blocks = np.zeros((len(matrices), len(cells) * size**2))
    for block, matrix in zip(blocks, matrices, strict=True):
        # A cell that is not kept has only zeros, which may be added anywhere.
        place = np.array([places.get(tuple(cell), 0) for cell in matrix.cells.tolist()], np.int64)
        index = (place[matrix.images] * size + matrix.rows) * size + matrix.columns
        block[:] = matrix.unit * np.bincount(index, matrix.values.astype(float), len(block))
    return CellMatrices(cells, blocks.reshape(len(matrices), len(cells), size, size))
