"""Derivatives of whole blocks with respect to their four centres."""

from collections.abc import Iterator

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.gradients import center_derivatives
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets


def gradient_blocks(integrator: Integrator, gradient: Placed, quartets: Quartets) -> Iterator[FloatArray]:
    """Each quartet's derivatives as [centre, axis, bra product, ket product].

    `gradient` holds the gradient density of each of the integrator's pairs. The ket's derivatives come from the
    same quartet with its bra and its ket exchanged.
    """
    mirrored = Quartets(quartets.ket, quartets.bra, -quartets.cells, -quartets.shifts, quartets.tolerances)
    sides = zip(
        integrator.each_block(gradient, quartets), integrator.each_block(gradient, mirrored), strict=True
    )
    for p, q, (of_bra, of_ket) in zip(quartets.bra, quartets.ket, sides, strict=True):
        bra, ket = (integrator.kets.densities[pair].layout for pair in (p, q))
        first = center_derivatives(bra, of_bra).reshape(2, 3, bra.size, ket.size)
        second = center_derivatives(ket, of_ket).reshape(2, 3, ket.size, bra.size)
        block = np.concatenate([first, second.swapaxes(2, 3)])
        # The exact derivatives sum to zero, so their mean is pure error.
        yield block - block.mean(axis=0)
