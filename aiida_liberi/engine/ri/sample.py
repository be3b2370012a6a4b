"""The error of the resolution of the identity, against exact integrals.

What a fit leaves of the products is positive semidefinite in the Coulomb metric. By Schwarz's inequality its
largest element among some products is on the diagonal, so the blocks of a pair with itself tell the most.
"""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings

_SHELLS = 3  # of neighbours, for each two species
_WIDTH = 0.5  # of such a shell, in bohr
_MOST = 16


def sampled_pairs(pairs: PairList) -> IntArray:
    """For each two species, a pair from each of the nearest shells of neighbours. The closest come first."""
    keys, chosen = pairs.keys(), []
    distances: dict[tuple[str, str], list[float]] = {}
    for n in sorted(range(len(keys)), key=lambda n: keys[n][2]):
        seen = distances.setdefault(keys[n][:2], [])
        if not seen or (len(seen) < _SHELLS and keys[n][2] > seen[-1] + _WIDTH):
            seen.append(keys[n][2])
            chosen.append(n)
    return np.array(chosen[: _MOST + len(pairs.system.bases)], dtype=np.int64)


def exact_blocks(placed: Placed, settings: Settings) -> list[FloatArray]:
    """The block of each pair with itself."""
    own = np.arange(len(placed))
    return list(
        Integrator(placed, settings, 2**26).each_block(placed, Quartets.at_home(own, own, settings.tolerance))
    )


def fitted_blocks(factor: FloatArray, pairs: PairList) -> list[FloatArray]:
    """The same from B, given for the products of these pairs."""
    return [part.T @ part for part in np.split(factor, np.cumsum(pairs.shapes.prod(axis=1))[:-1], axis=1)]


def largest_difference(first: list[FloatArray], second: list[FloatArray]) -> float:
    """Over the blocks that both lists have."""
    return max((float(np.abs(a - b).max()) for a, b in zip(first, second, strict=False)), default=0.0)
