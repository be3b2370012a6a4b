"""The compiled loops over the links of `Blocks`. Values are (matrices, elements), and nothing checks bounds."""

import math
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.simd.compiled import compiled, inner


class Layout(NamedTuple):
    """The like-named arrays of a `Pattern`."""

    first: IntArray
    second: IntArray
    offsets: IntArray
    starts: IntArray


@inner
def _corner_and_shape(layout: Layout, link: int) -> tuple[int, int, int, int]:
    """The first row and the first column of a link's block in a dense matrix, and its rows and columns."""
    top = layout.offsets[layout.first[link]]
    left = layout.offsets[layout.second[link]]
    return (
        top,
        left,
        layout.offsets[layout.first[link] + 1] - top,
        layout.offsets[layout.second[link] + 1] - left,
    )


@inner
def _end_of_pair(layout: Layout, link: int) -> int:
    """The first later link that joins other atoms than this one."""
    stop = link + 1
    while (
        stop < len(layout.first)
        and layout.first[stop] == layout.first[link]
        and layout.second[stop] == layout.second[link]
    ):
        stop += 1
    return stop


@compiled
def add_blocks(
    starts: IntArray,
    values: FloatArray,
    targets: IntArray,
    factors: FloatArray,
    target_starts: IntArray,
    out: FloatArray,
) -> None:
    """Add each block, times its factor, to the link `targets[link]` of `out`, unless that is negative."""
    for matrix in range(len(values)):
        for link in range(len(targets)):
            if targets[link] >= 0:
                source = values[matrix, starts[link] : starts[link + 1]]
                target = out[matrix, target_starts[targets[link]] :]
                for n in range(len(source)):
                    target[n] += factors[link] * source[n]


@compiled
def transpose(layout: Layout, values: FloatArray, target_starts: IntArray, out: FloatArray) -> None:
    """Write the transpose of each block at its place `target_starts[link]` in `out`."""
    for matrix in range(len(values)):
        for link in range(len(layout.first)):
            _, _, rows, columns = _corner_and_shape(layout, link)
            source = values[matrix, layout.starts[link] :]
            target = out[matrix, target_starts[link] :]
            for i in range(rows):
                for j in range(columns):
                    target[j * rows + i] = source[i * columns + j]


@compiled
def reorder(layout: Layout, values: FloatArray, order: IntArray, signs: FloatArray, out: FloatArray) -> None:
    """out[i, j] = signs[i] signs[j] values[order[i], order[j]], where `order` keeps each function on its atom."""
    for matrix in range(len(values)):
        for link in range(len(layout.first)):
            top, left, rows, columns = _corner_and_shape(layout, link)
            source = values[matrix, layout.starts[link] :]
            target = out[matrix, layout.starts[link] :]
            for i in range(rows):
                row = (order[top + i] - top) * columns - left
                for j in range(columns):
                    target[i * columns + j] = signs[top + i] * signs[left + j] * source[row + order[left + j]]


@compiled
def largest(starts: IntArray, values: FloatArray) -> FloatArray:
    """The largest magnitude in each block."""
    out = np.zeros(len(starts) - 1)
    for matrix in range(len(values)):
        for link in range(len(out)):
            for value in values[matrix, starts[link] : starts[link + 1]]:
                out[link] = max(out[link], abs(value))
    return out


@compiled
def take_dense(layout: Layout, dense: FloatArray, places: IntArray, out: FloatArray) -> None:
    """Copy each block from `dense[matrix, places[link]]`."""
    for matrix in range(len(out)):
        for link in range(len(places)):
            top, left, rows, columns = _corner_and_shape(layout, link)
            target = out[matrix, layout.starts[link] :]
            for i in range(rows):
                for j in range(columns):
                    target[i * columns + j] = dense[matrix, places[link], top + i, left + j]


@compiled
def add_to_dense(layout: Layout, values: FloatArray, places: IntArray, dense: FloatArray) -> None:
    """Add each block to `dense[matrix, places[link]]`."""
    for matrix in range(len(values)):
        for link in range(len(places)):
            top, left, rows, columns = _corner_and_shape(layout, link)
            source = values[matrix, layout.starts[link] :]
            for i in range(rows):
                for j in range(columns):
                    dense[matrix, places[link], top + i, left + j] += source[i * columns + j]


@compiled
def phases(points: FloatArray, cells: IntArray) -> tuple[FloatArray, FloatArray]:
    """The cosine and the sine of 2π k·T, as [point, link]. Each axis has few factors, which are tabulated."""
    extent = np.abs(cells).max() if len(cells) else 0
    factors = np.empty((3, 2 * extent + 1), np.complex128)
    cosines = np.empty((len(points), len(cells)))
    sines = np.empty_like(cosines)
    for point in range(len(points)):
        for axis in range(3):
            for n in range(2 * extent + 1):
                angle = 2 * math.pi * points[point, axis] * (n - extent)
                factors[axis, n] = complex(math.cos(angle), math.sin(angle))
        for link in range(len(cells)):
            phase = factors[0, cells[link, 0] + extent]
            phase *= factors[1, cells[link, 1] + extent] * factors[2, cells[link, 2] + extent]
            cosines[point, link] = phase.real
            sines[point, link] = phase.imag
    return cosines, sines


@compiled
def weighted_sums(layout: Layout, values: FloatArray, weights: FloatArray, out: FloatArray) -> None:
    """out[matrix, point] = the dense sum of the blocks, each times `weights[point, link]`.

    The links of two atoms follow each other, so their sum is one product of matrices.
    """
    link = 0
    while link < len(layout.first):
        stop = _end_of_pair(layout, link)
        top, left, rows, columns = _corner_and_shape(layout, link)
        own = np.ascontiguousarray(weights[:, link:stop])
        for matrix in range(len(values)):
            blocks = values[matrix, layout.starts[link] : layout.starts[stop]]
            sums = own @ blocks.reshape(stop - link, rows * columns)
            for point in range(len(weights)):
                for i in range(rows):
                    for j in range(columns):
                        out[matrix, point, top + i, left + j] = sums[point, i * columns + j]
        link = stop


@compiled
def add_weighted(layout: Layout, dense: FloatArray, weights: FloatArray, out: FloatArray) -> None:
    """Add Σ_point weights[point, link] dense[matrix, point] to each block: the reverse of `weighted_sums`."""
    link = 0
    while link < len(layout.first):
        stop = _end_of_pair(layout, link)
        top, left, rows, columns = _corner_and_shape(layout, link)
        own = np.ascontiguousarray(weights[:, link:stop].T)
        blocks = np.empty((len(weights), rows * columns))
        for matrix in range(len(out)):
            for point in range(len(weights)):
                for i in range(rows):
                    for j in range(columns):
                        blocks[point, i * columns + j] = dense[matrix, point, top + i, left + j]
            sums = (own @ blocks).ravel()
            target = out[matrix, layout.starts[link] :]
            for n in range(len(sums)):
                target[n] += sums[n]
        link = stop
