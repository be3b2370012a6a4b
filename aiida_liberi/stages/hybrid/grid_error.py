"""Estimate how far the grid of the local terms moves a hybrid's levels."""

import math
from collections.abc import Callable

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.stages.hybrid.fading import Fading
from aiida_liberi.stages.hybrid.loop import local_terms
from aiida_liberi.stages.hybrid.options import HybridPlan
from aiida_liberi.stages.hybrid.origin import semilocal_conversion
from aiida_liberi.stages.hybrid.response import Response
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States

CHECKING_GRID = 1.25  # times the step: the grid that the chosen one and the response's are compared with


def grid_error(
    problem: MeshProblem,
    fading: Fading,
    plan: HybridPlan,
    snapshot: Snapshot,
    states: States,
    shift: Callable[[Blocks], float],
) -> float:
    """The change of a difference of levels with the local terms on another grid, in hartree.

    `states` are those that the loop ended with, and `shift` gives the first-order change that some matrices cause.
    """
    coarser = local_terms(problem, CHECKING_GRID * plan.grid_step)
    origin = snapshot.origin
    on_coarser = shift(coarser.exchange(coarser.density(snapshot.density), plan.omega, plan.base)[1])
    errors = [plan.fraction * (on_coarser - shift(snapshot.semilocal))]
    if origin.semilocal is None and not plan.self_consistent:
        return abs(errors[0])
    start = coarser.density(origin.density)
    if origin.semilocal is not None:
        conversion = semilocal_conversion(problem.run, plan.base, coarser, start)[1]
        errors.append(shift(conversion) - shift(origin.semilocal))
    if plan.self_consistent:
        # This grid is finer than the response's own. The difference also shows what had not yet settled.
        end = coarser.density(fading.density(states, coarser.pattern))
        response = Response(problem.run, coarser, start, plan.base).of(end)[1]
        errors.append(shift(response) - shift(snapshot.response))
    return math.hypot(*errors)
