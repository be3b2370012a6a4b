"""Moving blocks to other cells, as when atoms are moved by lattice vectors or images are summed."""

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.common.arrays import IntArray


def in_cells(matrices: Blocks, cells: IntArray) -> Blocks:
    """The matrices with each link's second atom in the cell `cells[link]`. Blocks that meet add up."""
    old = matrices.pattern
    pattern = Pattern.of(old.sizes, old.first, old.second, cells)
    moved = Blocks.zeros(pattern, len(matrices))
    moved.add_moved(matrices, pattern.find(old.first, old.second, cells), np.ones(len(old)))
    return moved


def folded(matrices: Blocks) -> Blocks:
    """Σ_T M(T), as blocks of the home cell."""
    return in_cells(matrices, np.zeros_like(matrices.pattern.cells))
