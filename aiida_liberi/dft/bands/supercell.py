"""A k mesh, and the supercell whose lattice cells are all that the mesh can tell apart."""

import itertools
from functools import cached_property

import numpy as np
from scipy import fft

from aiida_liberi.dft.bands.meshes import CENTRED, Mesh, equivalents, shifted_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.system import System

_MESH_AXES = (-5, -4, -3)
_TIE = 2e-3  # bohr: images that a symmetry makes equally near may differ by so much


class Supercell:
    """The irreducible points of a mesh, and the way between a real matrix and its values on the mesh.

    `points` holds one of each set of points that the `symmetry` and time reversal take into each other. Their
    `weights` add up to 1, and `sources` names the one that stands for each point of the whole mesh. A `shift` of 1
    moves the mesh by half a step along that axis.

    *Folded* matrices are (..., cells of the supercell, n, n), and each is the sum of M(T) over all the T that differ
    by a translation of the supercell. They are for a mesh with no shift.
    """

    def __init__(
        self, system: System, kmesh: Mesh, symmetry: Symmetry | None = None, shift: Mesh = CENTRED
    ) -> None:
        self.system = system
        self.kmesh = kmesh
        self._operations = Operations.identity(system) if symmetry is None else symmetry.operations
        self._cells = np.indices(kmesh).reshape(3, -1).T
        self._whole = shifted_points(kmesh, shift)
        first, self._turned_by, self._reversed = equivalents(kmesh, self._operations.cell_maps, shift)
        kept, self.sources = np.unique(first, return_inverse=True)
        self.points = self._whole[kept]
        self.weights = np.bincount(self.sources) / len(first)

    def number_of(self, cells: IntArray) -> IntArray:
        """The cell of the supercell in which each lattice translation falls."""
        return np.ravel_multi_index(tuple(cells.T), self.kmesh, mode="wrap")

    def states_on_whole_mesh(self, coefficients: np.ndarray) -> np.ndarray:
        """From states (spins, points, n, bands) to those on all points, in the order of `mesh_points`."""
        operations, offsets = self._operations, self.system.offsets
        species = [list(self.system.bases).index(symbol) for symbol in self.system.symbols]
        given = coefficients[:, self.sources]
        if len(self._whole) == 1:
            return given
        given = np.where(self._reversed[:, None, None], given.conj(), given)
        whole = np.empty(given.shape, complex)
        for g in np.unique(self._turned_by):
            chosen = np.flatnonzero(self._turned_by == g)
            turns = operations.on_orbitals(g)
            phases = np.exp(-2j * np.pi * self._whole[chosen] @ operations.shifts[g].T)
            for atom, image in enumerate(operations.atoms[g]):
                size = offsets[atom + 1] - offsets[atom]
                turned = (
                    turns[species[atom], :size, :size] @ given[:, chosen, offsets[atom] : offsets[atom + 1]]
                )
                whole[:, chosen, offsets[image] : offsets[image + 1]] = phases[:, atom, None, None] * turned
        return whole

    def folded(self, matrices: Blocks) -> FloatArray:
        """The folded form of some matrices."""
        return matrices.summed_into(self.number_of(matrices.pattern.cells), len(self._cells))

    def folded_from_mesh(self, whole: np.ndarray) -> FloatArray:
        """The folded form Σ_k exp(-2πi k·T) M(k) / N, from matrices (..., N, n, n) on all points of the mesh."""
        grid = whole.reshape(*whole.shape[:-3], *self.kmesh, *whole.shape[-2:])
        return np.array(fft.fftn(grid, axes=_MESH_AXES, norm="forward").real).reshape(whole.shape)

    def unfolded(self, folded: FloatArray) -> Blocks:
        """Matrices that give the same M(k) on the mesh as the folded ones, and interpolate it between the points.

        The block of two atoms goes to the translation at which they are nearest. Ties share it equally.
        """
        pattern, shares = self._nearest_images
        return weighted(Blocks.taken_from(pattern, folded, self.number_of(pattern.cells)), shares)

    @cached_property
    def _nearest_images(self) -> tuple[Pattern, FloatArray]:
        """The links that `unfolded` uses, and the share of each."""
        system = self.system
        lattice = lattice_vectors(system)
        periods = np.diag(np.array(self.kmesh) * system.pbc)
        # In the shortest vectors of the supercell, the nearest image is next to the one that rounding finds.
        periods = reducing_steps(periods @ lattice) @ periods
        inverse = np.linalg.pinv(periods @ lattice)
        around = (
            np.array(list(itertools.product(*([-1, 0, 1] if own else [0] for own in system.pbc)))) @ periods
        )
        rows = []
        for atom, position in enumerate(system.positions):
            bonds = (system.positions - position)[:, None]
            home = self._cells - np.rint((bonds + self._cells @ lattice) @ inverse).astype(int) @ periods
            cells = home[:, :, None] + around
            distances = np.linalg.norm(bonds[:, None] + cells @ lattice, axis=-1)
            nearest = distances < distances.min(axis=-1, keepdims=True) + _TIE
            other, cell, _ = np.nonzero(nearest)
            rows.append(
                (np.full(len(other), atom), other, cells[nearest], 1 / nearest.sum(axis=-1)[other, cell])
            )
        first, second, cells, share = map(np.concatenate, zip(*rows, strict=True))
        pattern = Pattern.of(np.diff(system.offsets), first, second, cells)
        shares = np.empty(len(pattern))
        shares[pattern.find(first, second, cells)] = share
        return pattern, shares


def weighted(matrices: Blocks, factors: FloatArray) -> Blocks:
    """The matrices with each link's block times a factor of its own."""
    result = Blocks.zeros(matrices.pattern, len(matrices))
    result.add_moved(matrices, np.arange(len(factors)), np.ascontiguousarray(factors, float))
    return result
