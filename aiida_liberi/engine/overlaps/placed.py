"""Pair densities at their places in space, as flat arrays for compiled code."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.builder import PairDensity
from aiida_liberi.engine.overlaps.expansion import TAIL_STEPS, Expansion
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.special.harmonics import frame_along


class Layouts(NamedTuple):
    """The tables of each `Layout`, as rows padded with zeros."""

    size: IntArray
    mmax: IntArray
    row_start: IntArray
    reduced_start: IntArray
    block_sizes: IntArray
    reduced_of: IntArray
    product_of: IntArray


class Pairs(NamedTuple):
    """For each pair: its layout, its bond frame, the blocks of its map, and its first part."""

    layout: IntArray
    frame: FloatArray
    map_start: IntArray
    maps: FloatArray
    first_part: IntArray


class Parts(NamedTuple):
    """For each expansion: where it sits, and the figures from which a block's cut-offs are chosen."""

    center: FloatArray
    lmax: IntArray
    kmax: FloatArray
    norm: FloatArray
    charge: FloatArray
    radii: FloatArray
    moments: FloatArray


class Placed:
    """Densities whose first atoms are at `origins`, and whose second atoms lie along `bonds` from there."""

    def __init__(self, densities: Sequence[PairDensity], origins: FloatArray, bonds: FloatArray) -> None:
        self.densities = list(densities)
        self.expansions: list[Expansion] = [part for density in densities for part in density.parts]
        kinds = list(dict.fromkeys(density.layout for density in densities))
        frames = np.array([frame_along(*bond) for bond in bonds.astype(float)]).reshape(-1, 3, 3)
        maps = [
            np.concatenate(density.layout.blocks(frame), axis=None)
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


def _rows(rows: Sequence[Sequence[int] | IntArray]) -> IntArray:
    table = np.zeros((len(rows), max(map(len, rows), default=0)), np.int64)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def _layout_tables(kinds: list[Layout]) -> Layouts:
    return Layouts(
        size=np.array([kind.size for kind in kinds], dtype=np.int64),
        mmax=np.array([kind.mmax for kind in kinds], dtype=np.int64),
        row_start=_rows([kind.row_start for kind in kinds]),
        reduced_start=_rows([kind.reduced_start for kind in kinds]),
        block_sizes=_rows([[(2 * a + 1) * (2 * b + 1) for a, b in kind.shell_pairs] for kind in kinds]),
        reduced_of=_rows([kind.reduced_of for kind in kinds]),
        product_of=_rows([kind.product_of for kind in kinds]),
    )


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
