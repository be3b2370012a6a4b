"""The compiled loops that move matrices between their blocks and a bra's dense panels.

A panel's rows and columns are each (an atom's place in a list, a function's number on that atom). Its element
[row, column] is that of the block from the column's atom to the row's.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.simd.compiled import compiled


class Places(NamedTuple):
    """Where a panel's elements lie in blocks.

    `starts[row atom, column atom]` is where their block starts, or negative if the pattern has none. `row_sizes` has
    the number of functions on each row's atom.
    """

    starts: IntArray
    row_atoms: IntArray
    row_functions: IntArray
    row_sizes: IntArray
    column_atoms: IntArray
    column_functions: IntArray


@compiled
def find_links(
    codes: IntArray, rows: IntArray, atoms: IntArray, shifts: IntArray, wanted: IntArray
) -> IntArray:
    """links[a, b] from `atoms[a]` in the cell with the code `shifts[a]`, to the image with the code `wanted[b]`.

    `codes` and `rows` are those of the pattern. The codes rise within each of its rows, and so do those wanted.
    """
    links = np.full((len(atoms), len(wanted)), -1)
    for a in range(len(atoms)):
        link = rows[atoms[a]]
        stop = rows[atoms[a] + 1]
        for b in range(len(wanted)):
            while link < stop and codes[link] < wanted[b] - shifts[a]:
                link += 1
            if link < stop and codes[link] == wanted[b] - shifts[a]:
                links[a, b] = link
    return links


@compiled
def take_panel(values: FloatArray, places: Places) -> np.ndarray:
    """The panel [row, column] of one matrix."""
    panel = np.zeros((len(places.row_atoms), len(places.column_atoms)), np.float32)
    for row in range(len(panel)):
        starts = places.starts[places.row_atoms[row]]
        for column in range(panel.shape[1]):
            start = starts[places.column_atoms[column]]
            if start >= 0:
                within = places.column_functions[column] * places.row_sizes[row] + places.row_functions[row]
                panel[row, column] = values[start + within]
    return panel


@compiled
def add_panel(panel: np.ndarray, places: Places, values: FloatArray) -> None:
    """Add a panel to the blocks of one matrix: the reverse of `take_panel`."""
    for row in range(len(panel)):
        starts = places.starts[places.row_atoms[row]]
        for column in range(panel.shape[1]):
            start = starts[places.column_atoms[column]]
            if start >= 0:
                within = places.column_functions[column] * places.row_sizes[row] + places.row_functions[row]
                values[start + within] += panel[row, column]
