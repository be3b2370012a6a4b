"""Estimate the error of a hybrid's gap, part by part, and warn when it is above 5 meV."""

import warnings

import numpy as np

from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.result import Findings
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.errors import AccuracyWarning, InputWarning
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.hybrid.loop import Loop, remaining_change
from aiida_liberi.stages.hybrid.options import HybridOptions, HybridPlan
from aiida_liberi.stages.hybrid.planning import FINER, MEV, mesh_with_period
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.parallel.resources import Resources

_PROMISED = 5 * MEV
_COARSER = 1.25  # the grid that the chosen one is compared with
_BEYOND = 1.5  # the finer k mesh has an error of its own
_REMEDIES = {
    "kmesh": "use a finer kmesh",
    "grid_step": "use a smaller grid_step",
    "tolerance": "use a tighter tolerance",
    "max_steps": "the loop converges slowly",
}


def gap_errors(
    problem: MeshProblem, loop: Loop, plan: HybridPlan, snapshot: Snapshot, edges: Edges, resources: Resources
) -> dict[str, float]:
    """The likely error of the gap in hartree, under the name of the option that controls it. A metal has none.

    Each is a first-order change of the two states at the edges: with a model of exchange on a finer mesh, with
    the semilocal exchange on a coarser grid, and with K's error in each element. The loop's is what is left of it.
    """
    if not edges.gap:
        return dict.fromkeys(_REMEDIES, 0.0)
    run, correction = problem.run, CellMatrices.summed(snapshot.term, snapshot.response)
    gap = GapStates(run, edges, correction)
    grids = loop.local, LocalTerms(problem, _COARSER * plan.grid_step, resources)
    ours, coarser = (
        gap.shift(each.exchange(each.density(snapshot.density), plan.omega)[1]) for each in grids
    )
    return {
        "kmesh": plan.fraction * _mesh_error(problem, gap, plan, correction),
        "grid_step": plan.fraction * abs(ours - coarser),
        "tolerance": plan.fraction * gap.gain * snapshot.exact_error,
        "max_steps": remaining_change(snapshot.steps) if plan.self_consistent else 0.0,
    }


def _mesh_error(problem: MeshProblem, gap: GapStates, plan: HybridPlan, correction: CellMatrices) -> float:
    """How far the whole of the model's exchange moves the gap between the plan's mesh and a finer one."""
    system = problem.run.system
    if not system.periodic:
        return 0.0
    period = (np.linalg.norm(lattice_vectors(system), axis=1) * plan.mesh)[list(system.pbc)].min()
    counts = np.maximum(mesh_with_period(system, FINER * max(period, 45.0)), plan.mesh)
    finer = MeshProblem(problem.run, tuple(counts.tolist()))
    corrections = [correction] if plan.self_consistent else []
    ours, better = (gap.model_shift(each, each.states(*corrections), plan.omega) for each in (problem, finer))
    return _BEYOND * abs(ours - better)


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
