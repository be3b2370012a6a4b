"""Which blocks a matrix holds.

A *link* joins an atom of the home cell to an atom of some lattice cell T. It stands for the block
M(T)[i, j] = ⟨i on the first atom| M |j on the second atom⟩. A molecule has the one cell T = 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.system import System

MISSING = -1  # what `Pattern.find` gives for a link that is not there

_TIE = 1e-3  # bohr: links whose lengths differ by less than this may be images of each other


@dataclass(frozen=True, eq=False)
class Pattern:
    """Distinct links, sorted by their first atom, their second atom and then their cell. Make one with `of`.

    Attributes
    ----------
    sizes
        The number of functions on each atom.
    first, second, cells
        The two atoms of each link, and the cell of the second as (links, 3).
    """

    sizes: IntArray
    first: IntArray
    second: IntArray
    cells: IntArray

    @classmethod
    def of(cls, sizes: IntArray, first: IntArray, second: IntArray, cells: IntArray) -> "Pattern":
        """The pattern of some links, which may come in any order and more than once."""
        sizes, first, second, cells = (np.asarray(each, np.int64) for each in (sizes, first, second, cells))
        cells = cells.reshape(-1, 3)
        keys = _keys(len(sizes), np.abs(cells).max(axis=0, initial=0), first, second, cells)
        kept = np.unique(keys, return_index=True)[1]
        return cls(sizes, first[kept], second[kept], cells[kept])

    @classmethod
    def within(cls, system: System, radii: FloatArray | float) -> "Pattern":
        """The links whose atoms are at most the sum of their `radii` apart, in bohr. Give one for each, or for all."""
        radii = np.broadcast_to(radii, len(system.symbols))
        lattice = lattice_vectors(system)
        found = [
            images_within(system.positions - position, radii + radius + _TIE, lattice)
            for position, radius in zip(system.positions, radii, strict=True)
        ]
        seconds, cells = zip(*found, strict=True)
        first = np.repeat(np.arange(len(radii)), [len(second) for second in seconds])
        return cls.of(np.diff(system.offsets), first, np.concatenate(seconds), np.vstack(cells))

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: np.ndarray) -> "Pattern":
        """The links that a boolean mask chooses."""
        return Pattern(self.sizes, self.first[chosen], self.second[chosen], self.cells[chosen])

    @cached_property
    def offsets(self) -> IntArray:
        """The number of each atom's first function, and then the number of all functions."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def starts(self) -> IntArray:
        """Where each link's block starts when the blocks follow each other row by row, and then the total."""
        return np.concatenate([[0], np.cumsum(self.sizes[self.first] * self.sizes[self.second])])

    @cached_property
    def rows(self) -> IntArray:
        """The links of the first atom a are those from `rows[a]` to before `rows[a + 1]`."""
        return np.searchsorted(self.first, np.arange(len(self.sizes) + 1))

    @property
    def functions(self) -> int:
        """The number of functions in one cell."""
        return int(self.offsets[-1])

    @property
    def elements(self) -> int:
        """The number of elements in all blocks."""
        return int(self.starts[-1])

    @property
    def on_site(self) -> np.ndarray:
        """Whether each link joins an atom to itself, and not to an image."""
        return np.asarray((self.first == self.second) & ~self.cells.any(axis=1))

    def bonds(self, system: System) -> FloatArray:
        """The vector from each link's first atom to its second, in bohr."""
        return (
            system.positions[self.second]
            - system.positions[self.first]
            + self.cells @ lattice_vectors(system)
        )

    def find(self, first: IntArray, second: IntArray, cells: IntArray) -> IntArray:
        """The number of each of some links, or `MISSING`. The arguments broadcast, `cells` with a last axis of 3."""
        extent, own = self._sorted_keys
        keys = _keys(len(self.sizes), extent, first, second, cells)
        if not len(own):
            return np.full(keys.shape, MISSING)
        places = np.minimum(np.searchsorted(own, keys), len(own) - 1)
        found = (own[places] == keys) & (np.abs(cells) <= extent).all(axis=-1)
        return np.where(found, places, MISSING)

    def reversed(self) -> "Pattern":
        """Each link seen from its second atom."""
        return Pattern.of(self.sizes, self.second, self.first, -self.cells)

    def union(self, *others: "Pattern") -> "Pattern":
        """The links that are in any of the patterns. It is this one itself if the others add none."""
        others = tuple(other for other in others if other is not self)
        if all((self.find(other.first, other.second, other.cells) != MISSING).all() for other in others):
            return self
        columns = zip(*((each.first, each.second, each.cells) for each in (self, *others)), strict=True)
        return Pattern.of(self.sizes, *map(np.concatenate, columns))

    @cached_property
    def _sorted_keys(self) -> tuple[IntArray, IntArray]:
        extent = np.abs(self.cells).max(axis=0, initial=0)
        return extent, _keys(len(self.sizes), extent, self.first, self.second, self.cells)


def _keys(atoms: int, extent: IntArray, first: IntArray, second: IntArray, cells: IntArray) -> IntArray:
    """A whole number for each link, which rises in the order of a pattern if no cell lies beyond the `extent`."""
    keys = np.asarray(first * atoms + second)
    for axis in range(3):
        keys = keys * (2 * extent[axis] + 1) + cells[..., axis] + extent[axis]
    return keys
