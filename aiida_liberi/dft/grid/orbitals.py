"""From a density matrix to the density on a grid, and from a potential on the grid to its matrix.

Both work a box at a time, on the images of the atoms that reach the box. A *field* is a function with its
gradient, as (4, ...).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.grid.sampling import Tables, sample
from aiida_liberi.dft.grid.uniform import Box, UniformGrid
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.system import System


@dataclass(frozen=True, eq=False)
class _Reached:
    """A box, and the images that reach it, species by species: their atoms and their lattice cells."""

    box: Box
    atoms: IntArray
    cells: IntArray


class GridOrbitals:
    """The `shells` of each species, on a grid. Species that have none are left out, and so are the `skipped` atoms.

    `boxes` are those that any orbital reaches. Matrices are (spins, cells, n, n), on the lattice `cells` that
    hold every translation between two images which reach one box. `dtype` is that of the products: in
    single precision, their rounding is still far below the error of the grid.
    """

    def __init__(
        self,
        system: System,
        shells: Mapping[str, Sequence[Shell]],
        grid: UniformGrid,
        dtype: type = np.float32,
        skipped: Sequence[int] = (),
    ) -> None:
        self.dtype = dtype
        self.system, self.grid, self._lattice = system, grid, lattice_vectors(system)
        self._tables = [Tables.of(own) for own in shells.values()]
        self._species = np.array([[*shells, symbol].index(symbol) for symbol in system.symbols])
        self._species[list(skipped)] = len(shells)
        atoms = np.argsort(self._species, kind="stable")[: (self._species < len(shells)).sum()]
        radii = np.array([self._tables[species].radius for species in self._species[atoms]])
        self._reached = []
        for box in grid.boxes() if len(atoms) else []:
            center, radius = grid.sphere_around(box)
            found, cells = images_within(system.positions[atoms] - center, radii + radius, self._lattice)
            if len(found):
                self._reached.append(_Reached(box, atoms[found], cells))
        self.boxes = [reached.box for reached in self._reached]
        self._widest = np.max(
            [np.zeros(3, int), *(np.ptp(each.cells, axis=0) for each in self._reached)], axis=0
        )
        used = np.zeros((2 * self._widest + 1).prod(), bool)
        for reached in self._reached:
            used[self._translations(reached)] = True
        self.cells = np.argwhere(used.reshape(2 * self._widest + 1)) - self._widest
        self._cell_number = np.cumsum(used) - 1

    def values(self, number: int) -> np.ndarray:
        """The orbitals that reach a box, as [function, value or gradient axis, point]."""
        reached = self._reached[number]
        points, species = self.grid.points(reached.box), self._species[reached.atoms]
        centers = self.system.positions[reached.atoms] + reached.cells @ self._lattice
        counts = np.bincount(species, minlength=len(self._tables))
        starts = np.cumsum([0, *(counts * [(2 * tables.l + 1).sum() for tables in self._tables])])
        out = np.empty((starts[-1], 4, points.shape[1]), self.dtype)
        for n in np.flatnonzero(counts):
            sample(self._tables[n], centers[species == n], points, starts[n], out)
        return out

    def density(self, number: int, matrices: np.ndarray) -> np.ndarray:
        """The field ρ = Σ D_ij φ_i φ_j in a box, as (spins, 4, points), of symmetric matrices D."""
        values, places = self.values(number), self._places(number)
        halves = matrices.reshape(len(matrices), -1).take(places, axis=1) @ values[:, 0]
        return np.asarray(np.einsum("sfp,fxp->sxp", halves, values) * np.array([[1], [2], [2], [2]]))

    def half_matrix(self, number: int, potential: FloatArray) -> tuple[IntArray, np.ndarray]:
        """A box's share of H, where H + Hᵀ is the matrix ∫ u₀ φ_i φ_j + u · ∇(φ_i φ_j).

        `potential` is (u₀, u) as (spins, 4, points). Returns the places of the elements in a flattened
        (cells, n, n), and their values for each spin.
        """
        values = self.values(number)
        weighted = (potential * self.grid.weight * np.array([[0.5], [1], [1], [1]])).astype(self.dtype)
        return self._places(number), np.einsum("sxp,fxp->sfp", weighted, values) @ values[:, 0].T

    def _translations(self, reached: _Reached) -> IntArray:
        """A code for the translation from each image to each other one, as [image, image]."""
        between = reached.cells[None] - reached.cells[:, None] + self._widest
        return np.ravel_multi_index(tuple(np.moveaxis(between, -1, 0)), 2 * self._widest + 1)

    def _places(self, number: int) -> IntArray:
        """Where the element between each two functions of a box lies in a flattened (cells, n, n)."""
        reached, offsets, n = self._reached[number], self.system.offsets, self.system.size
        sizes = np.diff(offsets)[reached.atoms]
        functions = np.arange(sizes.sum()) + np.repeat(
            offsets[reached.atoms] - np.cumsum(sizes) + sizes, sizes
        )
        blocks = n * n * self._cell_number[self._translations(reached)]
        return np.asarray(
            (blocks.repeat(sizes, axis=1) + functions).repeat(sizes, axis=0) + n * functions[:, None]
        )
