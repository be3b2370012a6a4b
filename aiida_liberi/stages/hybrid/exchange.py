"""The exchange matrix K of a hybrid: from the pair-local fit, whose error the exact engine measures or takes away."""

import hashlib
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.edges import edges_on_mesh
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.terms.exchange.accuracy import Limits, radii, reach
from aiida_liberi.dft.terms.exchange.bra import Share
from aiida_liberi.dft.terms.exchange.fitted import FittedExchange, Tasks, add_share, kinds_of, local_fit
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.local_fit.fit import LocalFit
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.stages.hybrid.exact import ExactCorrection
from aiida_liberi.stages.hybrid.options import HybridPlan
from aiida_liberi.stages.hybrid.probe import probes
from aiida_liberi.stages.hybrid.states import MeshProblem, States
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources

# Both factors turn a figure into the error of a level for each unit of its Σ |c|². They are the envelope of what the
# exact engine finds on real runs.
_PROBE_FACTOR = 0.5  # times the error that the probes show
_SCREENING_FACTOR = 0.15  # times the tolerance, for all that one build leaves out
_LOOKED_AT = 0.3  # hartree, or 8 eV: the levels this near to the gap are those that the tolerance is about
_MOST_LEVELS = (
    0.9  # the share of them whose size counts: a few with far larger coefficients are of little interest
)
_LARGEST_LEVEL = 10.0  # Σ |c|²: beyond this the orbitals are nearly dependent, and a finer fit costs too much
_RETRIES = 2  # with more auxiliary functions, while the probes show more than the tolerance
_FINER = 2.5  # from one try's smallest coefficient to the next one's


def exchange_reach(system: System, plan: HybridPlan) -> float:
    """The longest distance in bohr between two atoms that have a block of the fitted K."""
    interaction = Interaction.for_exchange(system, plan.settings(), plan.mesh)
    return reach(system, plan.mesh, interaction, plan.fit_tolerance)


class Exchange:
    """Builds K of densities like that of the run. Both have the links of `pattern`.

    `start` holds the run's own states, for which the auxiliary functions are chosen. `misfit` is the error that the
    fit causes in a level, for each unit of the level's Σ |c|².
    """

    def __init__(
        self, problem: MeshProblem, start: States, plan: HybridPlan, overlaps: Overlaps | None
    ) -> None:
        resources = problem.resources
        system, self._scales = _normalised(problem.run.system)
        self._symmetry = problem.symmetry
        self._tolerance = plan.fit_tolerance / _level_size(problem, start, self._scales)
        self._resources = resources
        self._near = Pattern.within(system, exchange_reach(system, plan) / 2)
        self.pattern = self._near
        self._exact = None
        if plan.uses_overlaps:
            self._exact = ExactCorrection(problem.mesh, plan.settings(), resources, overlaps)
            self.pattern = self._near.union(self._exact.pattern)
        limits = Limits.of(self._tolerance)
        density = self._rescaled(problem.density(start, Pattern.within(system, radii(system))))
        fit, self.misfit = _measured_fit(system, density, plan, self._tolerance, resources)
        self._fitted = FittedExchange(fit, kinds_of(system), self._near, problem.symmetry, limits)

    def of(self, density: Blocks, checkpoint: Path | None) -> tuple[Blocks, float]:
        """K of each channel's density matrix, and the error that this build adds, in the sense of `misfit`.

        The build's progress is saved in `checkpoint`, and in files whose names start with it.
        """
        tasks = self._fitted.tasks(self._rescaled(density.on(self._near)))
        fingerprint = _fingerprint(tasks) if checkpoint else ""
        sums = Sums(checkpoint, fingerprint, len(tasks.bras), {"K": np.zeros_like(tasks.density)})
        sums.run(_share, tasks, lambda _, share: add_share(share, sums.arrays["K"]), self._resources)
        fitted = self._rescaled(self._fitted.completed(sums.arrays["K"]))
        if self._exact is None:
            return fitted, _SCREENING_FACTOR * self._tolerance
        later = checkpoint and checkpoint.with_name(f"{checkpoint.name}.exact")
        lacking, error = self._exact.of(density, fitted, later)
        whole = fitted.on(self.pattern)
        whole.add(self._symmetry.averaged(lacking))
        return whole, error

    def _rescaled(self, matrices: Blocks) -> Blocks:
        """D in the normalised orbitals from that in the run's; or K in the run's orbitals from that in the others."""
        if self._scales is None:
            return matrices
        return matrices.reordered(np.arange(len(self._scales)), self._scales)


def _level_size(problem: MeshProblem, states: States, scales: FloatArray | None) -> float:
    """The Σ |c|² of the levels near the gap, in normalised orbitals. An error of K moves them in proportion."""
    edges = edges_on_mesh(states.levels, problem.mesh.weights, problem.run.filling)[0]
    near = (states.levels > edges.valence - _LOOKED_AT) & (states.levels < edges.conduction + _LOOKED_AT)
    weights = np.ones(problem.run.system.size) if scales is None else scales**2
    sizes = np.array([weights @ np.abs(own) ** 2 for own in states.coefficients.swapaxes(0, 1)]).swapaxes(
        0, 1
    )
    import os

    if os.environ.get("DBG"):
        print("sizes", np.quantile(sizes[near], [0.5, 0.9, 1]))
    return float(np.clip(np.quantile(sizes[near], _MOST_LEVELS), 1, _LARGEST_LEVEL))


def _measured_fit(
    system: System, density: Blocks, plan: HybridPlan, tolerance: float, resources: Resources
) -> tuple[LocalFit, float]:
    """The first fit whose misfit is within the tolerance, or the last one tried, and that misfit.

    Where the exact engine corrects all of K, the misfit does not matter and is given as 0.
    """
    interaction = Interaction.for_exchange(system, plan.settings(), plan.mesh)
    longest = exchange_reach(system, plan)
    smallest = Limits.of(tolerance).smallest
    if plan.uses_overlaps:
        return local_fit(density, system, interaction, longest, smallest), 0.0
    around = probes(
        system, density, Settings(tolerance=tolerance, omega=plan.omega, symmetry=False), resources
    )
    for retry in range(_RETRIES + 1):
        fit = local_fit(density, system, interaction, longest, smallest / _FINER**retry)
        misfit = _PROBE_FACTOR * max(probe.error(fit) for probe in around)
        import os

        if os.environ.get("DBG"):
            print("misfit", misfit, [s.size for s in fit.species])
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


def _fingerprint(tasks: Tasks) -> str:
    """A hash of a build. The rounding spares it the noise of sums whose order depends on the workers."""
    geometry = tasks.geometry
    digest = hashlib.sha256(f"{tasks.threshold}".encode())
    fit = geometry.neighbours.fit
    for array in (tasks.norms.round(6), geometry.pairs.copies, geometry.pairs.vectors, fit.waves.kernel):
        digest.update(array.tobytes())
    for species in fit.species:
        digest.update(species.basis.digest.encode() + species.l.tobytes())
    return digest.hexdigest()
