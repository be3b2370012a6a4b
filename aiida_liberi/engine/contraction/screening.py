"""Which quartets a term of J, K or the forces needs, and how accurately."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.listing import Weights, listed
from aiida_liberi.engine.contraction.sizes import Clouds, longest_reach
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.tiling import EVERYWHERE, Tiler
from aiida_liberi.engine.symmetry.classes import Classes

LOOSEST = 0.1  # the largest tolerance of a block, in units of its size


@dataclass(frozen=True, eq=False)
class Limits:
    """The blocks of one round, and their accuracy. Each array is [Coulomb, exchange], and infinity means no limit.

    Attributes
    ----------
    thresholds
        A block is left out unless one of its contributions exceeds these.
    margins
        It is marginal, and is summed apart, unless one exceeds these.
    ceilings
        It belongs to another round if one exceeds these.
    errors
        What its error, times its weights, may reach.
    images
        About how many such blocks a bra and a nearby ket make.
    """

    thresholds: FloatArray
    margins: FloatArray
    ceilings: FloatArray
    errors: FloatArray
    images: float


@dataclass(frozen=True, eq=False)
class Selection:
    """Quartets with their tolerances, the number of equivalent ones that each stands for, and the marginal ones."""

    quartets: Quartets
    copies: FloatArray
    marginal: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Selection":
        return Selection(self.quartets[chosen], self.copies[chosen], self.marginal[chosen])


@dataclass(frozen=True, eq=False)
class Screen:
    """Lists the quartets of one term, whose density has the symmetry of `classes`."""

    clouds: Clouds
    classes: Classes
    weights: Weights
    limits: Limits

    @property
    def smallest(self) -> float:
        """The size below which no block counts, whatever part of the density it meets."""
        return float(self.limits.thresholds.min()) / max(self.weights.largest, 1e-100)

    @property
    def is_empty(self) -> bool:
        """Whether even the largest block falls short of the thresholds."""
        return bool(self.clouds.norms.max(initial=0) ** 2 <= self.smallest)

    def select(self, bras: IntArray, kets: IntArray, exchange: bool) -> Selection:
        """One quartet of each class that counts, among those of some `classes.bras` with some kets.

        With `exchange`, (ij|kl) also stands for (kl|ij), and the two together count as one copy.
        """
        pairs, couples, limits = self.classes.pairs, self.classes.couples(bras, kets, exchange), self.limits
        found = listed(pairs, self.clouds, couples, self.weights, limits.thresholds)
        contributions = found.sizes[:, None] * found.weights
        marginal = _within(contributions, limits.margins)
        tolerances = np.minimum(1 / (found.weights / limits.errors).max(axis=1), LOOSEST * found.sizes)
        bra, ket = couples.bra[found.couples], couples.ket[found.couples]
        quartets = Quartets(bra, ket, found.cells, found.cells @ lattice_vectors(pairs.system), tolerances)
        selection = Selection(quartets, len(self.classes.group) / found.fixing, marginal)
        return selection[_within(contributions, limits.ceilings)]

    def tasks(self, sizes: IntArray, images: float) -> IntArray:
        """The tasks of `Tiler`, for pairs with so many products, of which two make about `images` quartets."""
        if self.is_empty:
            return np.empty((0, 4), np.int64)
        farthest = (
            longest_reach(self.clouds, self.smallest) if self.clouds.interaction.has_range else EVERYWHERE
        )
        lattice, classes = lattice_vectors(self.classes.pairs.system), self.classes
        return Tiler(self.clouds.centers, sizes, lattice, farthest, classes.bras, classes.first).tasks(images)


def _within(contributions: FloatArray, bounds: FloatArray) -> np.ndarray:
    """For each block, whether neither of its contributions exceeds its bound. `listed` compares them likewise."""
    return np.asarray((contributions <= bounds).all(axis=1))
