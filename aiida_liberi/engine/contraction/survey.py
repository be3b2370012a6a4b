"""A sample of the blocks that add to one element of K, of J or of the forces, and how their errors add up."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.listing import EXCHANGE, Weights, listed
from aiida_liberi.engine.contraction.sizes import Clouds
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.symmetry.classes import unrelated

_ATOMS = 3  # whose elements are surveyed
_COUPLES = (2000, 1000, 300, 100)  # that are sampled, by the number of periodic directions


@dataclass(frozen=True, eq=False)
class Survey:
    """About `counts[n]` blocks contribute `contributions[n]` each to one element.

    They belong to so many `couples` of a bra and a ket. `weaker` is the smaller norm of a block's two pairs.
    """

    contributions: FloatArray
    counts: FloatArray
    couples: float
    weaker: FloatArray

    def images(self, threshold: float) -> float:
        """The mean number of a couple's quartets that contribute more than a threshold."""
        return float(self.counts[self.contributions > threshold].sum() / max(self.couples, 1))

    def total(self, low: float, high: float) -> float:
        """The sum of the contributions between two bounds."""
        is_between = (self.contributions > low) & (self.contributions <= high)
        return float(self.counts[is_between] @ self.contributions[is_between])

    def error(self, limit: float, power: float) -> float:
        """(Σ eᵖ)^(1/p) over the blocks, where e is a block's contribution, but no more than `limit`."""
        return float(self.counts @ np.minimum(self.contributions, limit) ** power) ** (1 / power)

    def pair_error(self, power: float) -> float:
        """(Σ eᵖ)^(1/p) over the blocks, if every pair is wrong by a function of unit norm."""
        return float(self.counts @ (self.contributions / self.weaker) ** power) ** (1 / power)

    def limit(self, error: float, power: float) -> float:
        """The limit at which the blocks reach some `error`. It is no more than that error."""
        if self.error(error, power) <= error:
            return error
        lowest = -np.log(2 * self.counts.sum()) / power
        found = brentq(lambda x: self.error(error * np.exp(x), power) / error - 1, lowest, 0, xtol=1e-3)
        return error * float(np.exp(found))


def surveys(
    pairs: PairList, clouds: Clouds, weights: Weights, kind: int, forces: bool, floor: float
) -> list[Survey]:
    """A survey of the Coulomb or exchange contributions above `floor`, for each of a few atoms.

    The element is the force on the atom, or one of its own block of J or K, which collects the most blocks.
    """
    thresholds, results, either = np.where(np.arange(2) == kind, floor, np.inf), [], 2 - pairs.on_site
    for atom in _busiest_atoms(pairs, clouds, weights):
        # In how many orders of its two atoms each pair adds to the element, as a bra and as a ket.
        ends = (pairs.atoms == atom).sum(axis=1) * either // 2
        bras = ends if forces or kind == EXCHANGE else ends * (pairs.atoms == atom).all(axis=1)
        kets = ends if kind == EXCHANGE and not forces else either
        bra, ket = (each.ravel() for each in np.meshgrid(np.flatnonzero(bras), np.flatnonzero(kets)))
        strength = np.cbrt(clouds.norms[bra] * clouds.norms[ket])
        chances = np.minimum(_COUPLES[sum(pairs.system.pbc)] * strength / strength.sum(), 1)
        drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        couples, counts = unrelated(bra[drawn], ket[drawn]), (bras[bra] * kets[ket] / chances)[drawn]
        found = listed(pairs, clouds, couples, weights, thresholds)
        weaker = np.minimum(clouds.norms[couples.bra], clouds.norms[couples.ket])[found.couples]
        results.append(
            Survey(found.sizes * found.weights[:, kind], counts[found.couples], counts.sum(), weaker)
        )
    return results


def _busiest_atoms(pairs: PairList, clouds: Clouds, weights: Weights) -> IntArray:
    """Of each species the atom with the strongest pairs and density, for the few species where those are most."""
    symbols = np.array(pairs.system.symbols)
    load = np.bincount(pairs.atoms.ravel(), np.repeat(clouds.norms, 2), len(symbols))
    ranked = np.argsort(-load * np.sqrt((weights.first**2).sum(axis=(0, 1, 2, 4))), kind="stable")
    return ranked[np.sort(np.unique(symbols[ranked], return_index=True)[1])][:_ATOMS]
