"""Estimate the error of a hybrid's gap, or of a metal's levels, part by part, and warn when it is large."""

import math
import warnings

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.result import Findings
from aiida_liberi.errors import AccuracyWarning, InputWarning
from aiida_liberi.stages.hybrid.dense_filling import DenseBands
from aiida_liberi.stages.hybrid.fading import Fading
from aiida_liberi.stages.hybrid.fermi_states import FermiStates
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.grid_error import grid_error
from aiida_liberi.stages.hybrid.kmesh import mesh_error
from aiida_liberi.stages.hybrid.loop import remaining_change
from aiida_liberi.stages.hybrid.options import MEV, HybridOptions, HybridPlan
from aiida_liberi.stages.hybrid.shifted_meshes import ShiftedMeshes
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States

CAUSES = ("kmesh", "grid_step", "tolerance", "max_steps")  # the options that control the parts of the error

_PROMISED = 5 * MEV
# A metal's mesh is not chosen for its error. That of iron leaves about 70 meV, and that of aluminium 10.
_PROMISED_OF_METAL = 100 * MEV
# Hartree for each μB by which the mesh misses an atom's moment. Stoner's 1 eV grows so much in the loop, in bcc iron.
_SPLITTING_PER_MOMENT = 0.1
_LEAST_GAIN = 3.0  # small coefficients of orbitals that overlap add up in step, and so do their errors
_REMEDIES = {
    "kmesh": "use a finer kmesh",
    "grid_step": "use a smaller grid_step",
    "tolerance": "use a tighter tolerance",
    "max_steps": "the loop converges slowly",
}


def gap_errors(
    problem: MeshProblem,
    fading: Fading,
    plan: HybridPlan,
    snapshot: Snapshot,
    correction: Blocks,
    states: States,
    gap: GapStates,
) -> dict[str, float]:
    """The likely error of the gap in hartree, under the name of the option that controls it.

    `states` are those of the `correction` that the loop ended with. Each part is a first-order change of the two states
    at the edges: with a model of exchange on another mesh, with the local terms on another grid, and with
    K's error. The loop's is what is left of it.
    """
    of_grid = grid_error(problem, fading, plan, snapshot, states, gap.shift)
    if plan.self_consistent:
        of_mesh = mesh_error(problem, states, gap, correction, plan.fraction, plan.omega)
    else:
        of_mesh = mesh_error(problem, problem.states(), gap, None, plan.fraction, plan.omega)
    return _parts(plan, snapshot, of_mesh, of_grid, gap.gain)


def metal_errors(
    problem: MeshProblem,
    fading: Fading,
    plan: HybridPlan,
    snapshot: Snapshot,
    correction: Blocks,
    states: States,
    dense: DenseBands,
) -> dict[str, float]:
    """As `gap_errors`, for the levels of a metal as measured from its Fermi level.

    The part of the k mesh holds the errors of exchange and of the atoms' moments, and that of the `dense` filling.
    """
    sample = FermiStates.of(problem, states, dense.sea.fermi)
    of_grid = grid_error(problem, fading, plan, snapshot, states, sample.shift)
    if plan.self_consistent:
        meshes = ShiftedMeshes.of(problem, states, correction)
    else:
        meshes = ShiftedMeshes.of(problem, problem.states(), None)
    shifts = plan.fraction * meshes.exchange_errors([*sample.surface, *sample.levels], plan.omega)
    of_fermi = shifts[:, : len(sample.surface)].mean(axis=1, keepdims=True)
    of_exchange = float(np.abs(shifts - of_fermi).max())
    of_moments = 0.0
    if plan.self_consistent and problem.run.spin is Spin.COLLINEAR:
        of_moments = _SPLITTING_PER_MOMENT * float(np.abs(meshes.moment_errors()).max())
    return _parts(plan, snapshot, math.hypot(of_exchange, of_moments, dense.error()), of_grid, sample.gain)


def _parts(
    plan: HybridPlan, snapshot: Snapshot, of_mesh: float, of_grid: float, gain: float
) -> dict[str, float]:
    return {
        "kmesh": of_mesh,
        "grid_step": of_grid,
        "tolerance": plan.fraction * max(gain, _LEAST_GAIN) * snapshot.exact_error,
        "max_steps": remaining_change(snapshot.steps) if plan.self_consistent else 0.0,
    }


def warn_of_exchange_error(plan: HybridPlan, snapshot: Snapshot, asked: HybridOptions) -> None:
    """Warn if K may move the levels by more than 5 meV. This is for a result with no gap."""
    if (error := plan.fraction * snapshot.exact_error) > _PROMISED:
        warnings.warn(
            f"the levels may be off by {error / MEV:.0f} meV, because tolerance is {plan.tolerance}: "
            f"{_REMEDIES['tolerance']}",
            AccuracyWarning if asked.tolerance is None else InputWarning,
            stacklevel=4,
        )


def warn_of_gap_error(findings: Findings, asked: HybridOptions, periodic: bool) -> None:
    """Warn if the estimate is above 5 meV, or 100 meV in a metal, or if a crystal has lost its gap.

    It is an `InputWarning` if the cause is an option that was given.
    """
    before = findings.before
    if periodic and before.gap and not before.carriers and not findings.after.gap:
        warnings.warn(
            "the run has a gap but the hybrid has none, most likely because kmesh is "
            f"{findings.options['kmesh']}: {_REMEDIES['kmesh']}",
            AccuracyWarning if asked.kmesh is None else InputWarning,
            stacklevel=4,
        )
    elif findings.after.gap:
        _warn_above(_PROMISED, "the gap", findings.gap_errors, findings, asked)
    else:
        # `warn_of_exchange_error` and `warn_of_loss` speak of a metal's tolerance.
        others = {cause: part for cause, part in findings.gap_errors.items() if cause != "tolerance"}
        _warn_above(_PROMISED_OF_METAL, "the levels, measured from the Fermi level,", others, findings, asked)


def _warn_above(
    limit: float, subject: str, parts: dict[str, float], findings: Findings, asked: HybridOptions
) -> None:
    if math.hypot(*parts.values()) > limit:
        cause = max(parts, key=parts.__getitem__)
        warnings.warn(
            f"{subject} may be off by {findings.gap_error / MEV:.0f} meV, mostly because {cause} is "
            f"{findings.options[cause]}: {_REMEDIES[cause]}",
            AccuracyWarning if getattr(asked, cause) == getattr(HybridOptions, cause) else InputWarning,
            stacklevel=5,
        )
