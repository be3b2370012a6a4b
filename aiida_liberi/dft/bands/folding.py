"""Between blocks and the dense matrices on a whole Γ-centred mesh that the exact engine takes and gives.

A mesh cannot tell apart the lattice cells that differ by a translation of its supercell. So it holds only the
*folded* matrices, each of which is the sum of M(T) over such cells.
"""

import itertools

import numpy as np
from scipy import fft

from aiida_liberi.dft.bands.meshes import Mesh
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

_MESH_AXES = (1, 2, 3)
_TIE = 2e-3  # bohr: images that a symmetry makes equally near may differ by so much


class Folding:
    """Dense matrices are (matrices, points, n, n), in the order of `mesh_points`.

    Their points are those of `system`. That is the given one in its reduced cell if `kmesh` means the same points
    there, as an even mesh does. `pattern` holds the nearest of each set of links that are folded together.
    """

    def __init__(self, system: System, kmesh: Mesh) -> None:
        self.kmesh = kmesh
        self.system, self._to_reduced = _in_reduced_cell(system, kmesh)
        self.pattern, self._shares = _nearest_images(system, kmesh)

    def on_mesh(self, matrices: Blocks) -> np.ndarray:
        """M(k) at all points."""
        folded = matrices.summed_into(self._numbers(matrices.pattern), int(np.prod(self.kmesh)))
        if folded.shape[1] == 1:
            return folded
        waves = fft.ifftn(folded.reshape(len(folded), *self.kmesh, -1), axes=_MESH_AXES, norm="forward")
        return np.asarray(waves.reshape(folded.shape))

    def periodic_on_mesh(self, matrices: Blocks) -> np.ndarray:
        """M(k) of matrices that repeat with the supercell, as a density matrix does. They must hold the `pattern`."""
        return self.on_mesh(weighted(matrices.on(self.pattern), self._shares))

    def unfolded(self, dense: np.ndarray) -> Blocks:
        """Matrices on the `pattern` that have these M(k), and interpolate them between the points.

        The block of two atoms goes to the translation at which they are nearest. Ties share it equally.
        """
        folded = fft.fftn(dense.reshape(len(dense), *self.kmesh, -1), axes=_MESH_AXES, norm="forward").real
        blocks = Blocks.taken_from(self.pattern, folded.reshape(dense.shape), self._numbers(self.pattern))
        return weighted(blocks, self._shares)

    def _numbers(self, pattern: Pattern) -> IntArray:
        """The cell of the supercell in which each link falls."""
        return np.ravel_multi_index(tuple((pattern.cells @ self._to_reduced).T), self.kmesh, mode="wrap")


def weighted(matrices: Blocks, factors: FloatArray) -> Blocks:
    """The matrices with each link's block times a factor of its own."""
    result = Blocks.zeros(matrices.pattern, len(matrices))
    result.add_moved(matrices, np.arange(len(factors)), np.ascontiguousarray(factors, float))
    return result


def _in_reduced_cell(system: System, kmesh: Mesh) -> tuple[System, IntArray]:
    """The system of a `Folding`, and the matrix that takes a lattice translation there."""
    steps = reducing_steps(lattice_vectors(system))
    counts = np.array(kmesh)
    if system.cell is None or (steps == np.eye(3)).all() or (counts[:, None] * steps % counts).any():
        return system, np.eye(3, dtype=np.int64)
    reduced = System(system.symbols, system.positions, system.bases, cell=steps @ system.cell, pbc=system.pbc)
    return reduced, np.rint(np.linalg.inv(steps)).astype(np.int64)


def _nearest_images(system: System, kmesh: Mesh) -> tuple[Pattern, FloatArray]:
    """The pattern of a `Folding`, and the share of each of its links."""
    lattice = lattice_vectors(system)
    folded_cells = np.indices(kmesh).reshape(3, -1).T
    periods = np.diag(np.array(kmesh) * system.pbc)
    # In the shortest vectors of the supercell, the nearest image is next to the one that rounding finds.
    periods = reducing_steps(periods @ lattice) @ periods
    inverse = np.linalg.pinv(periods @ lattice)
    around = np.array(list(itertools.product(*([-1, 0, 1] if own else [0] for own in system.pbc)))) @ periods
    rows = []
    for atom, position in enumerate(system.positions):
        bonds = (system.positions - position)[:, None]
        home = folded_cells - np.rint((bonds + folded_cells @ lattice) @ inverse).astype(int) @ periods
        cells = home[:, :, None] + around
        distances = np.linalg.norm(bonds[:, None] + cells @ lattice, axis=-1)
        nearest = distances < distances.min(axis=-1, keepdims=True) + _TIE
        other, cell, _ = np.nonzero(nearest)
        rows.append((np.full(len(other), atom), other, cells[nearest], 1 / nearest.sum(axis=-1)[other, cell]))
    first, second, cells, share = map(np.concatenate, zip(*rows, strict=True))
    pattern = Pattern.of(np.diff(system.offsets), first, second, cells)
    shares = np.empty(len(pattern))
    shares[pattern.find(first, second, cells)] = share
    return pattern, shares
