"""Blocks against the same sums on dense matrices."""

import numpy as np
import pytest

from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from tests.blocks import summed

SIZES = np.array([2, 1, 3])
CELLS = np.array([[0, 0, 0], [1, 0, -1], [-1, 1, 0], [0, 0, 1]])


def dense_with_holes(seed):
    random = np.random.default_rng(seed)
    used = (random.random((len(CELLS), 3, 3)) < 0.6).repeat(SIZES, axis=1).repeat(SIZES, axis=2)
    return random.normal(size=(2, len(CELLS), 6, 6)) * used


def bloch(dense, k, cells=CELLS):
    return np.einsum("kt,mtij->mkij", np.exp(2j * np.pi * np.atleast_2d(k) @ cells.T), dense)


K = np.array([[0.1, -0.3, 0.27], [0.5, 0, 0.25]])


def test_bloch_sums_are_those_of_the_dense_matrices_and_real_where_k_is_its_own_opposite():
    dense = dense_with_holes(0)
    blocks = Blocks.of_dense(SIZES, CELLS, dense)
    assert blocks.pattern.elements < dense[0].size
    assert blocks.at(K) == pytest.approx(bloch(dense, K))
    real = blocks.at(np.array([0.5, 0, -0.5]))
    assert real.dtype == float
    assert real == pytest.approx(bloch(dense, [0.5, 0, -0.5])[:, 0])
    cells, again = blocks.dense()
    assert bloch(again, K, cells) == pytest.approx(bloch(dense, K))


def test_sums_transposes_and_traces_are_those_of_the_dense_matrices():
    one, two = dense_with_holes(1), dense_with_holes(2)
    first, second = (Blocks.of_dense(SIZES, CELLS, each) for each in (one, two))
    assert summed(first, second.scaled(3)).at(K) == pytest.approx(bloch(one + 3 * two, K))
    assert first.transposed().at(K) == pytest.approx(bloch(one, K).conj().swapaxes(-1, -2))
    assert first.traces(second) == pytest.approx((one * two).sum(axis=(1, 2, 3)))
    assert first.largest().max() == np.abs(one).max()


def test_functions_are_reordered_within_their_atoms():
    dense, order, signs = dense_with_holes(3), np.array([1, 0, 2, 5, 3, 4]), np.array([1.0, -1, 1, 1, -1, -1])
    expected = dense[..., order[:, None], order] * np.outer(signs, signs)
    assert Blocks.of_dense(SIZES, CELLS, dense).reordered(order, signs).at(K) == pytest.approx(
        bloch(expected, K)
    )


def test_a_mesh_that_tells_the_cells_apart_gives_the_blocks_back():
    dense, points = dense_with_holes(4), mesh_points((3, 3, 3))
    blocks = Blocks.of_dense(SIZES, CELLS, dense)
    again = Blocks.zeros(blocks.pattern, 2)
    again.add_from_k(points, bloch(dense, points) / len(points))
    assert again.values == pytest.approx(blocks.values)


def test_a_link_beyond_the_patterns_cells_is_not_mistaken_for_another():
    pattern = Pattern.of(SIZES, [0, 0, 0], [1, 1, 1], [[0, 1, -1], [0, 0, 1], [0, 1, -1]])
    assert len(pattern) == 2
    assert pattern.find(0, 1, np.array([[0, 0, 1], [0, 0, 2], [0, 1, -1]])).tolist() == [0, MISSING, 1]
