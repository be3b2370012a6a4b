"""Find the threshold of screening at which what K leaves out no longer moves the levels near the gap.

In most solids the omitted terms have either sign. In a dense one of light atoms they share a sign, and add up to a
hundred times more. So a few bras are computed at two thresholds, and the difference is measured on the levels.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.terms.exchange.accuracy import THRESHOLD_RATIO
from aiida_liberi.dft.terms.exchange.fitted import FittedExchange, Tasks, add_share
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.stages.hybrid.near_levels import NearLevels
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks

_SAMPLED = 4  # bras, or one of each species if those are more
_MOST_RUNGS = 5  # below the first threshold
# Omitted terms of one sign add up to about the root of the threshold, so the next rung takes half of them.
_BEYOND = 2.0


@dataclass(frozen=True, eq=False)
class Threshold:
    """A threshold, and the `error` that it leaves in a level.

    `sums` has the shares of the sampled `bras`, one rung lower, so that a build need not repeat them.
    """

    value: float
    error: float
    bras: IntArray
    sums: FloatArray


def measured_threshold(
    exchange: FittedExchange,
    density: Blocks,
    first: float,
    levels: NearLevels,
    tolerance: float,
    resources: Resources,
) -> Threshold:
    """The first threshold from `first` down whose error is within the tolerance, or the last one tried."""
    bras, copies = _sample(exchange)
    tasks = replace(exchange.tasks(density, first), bras=bras)
    sums = _summed(tasks, resources)
    for _ in range(_MOST_RUNGS + 1):
        value = tasks.threshold
        tasks = replace(tasks, threshold=value / THRESHOLD_RATIO)
        change = sums
        sums = _summed(tasks, resources)
        change -= sums
        error = _BEYOND * levels.moved_by(exchange.completed(change), copies)
        if error < tolerance:
            break
    return Threshold(value, error, bras, sums)


def _sample(exchange: FittedExchange) -> tuple[IntArray, float]:
    """A few bras, and how many times their pairs all pairs are."""
    pairs = exchange.geometry.pairs
    bras = exchange.bras
    of_species = bras[np.unique(exchange.geometry.neighbours.kinds[bras], return_index=True)[1]]
    others = np.setdiff1d(bras, of_species)
    count = min(max(_SAMPLED - len(of_species), 0), len(others))
    chosen = np.union1d(
        of_species, others[np.linspace(len(others) - 1, 0, count, endpoint=False).astype(int)]
    )
    return chosen, float(pairs.copies.sum() / pairs.copies[np.isin(pairs.pattern.first, chosen)].sum())


def _summed(tasks: Tasks, resources: Resources) -> FloatArray:
    """The sums of the tasks' shares."""
    sums = np.zeros_like(tasks.density)
    quiet = replace(resources, progress=None)
    run_tasks(Tasks.share, tasks, range(len(tasks.bras)), lambda _, share: add_share(share, sums), quiet)
    return sums
