"""What the modes of the integrate stage share: the overlaps with their integrator, and the closing report."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aiida_liberi import __version__
from aiida_liberi.engine.interaction import check_kernel
from aiida_liberi.engine.quartets.estimate import largest_error, scattered_error
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.tiling import Tiling
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.accuracy import warn_if_missed
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources


@dataclass(frozen=True, eq=False)
class Workload:
    """Overlaps, with the integrator that makes their blocks. `settings` are those of all three stages."""

    overlaps: Overlaps
    settings: Settings
    integrator: Integrator

    @classmethod
    def of(cls, overlaps: Overlaps, settings: Settings, resources: Resources) -> "Workload":
        """The workload of an integrate stage with these settings."""
        settings = overlaps.followed_by(settings)
        check_kernel(overlaps.system, settings)
        integrator = Integrator(overlaps.placed, settings, cache_bytes=resources.memory_mb * MEGABYTE // 2)
        return cls(overlaps, settings, integrator)

    @cached_property
    def tiling(self) -> Tiling:
        """The tasks that make all integrals."""
        with one_blas_thread():
            return Tiling(
                self.overlaps.pairs,
                self.overlaps.placed,
                self.settings.tolerance,
                self.integrator.interaction,
            )

    def quartets(self, task: int) -> Quartets:
        """The significant quartets of a task."""
        return self.integrator.significant(self.overlaps.placed, self.tiling.quartets(task))

    def fingerprint(self, *extras: np.ndarray | str) -> str:
        """A digest of all that decides the results, so that a checkpoint serves only the work that wrote it."""
        placed, pairs = self.overlaps.placed, self.overlaps.pairs
        bases = [pairs.system.bases[symbol].digest for symbol in pairs.system.symbols]
        digest = hashlib.sha256(
            json.dumps([__version__, self.settings.to_dict(), bases, pairs.system.pbc]).encode()
        )
        cell = np.empty(0) if pairs.system.cell is None else pairs.system.cell
        for item in (
            pairs.system.positions,
            cell,
            pairs.atoms,
            pairs.cells,
            placed.parts.lmax,
            *extras,
        ):
            digest.update(item.encode() if isinstance(item, str) else np.ascontiguousarray(item).tobytes())
        return digest.hexdigest()

    def error_estimate(self, derivatives: bool = False, whole: bool = True) -> float:
        """Estimate the largest error of an integral or of a derivative, and warn if it exceeds the tolerance.

        The hardest pairs are checked, and if the `whole` set of integrals was made, blocks from all over it too.
        """
        with one_blas_thread():
            estimate = largest_error(self.overlaps, self.integrator, derivatives)
            if whole and not derivatives:
                estimate = max(estimate, scattered_error(self.integrator, self.tiling))
        return self.checked(estimate, "a derivative" if derivatives else "an integral")

    def report(self, error_estimate: float, counts: dict[str, Any]) -> Report:
        """The report of the stage. `counts` holds the other fields of `Report`."""
        return Report(error_estimate, self.overlaps.system.size, settings=self.settings, **counts)

    def checked(self, estimate: float, subject: str) -> float:
        """Return the estimated error of `subject`, with a warning if it exceeds the tolerance."""
        warn_if_missed(
            estimate, subject, self.settings, self.overlaps.system, self.overlaps.settings.tolerance
        )
        return estimate
