"""Estimate the error of a hybrid's gap, part by part, and warn when it is above 5 meV."""

import warnings

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.result import Findings
from aiida_liberi.errors import AccuracyWarning, InputWarning
from aiida_liberi.stages.hybrid.fading import Fading
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.grid_error import grid_error
from aiida_liberi.stages.hybrid.kmesh import mesh_error
from aiida_liberi.stages.hybrid.loop import remaining_change
from aiida_liberi.stages.hybrid.options import MEV, HybridOptions, HybridPlan
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States

CAUSES = ("kmesh", "grid_step", "tolerance", "max_steps")  # the options that control the parts of the error

_PROMISED = 5 * MEV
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
    return {
        "kmesh": abs(of_mesh),
        "grid_step": of_grid,
        "tolerance": plan.fraction * max(gap.gain, _LEAST_GAIN) * snapshot.exact_error,
        "max_steps": remaining_change(snapshot.steps) if plan.self_consistent else 0.0,
    }


def warn_of_exchange_error(plan: HybridPlan, snapshot: Snapshot, asked: HybridOptions) -> None:
    """Warn if K may move the levels by more than 5 meV. This is for a metal, which has no gap to estimate."""
    if (error := plan.fraction * snapshot.exact_error) > _PROMISED:
        warnings.warn(
            f"the levels may be off by {error / MEV:.0f} meV, because tolerance is {plan.tolerance}: "
            f"{_REMEDIES['tolerance']}",
            AccuracyWarning if asked.tolerance is None else InputWarning,
            stacklevel=4,
        )


def warn_of_gap_error(findings: Findings, asked: HybridOptions, periodic: bool) -> None:
    """Warn if the estimate is above 5 meV, or if a crystal has lost its gap, which leaves no estimate.

    It is an `InputWarning` if the cause is an option that was given.
    """
    if periodic and findings.before.gap and not findings.after.gap:
        warnings.warn(
            "the run has a gap but the hybrid has none, most likely because kmesh is "
            f"{findings.options['kmesh']}: {_REMEDIES['kmesh']}",
            AccuracyWarning if asked.kmesh is None else InputWarning,
            stacklevel=4,
        )
    elif findings.gap_error > _PROMISED:
        cause = max(findings.gap_errors, key=findings.gap_errors.__getitem__)
        warnings.warn(
            f"the gap may be off by {findings.gap_error / MEV:.0f} meV, mostly because {cause} is "
            f"{findings.options[cause]}: {_REMEDIES[cause]}",
            AccuracyWarning if getattr(asked, cause) == getattr(HybridOptions, cause) else InputWarning,
            stacklevel=4,
        )
