"""Turn a block between reduced functions and products of orbitals."""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.placed import Layouts, Pairs
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, combine, padded


class PairMap(NamedTuple):
    """One pair's block-diagonal map, read in one direction."""

    blocks: int
    sizes: IntArray
    source: IntArray
    target: IntArray
    to_products: bool


@compiled
def pair_map(layouts: Layouts, pairs: Pairs, pair: int, to_products: bool) -> PairMap:
    """The map from reduced functions to products, or its inverse."""
    kind = pairs.layout[pair]
    reduced = layouts.reduced_of[kind, : layouts.size[kind]]
    products = layouts.product_of[kind, : layouts.size[kind]]
    source, target = (reduced, products) if to_products else (products, reduced)
    return PairMap(
        address(pairs.maps) + pairs.map_start[pair], layouts.block_sizes[kind], source, target, to_products
    )


@compiled
def _mix_rows(by: PairMap, rows: FloatArray, mixed: FloatArray, width: int) -> None:
    blocks, start = by.blocks, 0
    for size in by.sizes:
        matrix = (blocks, size, 1) if by.to_products else (blocks, 1, size)
        source, target = address(rows) + start * width, address(mixed) + start * width
        combine(size, width // LANES, size, (target, width, LANES), matrix, (source, LANES, width))
        blocks, start = blocks + size * size, start + size


@compiled
def map_and_transpose(
    block: FloatArray, rows: PairMap, columns: PairMap, spare: FloatArray, out: FloatArray, stride: int
) -> None:
    """Map both indices of block[row, column], and write out[column × stride + row]. `spare` is two scratch rows."""
    one, two = spare[0], spare[1]
    height, width = len(rows.source), len(columns.source)
    wide, high = padded(width), padded(height)
    for slot in range(height):
        _copy(block[rows.source[slot] * width :], one[slot * wide :], width, wide)
    _mix_rows(rows, one, two, wide)
    for slot in range(width):
        line, column = one[slot * high : (slot + 1) * high], columns.source[slot]
        for row in range(height):
            line[np.uint64(rows.target[row])] = two[np.uint64(row * wide + column)]
        for row in range(height, high):
            line[row] = 0.0
    _mix_rows(columns, one, two, high)
    for slot in range(width):
        _copy(two[slot * high :], out[columns.target[slot] * stride :], height, stride)


@compiled
def _copy(source: FloatArray, target: FloatArray, count: int, length: int) -> None:
    for n in range(count):
        target[n] = source[n]
    for n in range(count, length):
        target[n] = 0.0
