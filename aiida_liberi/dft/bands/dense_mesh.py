"""A mesh for sums over the Brillouin zone, as dense as a limit of work allows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.meshes import Mesh, first_equivalents
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

_NARROWER = 0.8  # from one width of the supercell to the next, while the mesh costs too much
_NO_HOPPING = 1e-7  # hartree: a block with no larger element gives the bands no width


@dataclass(frozen=True, eq=False)
class DenseMesh:
    """A mesh of the reduced cell, so that neighbours in it are near each other in any basis of the lattice.

    `points` are the irreducible ones, in the system's own cell, and `sources` names the one that stands for each
    point of the whole mesh. The supercell is about `width` bohr wide.
    """

    counts: Mesh
    points: FloatArray
    sources: IntArray
    width: float

    @classmethod
    def within(
        cls,
        system: System,
        symmetry: Symmetry,
        axes: np.ndarray,
        width: float,
        is_affordable: Callable[[FloatArray], bool],
    ) -> "DenseMesh":
        """The mesh of this `width` along some `axes` of the reduced cell, or a coarser one that is affordable."""
        to_reduced = reducing_steps(lattice_vectors(system))
        from_reduced = np.linalg.inv(to_reduced).round().astype(np.int64)
        maps = to_reduced @ symmetry.operations.cell_maps @ from_reduced
        per_bohr = np.linalg.norm(np.linalg.pinv(to_reduced @ lattice_vectors(system)), axis=0) * axes
        while True:
            # An even count takes in the boundary of the zone.
            first, second, third = (max(2 * round(n / 2), 1) for n in width * per_bohr)
            counts = first, second, third
            kept, sources = np.unique(first_equivalents(counts, maps), return_inverse=True)
            points = mesh_points(counts)[kept] @ from_reduced.T
            if len(points) == 1 or is_affordable(points):
                return cls(counts, points, sources, width)
            width *= _NARROWER

    def spread(self, levels: FloatArray) -> FloatArray:
        """Levels (spins, points, bands) on the whole mesh, as (spins, k₁, k₂, k₃, bands)."""
        return levels[:, self.sources].reshape(len(levels), *self.counts, -1)


def hopping_axes(system: System, matrices: Iterable[Blocks]) -> np.ndarray:
    """Whether any of the matrices joins cells along each axis of the reduced cell. Across a vacuum none does."""
    from_reduced = np.linalg.inv(reducing_steps(lattice_vectors(system))).round().astype(np.int64)
    cells = np.vstack([own.pattern.cells[own.largest() > _NO_HOPPING] for own in matrices])
    return np.asarray((cells @ from_reduced).any(axis=0))
