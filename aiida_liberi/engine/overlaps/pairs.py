"""The overlapping pairs of atoms in a system, each counted once."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within, is_forward, lattice_vectors
from aiida_liberi.engine.system import System

PairKey = tuple[str, str, float]  # two species and their distance: all that an expansion depends on


@dataclass(frozen=True, eq=False)
class PairList:
    """Pairs of an atom in the home cell and an atom in `cells`. `atoms` is (pairs, 2), `cells` is (pairs, 3)."""

    system: System
    atoms: IntArray
    cells: IntArray

    @classmethod
    def within(cls, system: System, radii: Mapping[str, float]) -> "PairList":
        """The pairs that are closer than the sum of their `radii`, which are in bohr.

        The atom of the earlier species comes first, so that C-H and H-C at one distance share an expansion.
        """
        reach = np.array([radii[symbol] for symbol in system.symbols])
        rank = system.kinds * len(reach) + np.arange(len(reach))
        lattice, rows = lattice_vectors(system), []
        for atom, position in enumerate(system.positions):
            others, cells = images_within(system.positions - position, reach + reach[atom], lattice)
            once = (rank[others] > rank[atom]) | ((others == atom) & is_forward(cells))
            rows.append(np.column_stack([np.full(len(others), atom), others, cells])[once])
        table = np.concatenate(rows)
        return cls(system, table[:, :2], table[:, 2:])

    def __len__(self) -> int:
        return len(self.atoms)

    def __getitem__(self, chosen: np.ndarray | slice) -> "PairList":
        return PairList(self.system, self.atoms[chosen], self.cells[chosen])

    @property
    def origins(self) -> FloatArray:
        """The position of each pair's first atom."""
        return self.system.positions[self.atoms[:, 0]]

    @property
    def bonds(self) -> FloatArray:
        """The vector from the first atom to the second."""
        return (
            self.system.positions[self.atoms[:, 1]] + self.cells @ lattice_vectors(self.system) - self.origins
        )

    @property
    def shapes(self) -> IntArray:
        """The number of functions on each of the two atoms."""
        return np.diff(self.system.offsets)[self.atoms]

    @property
    def on_site(self) -> np.ndarray:
        """Whether a pair is an atom with itself, and so is its own mirror image."""
        return (self.atoms[:, 0] == self.atoms[:, 1]) & ~self.cells.any(axis=1)

    def keys(self) -> list[PairKey]:
        """What each pair's expansion depends on. Distances that differ only by rounding share a key."""
        symbols, distances = self.system.symbols, np.linalg.norm(self.bonds, axis=1).round(12).tolist()
        return [(symbols[i], symbols[j], d) for (i, j), d in zip(self.atoms, distances, strict=True)]
