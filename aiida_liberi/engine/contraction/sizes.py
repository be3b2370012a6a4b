"""A quick estimate of the largest integral of a block, from a few numbers for each pair.

Each pair counts as a Gaussian cloud of charge with an exponential tail. Two pairs at a distance R meet through
their clouds, as q q'/R times the interaction's `share_felt`, or through their tails, as n n' exp(-R/λ). The *size*
of their block is the larger of the two, but at most Schwarz's bound n n'.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.overlaps.expansion import TAIL_RATIO
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.far_field import share_felt
from aiida_liberi.engine.simd.compiled import compiled

_BULK = 3  # the first radii of a pair's extent describe its bulk, and the others its tail


class Clouds(NamedTuple):
    """The figures of each pair, and the interaction.

    Attributes
    ----------
    norms, charges
        n, the largest Coulomb norm (a|a)^(1/2) of a pair's functions, and q, the largest ∫ |a|.
    widths, decays
        w of the cloud exp(-r²/w²), and λ of the tail exp(-r/λ).
    """

    centers: FloatArray
    norms: FloatArray
    charges: FloatArray
    widths: FloatArray
    decays: FloatArray
    interaction: Interaction


def clouds_of(placed: Placed, interaction: Interaction) -> Clouds:
    """The clouds of some pairs. That of a pair with several parts is centred on their charges."""
    parts, starts = placed.parts, placed.pairs.first_part[:-1]
    owner = np.repeat(np.arange(len(starts)), np.diff(placed.pairs.first_part))
    norms, charges = np.add.reduceat(parts.norm, starts), np.add.reduceat(parts.charge, starts)
    centers = np.add.reduceat(parts.charge[:, None] * parts.center, starts) / charges[:, None]
    offsets = np.linalg.norm(parts.center - centers[owner], axis=1)
    radii = np.maximum.reduceat(parts.radii + offsets[:, None], starts)
    depths = -np.log(TAIL_RATIO) * np.arange(1, radii.shape[1] + 1)
    # The first radius leaves out a third of the charge, as 1.3 w does of a Gaussian's.
    return Clouds(
        centers, norms, charges, radii[:, 0] / 1.3, (radii / depths)[:, _BULK:].max(axis=1), interaction
    )


@compiled
def block_size(clouds: Clouds, bra: int, ket: int, distance: float) -> float:
    """The size of the block of two pairs whose centres are so far apart."""
    square, bound = clouds.widths[bra] ** 2 + clouds.widths[ket] ** 2, clouds.norms[bra] * clouds.norms[ket]
    decay = max(clouds.decays[bra], clouds.decays[ket])
    screened = share_felt(clouds.interaction, distance, square, decay)
    far = clouds.charges[bra] * clouds.charges[ket] * screened / math.sqrt(distance**2 + math.pi / 4 * square)
    near = bound * math.exp(-distance / decay)
    return min(max(far, near), bound)


@compiled
def block_reach(clouds: Clouds, bra: int, ket: int, smallest: float) -> float:
    """A distance past which the size of that block is below `smallest`. The interaction must have a range."""
    distance = clouds.widths[bra] + clouds.widths[ket]
    while block_size(clouds, bra, ket, distance) > smallest:
        distance *= 1.1
    return distance


def longest_reach(clouds: Clouds, smallest: float) -> float:
    """The largest `block_reach` of any two pairs, from above."""
    columns = clouds.norms, clouds.charges, clouds.widths, clouds.decays
    norm, charge, width, decay = (values.max(keepdims=True) for values in columns)
    # A wide cloud reaches farther, but a narrow one has the stronger field nearby.
    widest = Clouds(
        clouds.centers, norm, charge * np.sqrt(width / clouds.widths.min()), width, decay, clouds.interaction
    )
    return block_reach(widest, 0, 0, smallest)
