"""The band edges before and after a hybrid, and the parts of their error."""

import math
import warnings

from aiida_liberi.dft.bands.edges import Edges, edges_on_mesh
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.errors import AccuracyWarning, NoMemoryError
from aiida_liberi.stages.hybrid.edges import edges_of_each
from aiida_liberi.stages.hybrid.fading import Fading, error_of_loss
from aiida_liberi.stages.hybrid.gap_error import CAUSES, gap_errors
from aiida_liberi.stages.hybrid.options import MEV, HybridPlan
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States


def gaps_of(
    problem: MeshProblem,
    fading: Fading,
    plan: HybridPlan,
    snapshot: Snapshot,
    states: States,
    correction: Blocks,
    loss: float,
) -> tuple[Edges, Edges, dict[str, float], bool]:
    """The edges before and after, the parts of the gap's error, and whether those were estimated.

    If the memory runs out here, the finished loop is kept with what is known so far, and a warning says so.
    """
    say = problem.resources.say
    heading = f"gap {snapshot.steps[-1].gap / (1000 * MEV):.3f} eV on the mesh"
    before, after = (
        edges_on_mesh(own.levels, problem.mesh.weights, problem.run.filling)[0]
        for own in (problem.states(), states)
    )
    errors = dict.fromkeys(CAUSES, 0.0)
    missing = "the band edges are only those on the k mesh, and the gap's error was not estimated"
    try:
        say(f"{heading}: seeking the band edges between its points")
        (before, _), (after, gap) = edges_of_each(problem, [(problem.states(), None), (states, correction)])
        missing = "the gap's error was not estimated"
        if gap is not None:
            say(f"gap {after.gap / (1000 * MEV):.3f} eV: estimating its error")
            errors = gap_errors(problem, fading, plan, snapshot, correction, states, gap)
    except (MemoryError, NoMemoryError):
        errors["kmesh"] = abs(after.gap - before.gap)
        warnings.warn(
            f"the memory ran out after the loop, so {missing}: the hybrid's whole change of the gap stands in for it",
            AccuracyWarning,
            stacklevel=4,
        )
        return before, after, errors, False
    if after.gap:
        errors["tolerance"] = math.hypot(errors["tolerance"], plan.fraction * error_of_loss(loss))
    return before, after, errors, True
