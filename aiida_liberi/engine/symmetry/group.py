"""Symmetry operations, and how they act on atoms, orbitals, forces and stresses."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.special.harmonics import rotation_matrices
from aiida_liberi.engine.system import System

_SAME_ROTATION = 5e-3  # the largest difference between two matrices that stand for one rotation


@dataclass(frozen=True, eq=False)
class Operations:
    """Maps x → R x + t that take a system into itself, the identity first. Each array has a row for each map.

    Maps that differ by a lattice translation count as one. Operation g takes the atom a of the cell T to the
    atom `atoms[g, a]` of the cell T @ `cell_maps[g]` + `shifts[g, a]`.

    Attributes
    ----------
    rotations
        R, which may be improper.
    defects
        How far the geometry is from having the operation, in bohr.
    swaps
        Whether the operation also exchanges two stacked densities, as it does the spins of an antiferromagnet.
    """

    system: System
    rotations: FloatArray
    cell_maps: IntArray
    atoms: IntArray
    shifts: IntArray
    defects: FloatArray
    swaps: np.ndarray

    @classmethod
    def identity(cls, system: System) -> "Operations":
        """The group of a system with no symmetry."""
        count, unit = len(system.symbols), np.eye(3, dtype=np.int64)[None]
        atoms, shifts = np.arange(count)[None], np.zeros((1, count, 3), np.int64)
        return cls(system, unit.astype(float), unit, atoms, shifts, np.zeros(1), np.zeros(1, bool))

    def __len__(self) -> int:
        return len(self.atoms)

    def __getitem__(self, chosen: np.ndarray) -> "Operations":
        return Operations(self.system, *(getattr(self, item.name)[chosen] for item in fields(self)[1:]))

    def with_swaps(self) -> "Operations":
        """Each operation twice: as it is, and followed by the exchange of two densities."""
        return replace(self[np.tile(np.arange(len(self)), 2)], swaps=np.repeat([False, True], len(self)))

    def keep_mesh(self, mesh: tuple[int, int, int]) -> np.ndarray:
        """Whether each operation takes the k mesh's supercell, and so the mesh, into itself."""
        return ~(np.array(mesh)[:, None] * self.cell_maps % mesh).any(axis=(1, 2))

    def moved_cells(self, which: IntArray | int, atoms: IntArray, cells: IntArray) -> IntArray:
        """The cell of the second of two `atoms` as seen from the first, after the operations `which`."""
        turned = (cells[..., None, :] @ self.cell_maps[which])[..., 0, :]
        return turned + self.shifts[which, atoms[..., 1]] - self.shifts[which, atoms[..., 0]]

    def generated(self, generators: list[int]) -> IntArray | None:
        """The members of the group that some operations generate, or None if one of them is not listed here."""
        found, new = np.arange(len(self)) == 0, np.zeros(1, np.int64)
        while len(new):
            first, second = np.repeat(new, len(generators)), np.tile(generators, len(new))
            keys = _keys(
                self.rotations[first] @ self.rotations[second],
                self.atoms[first, self.atoms[second, 0]],
                self.swaps[first] ^ self.swaps[second],
            )
            distances, products = self._tree.query(keys)
            if distances.max() > _SAME_ROTATION:
                return None
            new = np.unique(products[~found[products]])
            found[new] = True
        return np.flatnonzero(found)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(_keys(self.rotations, self.atoms[:, 0], self.swaps))

    @property
    def unique_share(self) -> float:
        """About what share of all quartets is left to compute with this group.

        By Burnside's lemma that is the mean share that an operation leaves in place.
        """
        fixed = (self.atoms == self.atoms[0]).mean(axis=1) ** 4
        return float(np.mean(fixed * (self.cell_maps == self.cell_maps[0]).all(axis=(1, 2))))

    def on_orbitals(self, which: int) -> FloatArray:
        """U[species, i, j]: the operation turns an atom's function j into Σ_i U[i, j] times its image's function i.

        The species are in the order of `system.bases`. Small bases are padded with zeros.
        """
        bases, sign = self.system.bases.values(), np.sign(np.linalg.det(self.rotations[which]))
        lmax, size = max(shell.l for basis in bases for shell in basis), max(basis.size for basis in bases)
        proper = rotation_matrices(np.ascontiguousarray(sign * self.rotations[which]), lmax)
        matrices = np.zeros((len(bases), size, size))
        for matrix, basis in zip(matrices, bases, strict=True):
            stop = 0
            for shell in basis:
                start, stop = stop, stop + 2 * shell.l + 1
                matrix[start:stop, start:stop] = sign**shell.l * proper[shell.l]
        return matrices

    def averaged_vectors(self, vectors: FloatArray) -> FloatArray:
        """The mean of the images of a vector on each atom, given as [density, ..., atom, axis]."""
        total = np.zeros_like(vectors)
        for rotation, atoms, swap in zip(self.rotations, self.atoms, self.swaps, strict=True):
            total[..., atoms, :] += (vectors[::-1] if swap else vectors) @ rotation.T
        return total / len(self)

    def averaged_tensors(self, tensors: FloatArray) -> FloatArray:
        """The mean of the images R σ Rᵀ of a tensor of the whole cell, given as [density, ..., axis, axis]."""
        total = np.zeros_like(tensors)
        for rotation, swap in zip(self.rotations, self.swaps, strict=True):
            total += rotation @ (tensors[::-1] if swap else tensors) @ rotation.T
        return total / len(self)


def _keys(rotations: FloatArray, first_images: IntArray, swaps: np.ndarray) -> FloatArray:
    """What tells one operation from another: its rotation, the image of the first atom, and its swap."""
    return np.column_stack([rotations.reshape(-1, 9), first_images, swaps])
