"""The exact engine's correction to the fitted K, for tolerances that the fit cannot meet.

The engine gives K only as a sum over the cells that differ by a translation of the mesh's supercell. The fit tells
those apart, so only the small difference between the two is put at the nearest images.
"""

from pathlib import Path

from aiida_liberi.dft.bands.folding import Folding
from aiida_liberi.dft.bands.irreducible import IrreducibleMesh
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.jk import matrices
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources


class ExactCorrection:
    """Corrects K on a mesh. The density must hold the links of `pattern`. `overlaps` are built unless given."""

    def __init__(
        self, mesh: IrreducibleMesh, settings: Settings, resources: Resources, overlaps: Overlaps | None
    ) -> None:
        self._folding = Folding(mesh.system, mesh.kmesh)
        self._settings = settings
        self._resources = resources
        if overlaps is None or self._folding.system is not mesh.system:
            overlaps = overlaps_of(self._folding.system, settings, resources)
        self._overlaps = overlaps
        self.pattern = self._folding.pattern

    def of(self, density: Blocks, fitted: Blocks, checkpoint: Path | None) -> tuple[Blocks, float]:
        """What the fitted K of a density lacks, and an estimate of the largest error of an element that is left."""
        system = self._overlaps.system
        dense = self._folding.periodic_on_mesh(density)
        given = (
            Density.of(system, dense, self._folding.kmesh)
            if system.periodic
            else Density.of(system, dense[:, 0])
        )
        result = matrices(self._overlaps, given, self._settings, self._resources, checkpoint, coulomb=False)
        lacking = result.arrays["K"].reshape(dense.shape) - self._folding.on_mesh(fitted)
        return self._folding.unfolded(lacking), result.report.error_estimate
