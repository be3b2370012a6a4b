"""From the codes' sparse matrices, by elements or by pairs of atoms, to `Blocks` in the code's own order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.matrices import block_loops
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.relinking import restricted
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.machine.capacity import require_memory

RYDBERG = 0.5  # in hartree
MAX_TRANSLATION = 1000  # lattice vectors
_MAX_ELEMENT = 1e8
_COPIES = 5  # of the blocks, at the peak of making a `Run` of them and checking it


@dataclass(frozen=True, eq=False)
class Elements:
    """Sparse matrices with the same places: M(cells[images[e]])[rows[e], columns[e]] = unit × values[e].

    `values` and `units` have an entry for each matrix. Repeated places add up.
    """

    cells: IntArray
    images: IntArray
    rows: IntArray
    columns: IntArray
    values: Sequence[np.ndarray]
    units: Sequence[float]


@dataclass(frozen=True, eq=False)
class ListedBlocks:
    """Matrices as a block for each of some links, which come in any order. Repeated links add up.

    Each entry of `values` is a matrix: its blocks one after another, row by row.
    """

    first: IntArray
    second: IntArray
    cells: IntArray
    values: Sequence[np.ndarray]


def blocks_of_list(name: str, sizes: IntArray, listed: ListedBlocks) -> Blocks:
    """The matrices of the file `name`, for atoms with `sizes` functions. Links with only zeros are left out."""
    pattern = Pattern.of(sizes, listed.first, listed.second, listed.cells)
    targets = pattern.find(listed.first, listed.second, listed.cells)
    starts = np.concatenate([[0], np.cumsum(sizes[listed.first] * sizes[listed.second])])
    blocks = _zeros(name, pattern, len(listed.values))
    for out, values in zip(blocks.values, listed.values, strict=True):
        block_loops.add_blocks(
            starts, _sound(name, values)[None], targets, np.ones(len(targets)), pattern.starts, out[None]
        )
    return _without_zeros(blocks)


def blocks_of_elements(name: str, sizes: IntArray, parts: Sequence[Elements]) -> Blocks:
    """The matrices of all the parts, one after the other, as `blocks_of_list` gives them."""
    stretches = [_Stretches.of(sizes, part) for part in parts]
    pattern = Pattern.of(
        sizes,
        np.concatenate([own.first for own in stretches]),
        np.concatenate([own.second for own in stretches]),
        np.concatenate([own.cells for own in stretches]),
    )
    blocks = _zeros(name, pattern, sum(len(part.values) for part in parts))
    outputs = iter(blocks.values)
    for part, own in zip(parts, stretches, strict=True):
        places = own.column_zero(pattern) + part.columns
        for values, unit in zip(part.values, part.units, strict=True):
            next(outputs)[:] = unit * np.bincount(places, _sound(name, values), pattern.elements)
    return _without_zeros(blocks)


@dataclass(frozen=True, eq=False)
class _Stretches:
    """The stretches of successive elements that share a row and a link. They are far fewer than the elements."""

    first: IntArray
    second: IntArray
    cells: IntArray
    rows: IntArray
    lengths: IntArray

    @classmethod
    def of(cls, sizes: IntArray, elements: Elements) -> "_Stretches":
        owners = np.repeat(np.arange(len(sizes)), sizes)
        second = owners[elements.columns]
        new = np.zeros(len(second), bool)
        new[:1] = True
        for index in (elements.rows, second, elements.images):
            new[1:] |= index[1:] != index[:-1]
        heads = np.flatnonzero(new)
        rows = elements.rows[heads]
        lengths = np.diff(heads, append=len(second))
        return cls(owners[rows], second[heads], elements.cells[elements.images[heads]], rows, lengths)

    def column_zero(self, pattern: Pattern) -> IntArray:
        """For each element, its place among the pattern's values less its column in the whole matrix."""
        blocks = pattern.starts[pattern.find(self.first, self.second, self.cells)]
        rows = (self.rows - pattern.offsets[self.first]) * pattern.sizes[self.second]
        return np.repeat(blocks + rows - pattern.offsets[self.second], self.lengths)


def _zeros(name: str, pattern: Pattern, count: int) -> Blocks:
    require_memory(
        8.0 * _COPIES * count * pattern.elements,
        f"{name}, with {pattern.functions:,} functions and {len(pattern):,} pairs of atoms,",
        "use a machine with more memory, or a smaller cell",
    )
    return Blocks.zeros(pattern, count)


def _sound(name: str, values: np.ndarray) -> FloatArray:
    """A file's numbers as an ordinary array, whatever their precision and byte order."""
    with np.errstate(invalid="ignore"):
        numbers = np.require(values, float, ["C", "A", "W"])
        sound = numbers.min(initial=0) > -_MAX_ELEMENT and numbers.max(initial=0) < _MAX_ELEMENT
    if not sound:
        raise InputError(f"{name}: the file is damaged: a matrix element is not finite, or absurdly large")
    return numbers


def _without_zeros(blocks: Blocks) -> Blocks:
    return restricted(blocks, blocks.largest() > 0)
