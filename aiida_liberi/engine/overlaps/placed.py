"""Pair densities at their places in space, as flat arrays for compiled code."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.expansion import TAIL_STEPS, Expansion, PairDensity
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.special.harmonics import frame_along


class Layouts(NamedTuple):
    """The tables of each distinct `Layout`, as rows padded with zeros.

    The map from reduced functions to products has a square for each two shells: `squares` counts them, and `sides`
    has their sizes. A *slot* is a row of those squares. Within a square the reduced functions are sorted by |M|,
    and `depths[layout]` is [mmax, square] → how many have |M| ≤ mmax. Those that vanish count as the highest + 1.
    """

    size: IntArray
    mmax: IntArray
    squares: IntArray
    row_start: IntArray
    reduced_start: IntArray
    sides: IntArray
    depths: IntArray
    slot_of_reduced: IntArray
    slot_of_product: IntArray
    product_of_slot: IntArray


class Pairs(NamedTuple):
    """For each pair: its row in `Layouts`, its bond frame, where its map starts in `maps`, and its first part.

    A map is its squares [reduced function, product], flat and one after another.
    """

    layout: IntArray
    frame: FloatArray
    map_start: IntArray
    maps: FloatArray
    first_part: IntArray


class Parts(NamedTuple):
    """For each part, which is one `Expansion` of a pair: its centre, and what a block's cut-offs are chosen from.

    `charge` and `radii` are its `extent`, and `moments[part, L]` is the largest multipole moment of a row.
    """

    center: FloatArray
    lmax: IntArray
    kmax: FloatArray
    norm: FloatArray
    charge: FloatArray
    radii: FloatArray
    moments: FloatArray


class Placed:
    """Pair densities whose first atoms are at `origins`, and whose second atoms lie along `bonds` from there.

    `expansions` lists the parts of all the pairs, in the order of `parts`. `sizes` counts each pair's products.
    """

    def __init__(self, densities: Sequence[PairDensity], origins: FloatArray, bonds: FloatArray) -> None:
        self.densities = list(densities)
        self.expansions: list[Expansion] = [part for density in densities for part in density.parts]
        kinds = list(dict.fromkeys(density.layout for density in densities))
        frames = np.array([frame_along(*bond) for bond in bonds.astype(float)]).reshape(-1, 3, 3)
        maps = [
            np.concatenate(density.layout.blocks(frame), axis=None)[_tables_of(density.layout)[1]]
            for density, frame in zip(densities, frames, strict=True)
        ]
        counts = [len(density.parts) for density in densities]
        self.layouts = _layout_tables(kinds)
        self.pairs = Pairs(
            layout=np.array([kinds.index(density.layout) for density in densities], dtype=np.int64),
            frame=frames,
            map_start=np.cumsum([0, *map(len, maps)]),
            maps=np.concatenate([np.empty(0), *maps]),
            first_part=np.cumsum([0, *counts]),
        )
        owner = np.repeat(np.arange(len(counts)), counts)
        along = np.array([part.center for part in self.expansions])
        self.parts = _part_tables(self.expansions, origins[owner] + along[:, None] * frames[owner, :, 2])
        self.sizes: IntArray = self.layouts.size[self.pairs.layout]

    def __len__(self) -> int:
        return len(self.densities)


def _rows(rows: Sequence[IntArray]) -> IntArray:
    """Rows of different lengths as one table, padded with zeros."""
    table = np.zeros((len(rows), max(map(len, rows), default=0)), np.int64)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


@cache
def _tables_of(layout: Layout) -> tuple[dict[str, IntArray], IntArray]:
    """A layout's rows of `Layouts`, and where each number of a map is found in its flattened `Layout.blocks`."""
    sides = np.array([(2 * a + 1) * (2 * b + 1) for a, b in layout.shell_pairs])
    firsts, square_of = np.cumsum(sides) - sides, np.repeat(np.arange(len(sides)), sides)
    m = np.abs(np.searchsorted(layout.reduced_start, layout.reduced_of, side="right") - 1 - layout.mmax)
    order = np.lexsort((m, square_of))
    entries = [
        start + np.add.outer(order[first : first + side] - first, side * np.arange(side))
        for start, first, side in zip(np.cumsum(sides**2) - sides**2, firsts, sides, strict=True)
    ]
    rows = {
        "row_start": layout.row_start,
        "reduced_start": layout.reduced_start,
        "sides": sides,
        "depths": np.add.reduceat(
            m <= np.arange(layout.mmax + 2)[:, None], firsts, axis=1, dtype=np.int64
        ).ravel(),
        "slot_of_reduced": np.argsort(layout.reduced_of[order]),
        "slot_of_product": np.argsort(layout.product_of),
        "product_of_slot": layout.product_of,
    }
    return rows, np.concatenate(entries, axis=None)


@cache
def map_entries(layout: Layout) -> tuple[IntArray, IntArray]:
    """The product and the reduced function of each number in a pair's map."""
    rows = _tables_of(layout)[0]
    firsts = np.cumsum(rows["sides"]) - rows["sides"]
    squares = [
        first + np.indices((side, side)).reshape(2, -1)
        for first, side in zip(firsts, rows["sides"], strict=True)
    ]
    reduced, products = np.hstack(squares)
    return layout.product_of[products], np.argsort(rows["slot_of_reduced"])[reduced]


def _layout_tables(kinds: list[Layout]) -> Layouts:
    counts = np.array([(kind.size, kind.mmax, len(kind.shell_pairs)) for kind in kinds], np.int64).reshape(
        -1, 3
    )
    rows = (_rows([_tables_of(kind)[0][name] for kind in kinds]) for name in Layouts._fields[3:])
    return Layouts(*counts.T.copy(), *rows)


def _part_tables(parts: list[Expansion], centers: FloatArray) -> Parts:
    moments = np.zeros((len(parts), MAX_L + 1))
    for row, part in zip(moments, parts, strict=True):
        row[: part.lmax + 1] = np.abs(part.moments).max(axis=1)
    return Parts(
        center=centers,
        lmax=np.array([part.lmax for part in parts], dtype=np.int64),
        kmax=np.array([part.kmax for part in parts], dtype=float),
        norm=np.array([part.norm for part in parts], dtype=float),
        charge=np.array([part.extent[0] for part in parts], dtype=float),
        radii=np.array([part.extent[1] for part in parts], dtype=float).reshape(-1, TAIL_STEPS),
        moments=moments,
    )
