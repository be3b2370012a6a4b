"""The exchange matrix K of a hybrid: from the pair-local fit, whose error the exact engine measures or takes away."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.terms.exchange.accuracy import SMALLEST_RATIO, Limits, reach
from aiida_liberi.dft.terms.exchange.bra import Share
from aiida_liberi.dft.terms.exchange.fitted import FittedExchange, Tasks, add_share, candidates
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.local_fit.fit import LocalFit
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.stages.hybrid.exact import ExactCorrection
from aiida_liberi.stages.hybrid.near_levels import NearLevels
from aiida_liberi.stages.hybrid.options import HybridPlan
from aiida_liberi.stages.hybrid.probe import probes
from aiida_liberi.stages.hybrid.states import MeshProblem, States
from aiida_liberi.stages.hybrid.threshold import Threshold, measured_threshold
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources

# From the error that the probes show to that of a level, for each unit of its Σ |c|². On real runs the gap's error
# is then within twice its estimate, also at loose tolerances.
_PROBE_FACTOR = 0.7
_LATER_ERROR = 0.3  # of the first build's screening error: what a build of the small change of D adds
_RETRIES = 4  # with more auxiliary functions, while the probes show more than the tolerance


def exchange_reach(system: System, plan: HybridPlan) -> float:
    """The longest distance in bohr between two atoms that have a block of the fitted K."""
    interaction = Interaction.for_exchange(system, plan.settings(), plan.mesh)
    return reach(system, plan.mesh, interaction, plan.fit_tolerance)


class Built(NamedTuple):
    """K of each channel's density matrix, and the error that it causes in a level, for each unit of its Σ |c|²."""

    exact: Blocks
    error: float


class Exchange:
    """Builds K, first `of_start` and then `of_change`. Densities and K have the links of `pattern`.

    `start` holds the run's own states, on which the auxiliary functions and the screening are chosen.
    A build's progress is saved in a `checkpoint`, and in files whose names start with it. A `fingerprint` tells it
    from any other build.
    """

    def __init__(
        self, problem: MeshProblem, start: States, plan: HybridPlan, overlaps: Overlaps | None
    ) -> None:
        resources = problem.resources
        system, self._scales = _normalised(problem.run.system)
        self._symmetry = problem.symmetry
        self._resources = resources
        self._near = Pattern.within(system, exchange_reach(system, plan) / 2)
        self.pattern = self._near
        self._exact = None
        if plan.uses_overlaps:
            self._exact = ExactCorrection(problem.mesh, plan.settings(), resources, overlaps)
            self.pattern = self._near.union(self._exact.pattern)
        levels = NearLevels(problem, start, self._scales)
        limits = Limits.of(plan.fit_tolerance / levels.size)
        start_density = problem.density(start, self.pattern)
        density = self._rescaled(start_density.on(self._near))
        fit, self._misfit = _measured_fit(system, density, plan, plan.fit_tolerance / levels.size, resources)
        self._fitted = FittedExchange(fit, system.kinds, self._near, problem.symmetry, limits.negligible)
        found = measured_threshold(
            self._fitted, density, limits.threshold, levels, plan.fit_tolerance, resources
        )
        self._threshold = found.value
        self._screening_error = found.error / levels.size
        self._start: tuple[Blocks, Threshold] | None = start_density, found

    def of_start(self, checkpoint: Path | None, fingerprint: str) -> tuple[Blocks, Built]:
        """The density matrix of the run's own states, and its K."""
        assert self._start is not None
        density, sampled = self._start
        self._start = None
        bras = np.setdiff1d(self._fitted.bras, sampled.bras)
        fitted = self._summed(density, bras, sampled.sums, checkpoint, fingerprint)
        built = Built(fitted, math.hypot(self._misfit, self._screening_error))
        return density, self._corrected(density, built, checkpoint)

    def of_change(self, change: Blocks, checkpoint: Path | None, fingerprint: str) -> Built:
        """K of a small change of the density matrix, and the error that this adds."""
        self._start = None
        sums = np.zeros((len(change), self._near.elements))
        fitted = self._summed(change, self._fitted.bras, sums, checkpoint, fingerprint)
        return self._corrected(change, Built(fitted, _LATER_ERROR * self._screening_error), checkpoint)

    def _summed(
        self, density: Blocks, bras: IntArray, so_far: FloatArray, checkpoint: Path | None, fingerprint: str
    ) -> Blocks:
        """The fitted K, from the shares of some bras and the sums of the others."""
        tasks = replace(
            self._fitted.tasks(self._rescaled(density.on(self._near)), self._threshold), bras=bras
        )
        sums = Sums(checkpoint, fingerprint, len(bras), {"K": so_far})
        sums.run(_share, tasks, lambda _, share: add_share(share, sums.arrays["K"]), self._resources)
        return self._rescaled(self._fitted.completed(sums.arrays["K"]))

    def _corrected(self, density: Blocks, fitted: Built, checkpoint: Path | None) -> Built:
        """The fitted K with the exact engine's correction, if the plan has one."""
        if self._exact is None:
            return fitted
        later = checkpoint and checkpoint.with_name(f"{checkpoint.name}.exact")
        lacking, error = self._exact.of(density, fitted.exact, later)
        whole = fitted.exact.on(self.pattern)
        whole.add(self._symmetry.averaged(lacking))
        return Built(whole, error)

    def _rescaled(self, matrices: Blocks) -> Blocks:
        """D in the normalised orbitals from that in the run's; or K in the run's orbitals from that in the others."""
        if self._scales is None:
            return matrices
        return matrices.reordered(np.arange(len(self._scales)), self._scales)


def _measured_fit(
    system: System, density: Blocks, plan: HybridPlan, tolerance: float, resources: Resources
) -> tuple[LocalFit, float]:
    """The first fit whose misfit is within the tolerance, or the last one tried, and that misfit.

    Where the exact engine corrects all of K, the misfit does not matter and is given as 0.
    """
    interaction = Interaction.for_exchange(system, plan.settings(), plan.mesh)
    choices = candidates(density, system, interaction, exchange_reach(system, plan))
    smallest = Limits.of(tolerance).smallest
    if plan.uses_overlaps:
        return choices.fit(smallest), 0.0
    around = probes(
        system, density, Settings(tolerance=tolerance, omega=plan.omega, symmetry=False), resources
    )
    for retry in range(_RETRIES + 1):
        fit = choices.fit(smallest / SMALLEST_RATIO**retry)
        misfit = _PROBE_FACTOR * max(probe.error(fit) for probe in around)
        if misfit < tolerance:
            break
    return fit, misfit


def _normalised(system: System) -> tuple[System, FloatArray | None]:
    """The system with normalised orbitals, and the length of each of its own, or None if all are about 1."""
    shells = [shell for symbol in system.symbols for shell in system.bases[symbol]]
    lengths = np.sqrt([shell.norm for shell in shells]).repeat([2 * shell.l + 1 for shell in shells])
    if np.allclose(lengths, 1, rtol=0.1):
        return system, None
    bases = {label: basis.normalized() for label, basis in system.bases.items()}
    return System(system.symbols, system.positions, bases, cell=system.cell, pbc=system.pbc), lengths


def _share(tasks: Tasks, task: int) -> tuple[Share, tuple[int, int]]:
    """A task's share, in the form that `Sums` takes. It computes no block of integrals."""
    return tasks.share(task), (0, 0)
