"""The band edges before and after a hybrid, and the parts of their error."""

import math
import warnings

from aiida_liberi.dft.bands.edges import Edges, edges_on_mesh
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.errors import AccuracyWarning, NoMemoryError
from aiida_liberi.stages.hybrid.dense_filling import DenseBands, filled_edges, has_carriers
from aiida_liberi.stages.hybrid.edges import edges_of_each
from aiida_liberi.stages.hybrid.fading import Fading, error_of_loss
from aiida_liberi.stages.hybrid.gap_error import CAUSES, gap_errors, metal_errors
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

    A metal's error is that of its levels, as measured from the Fermi level. If the memory runs out here, the finished
    loop is kept with what is known so far, and a warning says so.
    """
    say = problem.resources.say
    start = problem.states()
    before, after = (
        edges_on_mesh(own.levels, problem.mesh.weights, problem.run.filling)[0] for own in (start, states)
    )
    errors = dict.fromkeys(CAUSES, 0.0)
    missing = "the band edges are only those on the k mesh, and the gap's error was not estimated"
    try:
        if after.gap:
            say(
                f"gap {after.gap / (1000 * MEV):.3f} eV on the mesh: seeking the band edges between its points"
            )
        (before, _), (after, gap) = edges_of_each(problem, [(start, None), (states, correction)])
        missing = "the Fermi level is only that on the k mesh, and the error was not estimated"
        if has_carriers(problem, before):
            say("filling the run's bands on a dense mesh")
            before = filled_edges(problem, start, None, DenseBands.of(problem, start, None))[0]
        dense = None
        if has_carriers(problem, after):
            say("filling the hybrid's bands on a dense mesh")
            dense = DenseBands.of(problem, states, correction)
            after, gap = filled_edges(problem, states, correction, dense)
        missing = "the error was not estimated"
        if gap is not None:
            say(f"gap {after.gap / (1000 * MEV):.3f} eV: estimating its error")
            errors = gap_errors(problem, fading, plan, snapshot, correction, states, gap)
        elif dense is not None:
            say("a metal: estimating the error of its levels")
            errors = metal_errors(problem, fading, plan, snapshot, correction, states, dense)
        else:  # a molecule with a partly filled level
            return before, after, errors, True
    except (MemoryError, NoMemoryError):
        measure = "gap" if before.gap or after.gap else "Fermi level"
        errors["kmesh"] = abs(after.gap - before.gap) or abs(after.fermi - before.fermi)
        warnings.warn(
            f"the memory ran out after the loop, so {missing}: the hybrid's whole change of the {measure} stands "
            "in for it",
            AccuracyWarning,
            stacklevel=4,
        )
        return before, after, errors, False
    errors["tolerance"] = math.hypot(errors["tolerance"], plan.fraction * error_of_loss(loss))
    return before, after, errors, True
