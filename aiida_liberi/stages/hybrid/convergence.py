"""When the hybrid loop has converged, when it will not, and what the user is told then."""

import warnings

from aiida_liberi.dft.result import Step
from aiida_liberi.errors import AccuracyWarning
from aiida_liberi.stages.hybrid.options import MEV

CONVERGED = 4e-5  # hartree, about 1 meV: the `remaining_change` at which the loop ends

# The ratio of one step's change to that of the step before.
_FASTEST = 0.25
_SLOWEST_MIXED = 0.5
SLOWEST_PLAIN = 0.9  # without mixing, the filled state of a split level can turn this slowly
_FIRST_JUDGED = 6  # the step by which only the slowest motion is left


def remaining_change(steps: list[Step], slowest: float = _SLOWEST_MIXED) -> float:
    """How far the levels would still move, if the steps went on shrinking as the last one did.

    The first step is no guide to that rate. By default the result is from a third of the last change to all of it.
    """
    last = steps[-1].change
    ratio = last / steps[-2].change if len(steps) > 2 and steps[-2].change else 1.0
    ratio = min(max(ratio, _FASTEST), slowest)
    return last * ratio / (1 - ratio)


def is_hopeless(steps: list[Step], max_steps: int) -> bool:
    """Whether the levels would still move at `max_steps`, if the steps went on shrinking as the last two did."""
    if len(steps) < _FIRST_JUDGED or not steps[-3].change:
        return False
    ratio = min((steps[-1].change / steps[-3].change) ** 0.5, SLOWEST_PLAIN)
    return bool(steps[-1].change * ratio ** (max_steps - len(steps)) * ratio / (1 - ratio) > CONVERGED)


def warn_of_no_convergence(steps: list[Step], max_steps: int, has_open_level: bool) -> None:
    """Say how far the last step moved the levels, why if that is known, and what to do."""
    ended = "did not converge in" if len(steps) >= max_steps else "did not converge, and was stopped after"
    advice = "Raise max_steps"
    if has_open_level:
        advice = (
            "The run has a partly filled degenerate level. Exact exchange splits it, and the energy hardly depends on "
            "which of its states are occupied. Repeat the run with spin polarisation, or with the atoms relaxed "
            "without symmetry, so that it has a gap; for a metal give a finer kmesh. Or raise max_steps to 100"
        )
    warnings.warn(
        f"the self-consistent loop {ended} {len(steps)} steps: the last one, which is kept, still moved a level by "
        f"{steps[-1].change / MEV:.1f} meV. {advice}",
        AccuracyWarning,
        stacklevel=4,
    )
