"""The same blocks on other links: moved to other cells, summed over the cells, or only some of them."""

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


def restricted(matrices: Blocks, kept: np.ndarray) -> Blocks:
    """The blocks of the links that a boolean mask keeps. If it keeps all, nothing is copied."""
    return matrices if kept.all() else matrices.on(matrices.pattern[kept])
