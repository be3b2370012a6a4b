"""The error of the resolution of the identity, measured on a sample of exact integrals.

The matrix of errors, exact (ab|cd) minus fitted (ab|cd), is positive semidefinite. So its largest element is
on the diagonal, and it is enough to compute the block of each sampled pair with itself.
"""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings

_DISTANCES = 3  # distinct distances that are sampled for each two species
_SEPARATION = 0.5  # bohr by which two distances must differ to count as distinct
_MOST = 16  # sampled pairs, beyond one for each species


def sampled_pairs(pairs: PairList) -> IntArray:
    """The indices of the pairs to sample, closest first: for each two species, one at each short distance."""
    keys, chosen = pairs.keys(), []
    distances: dict[tuple[str, str], list[float]] = {}
    for n in sorted(range(len(keys)), key=lambda n: keys[n][2]):
        seen = distances.setdefault(keys[n][:2], [])
        if not seen or (len(seen) < _DISTANCES and keys[n][2] > seen[-1] + _SEPARATION):
            seen.append(keys[n][2])
            chosen.append(n)
    return np.array(chosen[: _MOST + len(pairs.system.bases)], dtype=np.int64)


def exact_blocks(placed: Placed, settings: Settings) -> list[FloatArray]:
    """The four-centre block of each pair with itself, as [product, product]."""
    own = np.arange(len(placed))
    return list(
        Integrator(placed, settings, 2**26).each_block(placed, Quartets.at_home(own, own, settings.tolerance))
    )


def fitted_blocks(factor: FloatArray, pairs: PairList) -> list[FloatArray]:
    """The fitted block Bᵀ B of each pair with itself. `factor` is B as [P, product of these pairs]."""
    return [
        columns.T @ columns for columns in np.split(factor, np.cumsum(pairs.shapes.prod(axis=1))[:-1], axis=1)
    ]


def largest_difference(first: list[FloatArray], second: list[FloatArray]) -> float:
    """The largest absolute difference between corresponding blocks, as far as the shorter list goes."""
    return max((float(np.abs(a - b).max()) for a, b in zip(first, second, strict=False)), default=0.0)
