"""How operations act on matrices M[piece, cell, i, j], such as the pieces of a `Density`.

A *link* is the block of such a matrix between an atom of the home cell and an atom of some cell. An operation
moves each link to another one, and turns it: (gM)[g link] = U M[link] Uᵀ.
"""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.symmetry.group import Operations


class MatrixAction:
    """Operations that keep a k mesh, acting on matrices. Links are numbered by (cell, atom, atom)."""

    def __init__(self, operations: Operations, mesh: tuple[int, int, int]) -> None:
        self.operations, self._mesh, system = operations, mesh, operations.system
        self._shape = (*mesh, len(system.symbols), len(system.symbols))
        self._species = system.kinds
        # The functions of each atom, padded with the number of a spare row of zeros.
        functions = system.offsets[:-1, None] + np.arange(np.diff(system.offsets).max())
        self._functions = np.where(functions < system.offsets[1:, None], functions, system.size)

    def asymmetries(self, matrices: FloatArray, links: IntArray) -> FloatArray:
        """‖gM - M‖ / ‖M‖ for each operation g, on some links alone."""
        padded, split = _with_spare_row(matrices), self._split(links)
        own = self._pulled_back(padded, 0, *split)
        changes = [self._pulled_back(padded, g, *split) - own for g in range(len(self.operations))]
        return np.sqrt(np.array([np.vdot(each, each) for each in changes]) / max(np.vdot(own, own), 1e-300))

    def averaged(self, matrices: FloatArray) -> FloatArray:
        """The mean of gM over the operations, which must form a group. The result has their symmetry.

        The mean is taken for one link of each class and then handed to the others, so that the cost hardly
        depends on the order of the group.
        """
        group = range(len(self.operations))
        if len(group) == 1:
            return matrices
        first = np.arange(np.prod(self._shape))
        for g in group:
            first = first[self._images(g, *self._split(first)) >= first]
        padded, (atoms, cells) = _with_spare_row(matrices), self._split(first)
        mean = sum(self._pulled_back(padded, g, atoms, cells) for g in group) / len(group)
        for g in group:
            left, right = self._turns(g, atoms)
            blocks = left @ mean @ right.swapaxes(1, 2)
            padded[self._elements(self._images(g, atoms, cells))] = self._swapped(g, blocks)
        return np.ascontiguousarray(padded[..., :-1, :-1])

    def _split(self, links: IntArray) -> tuple[IntArray, IntArray]:
        """The two atoms and the cell of each link."""
        indices = np.column_stack(np.unravel_index(links, self._shape))
        return indices[:, 3:], indices[:, :3]

    def _images(self, g: int, atoms: IntArray, cells: IntArray) -> IntArray:
        moved = *self.operations.moved_cells(g, atoms, cells).T, *self.operations.atoms[g][atoms].T
        return np.ravel_multi_index(moved, self._shape, mode="wrap")

    def _elements(self, links: IntArray) -> tuple:
        """The index that takes some links from padded matrices, as [piece, link, i, j]."""
        cells, first, second = np.unravel_index(links, (np.prod(self._mesh), *self._shape[3:]))
        return (
            slice(None),
            cells[:, None, None],
            self._functions[first, :, None],
            self._functions[second, None],
        )

    def _turns(self, g: int, atoms: IntArray) -> FloatArray:
        """U of the first atoms, and U of the second ones."""
        return self.operations.on_orbitals(g)[self._species[atoms.T]]

    def _swapped(self, g: int, blocks: FloatArray) -> FloatArray:
        return np.roll(blocks, len(blocks) // 2, axis=0) if self.operations.swaps[g] else blocks

    def _pulled_back(self, padded: FloatArray, g: int, atoms: IntArray, cells: IntArray) -> FloatArray:
        """Uᵀ M[g link] U, which is M[link] if M has the operation."""
        left, right = self._turns(g, atoms)
        return (
            left.swapaxes(1, 2)
            @ self._swapped(g, padded[self._elements(self._images(g, atoms, cells))])
            @ right
        )


def _with_spare_row(matrices: FloatArray) -> FloatArray:
    return np.pad(matrices, [(0, 0), (0, 0), (0, 1), (0, 1)])
