"""The orders L that a segment needs at each k, from Schwarz bounds."""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES


@compiled
def _order_needed(own: FloatArray, other: FloatArray, spread: FloatArray, allowed: float) -> int:
    """The highest L of a density that matters to another.

    Seen from the first centre, the other density has order L only through its own orders above L - λ, with
    the weight `spread[λ]` that a plane wave of phase kR has there.
    """
    for l in range(len(own) - 2, 0, -1):
        if own[l] * other[0] >= allowed:
            for lam in range(max(l - len(other) + 1, 0), l + 1):
                if own[l] * spread[lam] * other[l - lam] >= allowed:
                    return l
    return 0


@compiled
def group_orders(first: FloatArray, second: FloatArray, phases: FloatArray, allowed: FloatArray) -> IntArray:
    """The highest L of the two densities in each group of k nodes, up to the last group that matters.

    `first` and `second` are their `tail_norms`, and `phases` is kR at every node. `allowed` holds the errors
    that leaving out groups, and leaving out orders, may make.
    """
    groups, dropped = min(len(first), len(second)), 0.0
    while groups > 0 and dropped + first[groups - 1, 0] * second[groups - 1, 0] < allowed[0]:
        groups -= 1
        dropped += first[groups, 0] * second[groups, 0]
    orders, spread = np.empty((2, groups), np.int64), np.ones(max(first.shape[1], second.shape[1]))
    for group in range(groups):
        bessel, phase = 1.0, phases[group * LANES : (group + 1) * LANES].max()
        for lam in range(1, len(spread)):
            bessel *= phase / (2 * lam + 1)
            spread[lam] = min(bessel * math.sqrt(2 * lam + 1), 1.0)
        # The terms of all groups can add up, so each gets its share.
        share = allowed[1] / max(groups, 8)
        orders[0, group] = _order_needed(first[group], second[group], spread, share)
        orders[1, group] = _order_needed(second[group], first[group], spread, share)
    return orders
