"""The exact engine's correction to the fitted K, for tolerances that the fit cannot meet.

The engine gives K only as a sum over the cells that differ by a translation of the mesh's supercell. The fit tells
those apart, so only the small difference between the two is put at the nearest images.
"""

from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.supercell import Supercell, weighted
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.stages.integrate.jk import matrices
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources


class ExactCorrection:
    """Corrects K on a mesh. The density must hold the links of `pattern`. `overlaps` are built if they are not given."""

    def __init__(
        self, mesh: Supercell, settings: Settings, resources: Resources, overlaps: Overlaps | None
    ) -> None:
        self._mesh = mesh
        self._settings = settings
        self._resources = resources
        system, self._to_reduced = _in_reduced_cell(mesh)
        if overlaps is None or system is not mesh.system:
            overlaps = overlaps_of(system, settings, resources)
        self._overlaps = overlaps
        self.pattern, self._shares = mesh._nearest_images

    def of(self, density: Blocks, fitted: Blocks, checkpoint: Path | None) -> tuple[Blocks, float]:
        """What the fitted K of a density lacks, and an estimate of the largest error of an element that is left."""
        system = self._overlaps.system
        kmesh = self._mesh.kmesh
        folded = self._folded(weighted(density.on(self.pattern), self._shares))
        if system.periodic:
            waves = np.fft.ifftn(folded.reshape(len(density), *kmesh, -1), axes=(1, 2, 3), norm="forward")
            given = Density.of(system, waves.reshape(folded.shape), kmesh)
        else:
            given = Density.of(system, folded[:, 0])
        result = matrices(self._overlaps, given, self._settings, self._resources, checkpoint, coulomb=False)
        lacking = self._mesh.folded_from_mesh(result.arrays["K"].reshape(folded.shape)) - self._folded(fitted)
        blocks = Blocks.taken_from(self.pattern, lacking, self._numbers(self.pattern))
        return weighted(blocks, self._shares), result.report.error_estimate

    def _folded(self, blocks: Blocks) -> np.ndarray:
        return blocks.summed_into(self._numbers(blocks.pattern), int(np.prod(self._mesh.kmesh)))

    def _numbers(self, pattern: Pattern) -> np.ndarray:
        """The cell of the engine's supercell in which each link falls."""
        return self._mesh.number_of(pattern.cells @ self._to_reduced)


def _in_reduced_cell(mesh: Supercell) -> tuple[System, np.ndarray]:
    """The system in its reduced cell if the same `kmesh` means the same points there, and the map of its cells."""
    system = mesh.system
    steps = reducing_steps(lattice_vectors(system))
    counts = np.array(mesh.kmesh)
    if system.cell is None or (steps == np.eye(3)).all() or (counts[:, None] * steps % counts).any():
        return system, np.eye(3, dtype=np.int64)
    reduced = System(system.symbols, system.positions, system.bases, cell=steps @ system.cell, pbc=system.pbc)
    return reduced, np.rint(np.linalg.inv(steps)).astype(np.int64)
