"""Turn the rows of a block between reduced functions and products of orbitals.

A pair's map is orthogonal, and block-diagonal in the order of *slots*, with a square for each two shells. Each
square is a small matrix product on whole rows. The columns of a block are turned as the rows of its transpose.
"""

from typing import Any, NamedTuple

from aiida_liberi.engine.overlaps.placed import Layouts, Pairs
from aiida_liberi.engine.quartets.reduced import Reduced
from aiida_liberi.engine.quartets.segment import BRA, KET
from aiida_liberi.engine.quartets.workspace import STRIP, stride_for
from aiida_liberi.engine.simd.compiled import inner
from aiida_liberi.engine.simd.matrices import IN_ORDER, move, product
from aiida_liberi.engine.simd.memory import address_of, doubles, integers


class PairMap(NamedTuple):
    """One pair's map: its counts of products, squares and numbers, and the addresses of its rows in `Placed`."""

    size: int
    squares: int
    length: int
    values: int
    sides: int
    depths: int
    slot_of_reduced: int
    slot_of_product: int
    product_of_slot: int


@inner
def pair_map(layouts: Layouts, pairs: Pairs, pair: int, mmax: int) -> PairMap:
    """The map of a pair, for its reduced functions with |M| ≤ mmax. Those that vanish count as mmax + 1."""
    kind, start = pairs.layout[pair], pairs.map_start[pair]
    return PairMap(
        layouts.size[kind],
        layouts.squares[kind],
        pairs.map_start[pair + 1] - start,
        address_of(pairs.maps) + start,
        address_of(layouts.sides[kind]),
        address_of(layouts.depths[kind]) + mmax * layouts.squares[kind],
        address_of(layouts.slot_of_reduced[kind]),
        address_of(layouts.slot_of_product[kind]),
        address_of(layouts.product_of_slot[kind]),
    )


@inner
def write_products(space: Any, block: Reduced, bra: PairMap, ket: PairMap, out: int) -> None:
    """Write a reduced block as doubles [bra product, ket product] at the address `out`. The block is destroyed."""
    (bras, kets), stride = block.shape, stride_for(ket.size)
    move(space.from_double, (1, ket.length), (space.map, 0, IN_ORDER), (ket.values, 0, IN_ORDER))
    for first in range(0, bras, STRIP):  # the ket is turned for a few of the bra's functions at a time
        count, strip = min(bras - first, STRIP), (space.strip, STRIP, ket.slot_of_reduced + block.first[KET])
        if block.outer == KET:
            move(space.copy, (kets, count), strip, (block.address + first, block.stride, IN_ORDER))
        else:
            move(
                space.transpose,
                (count, kets),
                strip,
                (block.address + first * block.stride, block.stride, IN_ORDER),
            )
        square, slot = space.map, 0
        for n in range(ket.squares):
            side, depth = integers(ket.sides)[n], integers(ket.depths)[n]
            turned, rows = (space.turned_strip + slot * STRIP, STRIP), (space.strip + slot * STRIP, STRIP)
            product(space.product, (side, count, depth), turned, (square, side), rows, False)
            square, slot = square + side * side, slot + side
        target = space.spare, stride, bra.slot_of_reduced + block.first[BRA] + first
        move(space.transpose, (ket.size, count), target, (space.turned_strip, STRIP, ket.slot_of_product))

    move(space.from_double, (1, bra.length), (space.map, 0, IN_ORDER), (bra.values, 0, IN_ORDER))
    square, slot = space.map, 0
    for n in range(bra.squares):
        side, depth = integers(bra.sides)[n], integers(bra.depths)[n]
        rows = space.spare + slot * stride, stride
        product(space.product, (side, ket.size, depth), (space.block, stride), (square, side), rows, False)
        target = out, ket.size, bra.product_of_slot + slot
        move(space.to_double, (side, ket.size), target, (space.block, stride, IN_ORDER))
        square, slot = square + side * side, slot + side


@inner
def reduce_rows(space: Any, by: PairMap, columns: int, stride: int, target: int, source: int) -> None:
    """Turn rows of products into rows of reduced functions. Both are in the order of slots."""
    values, transposed, start = doubles(by.values), doubles(space.staging), 0
    for n in range(by.squares):
        side = integers(by.sides)[n]
        for row in range(side):
            for column in range(side):
                transposed[start + column * side + row] = values[start + row * side + column]
        start += side * side
    move(space.from_double, (1, by.length), (space.map, 0, IN_ORDER), (space.staging, 0, IN_ORDER))
    square, slot = space.map, 0
    for n in range(by.squares):
        side, depth = integers(by.sides)[n], integers(by.depths)[n]
        turned, rows = (target + slot * stride, stride), (source + slot * stride, stride)
        product(space.product, (depth, columns, side), turned, (square, side), rows, False)
        square, slot = square + side * side, slot + side
