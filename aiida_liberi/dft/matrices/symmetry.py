"""How symmetry operations act on `Blocks` in the standard order, and which of them a Hamiltonian has.

An operation g moves each link to another one, and turns its block: (gM)[g link] = U M[link] Uᵀ.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.dft.matrices.symmetry_loops import Turns, average, largest_changes
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.symmetry.search import find_operations
from aiida_liberi.engine.system import System

# The codes' own grids break the symmetry of H by up to a few 1e-4 hartree. A magnetic or orbital order, or a field
# that matters, breaks it by far more. What is averaged away acts on a hybrid only through the change of D.
_BROKEN = 1e-3  # hartree
_MISFIT = 5e-4  # bohr: an atom that is moved so far changes H by about as little as the grids do
_ROUNDING = 1e-12  # of the elements of a turn, most of which are zero
_TESTED_LINKS = 200  # the largest links, on which each operation is tried besides each atom's own


class Symmetry:
    """A group of operations, ready to average matrices. It remembers the classes of each pattern's links."""

    def __init__(self, operations: Operations) -> None:
        self.operations = operations
        self._classes: WeakKeyDictionary[Pattern, IntArray] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[Operations]]:
        return Symmetry, (self.operations,)

    def __len__(self) -> int:
        return len(self.operations)

    @classmethod
    def none(cls, system: System) -> "Symmetry":
        """The identity alone."""
        return cls(Operations.identity(system))

    @classmethod
    def of(cls, system: System, hamiltonian: Blocks) -> "Symmetry":
        """The group of the operations that both the atoms and each spin's Hamiltonian have."""
        operations = find_operations(system)
        operations = operations[operations.defects <= _MISFIT]
        if len(operations) == 1:
            return cls(operations)
        return cls(_largest_group(operations[cls(operations)._changes(hamiltonian) < _BROKEN]))

    def keeping(self, kmesh: tuple[int, int, int]) -> "Symmetry":
        """The subgroup that takes a Γ-centred k mesh into itself."""
        kept = self.operations.keep_mesh(kmesh)
        return self if kept.all() else Symmetry(self.operations[kept])

    def images(self, pattern: Pattern, links: IntArray) -> IntArray:
        """The link to which each operation takes each of some links, as [link, operation], or `MISSING`."""
        operations = self.operations
        every = np.arange(len(operations))
        atoms = np.column_stack([pattern.first[links], pattern.second[links]])[:, None]
        cells = operations.moved_cells(every, atoms, pattern.cells[links, None])
        return pattern.find(
            operations.atoms[every, atoms[..., 0]], operations.atoms[every, atoms[..., 1]], cells
        )

    def classes(self, pattern: Pattern) -> IntArray:
        """The `images` of one link of each class of equivalent links. That link itself is in the first column."""
        if pattern not in self._classes:
            self._classes[pattern] = self.images(pattern, self._first_of_classes(pattern))
        return self._classes[pattern]

    def averaged(self, matrices: Blocks) -> Blocks:
        """The mean of gM over the group. A class of links that the pattern holds only in part is set to zero."""
        if len(self) == 1:
            return matrices
        pattern = matrices.pattern
        classes = self.classes(pattern)
        classes = classes[(classes != MISSING).all(axis=1)]
        mean = Blocks.zeros(pattern, len(matrices))
        average(classes, self._shapes(pattern), pattern.starts, self._turns, matrices.values, mean.values)
        return mean

    def _first_of_classes(self, pattern: Pattern) -> IntArray:
        """The links that no operation takes to an earlier one."""
        operations = self.operations
        # Most operations of a large cell move the first atom on, which settles the matter at once.
        links = np.flatnonzero(operations.atoms.min(axis=0)[pattern.first] == pattern.first)
        for g in range(1, len(operations)):
            tried = links[operations.atoms[g, pattern.first[links]] == pattern.first[links]]
            if len(tried):
                atoms = np.column_stack([pattern.first[tried], pattern.second[tried]])
                cells = operations.moved_cells(g, atoms, pattern.cells[tried])
                images = pattern.find(atoms[:, 0], operations.atoms[g, atoms[:, 1]], cells)
                links = np.setdiff1d(links, tried[(images < tried) & (images != MISSING)], assume_unique=True)
        return links

    def _changes(self, matrices: Blocks) -> FloatArray:
        """The largest element of gM - M for each operation, on each atom's own link and on the largest others."""
        pattern = matrices.pattern
        own = np.flatnonzero(pattern.on_site)
        largest = np.argsort(-matrices.largest(), kind="stable")[: len(own) + _TESTED_LINKS]
        images = self.images(pattern, np.union1d(own, largest))
        return largest_changes(images, self._shapes(pattern), pattern.starts, self._turns, matrices.values)

    def _shapes(self, pattern: Pattern) -> IntArray:
        """For each link, the species of its two atoms and then their numbers of functions."""
        atoms = np.column_stack([pattern.first, pattern.second])
        return np.hstack([self.operations.system.kinds[atoms], pattern.sizes[atoms]])

    @cached_property
    def _turns(self) -> Turns:
        """U of each operation and species. A large cell has many operations with each rotation."""
        rotations = self.operations.rotations.round(6).reshape(-1, 9) + 0.0
        _, distinct, same = np.unique(rotations, axis=0, return_index=True, return_inverse=True)
        turns = np.array([self.operations.on_orbitals(g) for g in distinct])
        turns[np.abs(turns) < _ROUNDING] = 0
        return Turns.of(turns, same.ravel())


def _largest_group(operations: Operations) -> Operations:
    """A group within some operations: all of them, unless a few were dropped at the edge of a limit."""
    members = np.zeros(1, np.int64)
    generators: list[int] = []
    for g in range(1, len(operations)):
        if g not in members and (larger := operations.generated([*generators, g])) is not None:
            members = larger
            generators.append(g)
    return operations[members]
