"""Sparse matrices become blocks, whatever the order of their parts and the sizes of the atoms."""

import numpy as np
import pytest

from aiida_liberi.formats.runs.sparse import Elements, ListedBlocks, blocks_of_elements, blocks_of_list

SIZES = np.array([1, 3, 2])
CELLS = np.array([[-1, 0, 2], [0, 0, 0], [1, 0, 0]])


def test_elements_in_any_order_add_up():
    random = np.random.default_rng(0)
    expected = np.zeros((2, 3, 6, 6))
    parts = []
    for matrix, unit in zip(expected, (1.0, 0.5), strict=True):
        places = tuple(random.integers(count, size=60) for count in matrix.shape)
        values = random.normal(size=60).astype(">f4")
        np.add.at(matrix, places, unit * values)
        parts.append(Elements(CELLS, *places, [values], [unit]))
    assert blocks_of_elements("file", SIZES, parts).dense()[1] == pytest.approx(expected)


def test_a_repeated_link_adds_up_and_one_of_zeros_is_dropped():
    values = np.array([1.0, 2, 0, 0, 0, 10, 20])
    listed = ListedBlocks(np.array([2, 0, 2]), np.array([0, 1, 0]), CELLS[[2, 1, 2]], [values])
    blocks = blocks_of_list("file", SIZES, listed)
    assert blocks.pattern.cells.tolist() == [[1, 0, 0]]
    assert blocks.block(0).tolist() == [[[11], [22]]]
