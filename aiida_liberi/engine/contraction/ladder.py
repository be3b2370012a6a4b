"""The ladder of limits that a contraction goes down.

A *rung* has the limits that the survey gives for one of the tolerances 1, 0.3, 0.1, 0.03, … Its *margin* is the blocks
that it keeps and the rung above does not. Neither depends on the tolerance that was asked for, so a tighter tolerance
cannot stop on a higher rung than a looser one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from aiida_liberi.engine.contraction.screening import LOOSEST, Limits
from aiida_liberi.engine.contraction.shares import MARGIN, Shares

# For blocks of one sign, a margin of the usual width adds about 2.5 times less than the one above it.
_MARGIN_FALLS = 2.5
_POWER = math.log(_MARGIN_FALLS, MARGIN)  # so a margin's sum goes with this power of its threshold
_HEADROOM = 3  # rungs, at least, that may follow a margin before its blocks are too rough
# In dense lithium hydride, the errors of the strong blocks add up to as much as the margin does. They fall with about
# the square root of their limit, and beyond a factor of 16 they are lost among the other errors.
_HARMLESS_MARGIN = 0.35  # in units of the tolerance
_MOST_TIGHTENING = 16.0
_NO_CEILINGS = np.full(2, np.inf)


def tolerance_of(rung: int) -> float:
    """The tolerance of a rung. The number of the rung grows downwards, from 0 for a tolerance of 1."""
    decades, is_between = divmod(-rung, 2)
    return float(f"{3 if is_between else 1}e{decades}")


def first_rung(tolerance: float) -> int:
    """The highest rung that meets a tolerance, but for rounding errors."""
    rung = math.floor(-2 * math.log10(tolerance)) - 1
    while tolerance_of(rung) > tolerance * (1 + 1e-9):
        rung += 1
    return rung


@dataclass(frozen=True, eq=False)
class Ladder:
    """The rungs of one density. `survey` gives the shares of a tolerance."""

    survey: Callable[[float], Shares]
    _surveyed: dict[int, Shares] = field(default_factory=dict)

    def __getitem__(self, rung: int) -> Shares:
        if rung not in self._surveyed:
            self._surveyed[rung] = self.survey(tolerance_of(rung))
        return self._surveyed[rung]

    def whole(self, rung: int) -> Limits:
        """The limits for all blocks of a rung, with its margin apart."""
        own = self[rung]
        return Limits(own.thresholds, self[rung - 1].thresholds, _NO_CEILINGS, own.block_errors, own.images)

    def margin(self, rung: int, excess: float) -> Limits:
        """The limits for a rung's margin alone, after the margin above has added `excess` times too much.

        Its blocks are accurate enough for the rung on which that excess should be gone.
        """
        own, above = self[rung], self[rung - 1]
        ahead = math.ceil(math.log(excess, _MARGIN_FALLS))
        errors = own.block_errors / MARGIN ** max(ahead, _HEADROOM)
        images = max(own.images - above.images, 1.0)
        return Limits(own.thresholds, above.thresholds, above.thresholds, errors, images)

    def above_margin(self, rung: int, last: int, seen: float) -> Limits:
        """The limits for the blocks above a rung's margin, with at least the accuracy of the `last` rung.

        `seen` is the most that any margin has added, in units of the tolerance.
        """
        above = self[rung - 1]
        # A power of 2, so that the order in which the workers added up a margin does not matter.
        doublings = math.ceil(2 * math.log2(max(seen / _HARMLESS_MARGIN, 1.0)))
        errors = self[last].block_errors / min(2.0**doublings, _MOST_TIGHTENING)
        return Limits(above.thresholds, above.thresholds, _NO_CEILINGS, errors, above.images)

    def is_accurate(self, limits: Limits, last: int) -> bool:
        """Whether the blocks within some limits are as accurate as the `last` rung asks."""
        return bool((np.minimum(limits.errors, LOOSEST * limits.ceilings) <= self[last].block_errors).all())

    def widening(self, rung: int) -> float:
        """How many times more a rung's margin would add at the usual width. A wider one is taken as it is."""
        own, above = self[rung].thresholds, self[rung - 1].thresholds
        wanted = np.isfinite(own)
        width = float((above[wanted] / own[wanted]).min())
        return max((_MARGIN_FALLS - 1) / (width**_POWER - 1), 1.0)
