"""The irreducible points of a k mesh."""

import numpy as np

from aiida_liberi.dft.bands.meshes import CENTRED, Mesh, first_equivalents, shifted_points
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.engine.system import System


class IrreducibleMesh:
    """The points of a k mesh that have to be solved.

    `points` holds one of each set of points that the `symmetry` and time reversal take into each other. Their
    `weights` add up to 1, and `sources` names the one that stands for each point of the whole mesh. A `shift` of 1
    moves the mesh by half a step along that axis.
    """

    def __init__(
        self, system: System, kmesh: Mesh, symmetry: Symmetry | None = None, shift: Mesh = CENTRED
    ) -> None:
        self.system = system
        self.kmesh = kmesh
        first = first_equivalents(kmesh, (symmetry or Symmetry.none(system)).operations.cell_maps, shift)
        kept, self.sources = np.unique(first, return_inverse=True)
        self.points = shifted_points(kmesh, shift)[kept]
        self.weights = np.bincount(self.sources) / len(first)
