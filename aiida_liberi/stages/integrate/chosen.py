"""From the blocks that are asked for to the quartets of pairs that make them."""

from dataclasses import replace
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.lattice import is_forward, lattice_vectors
from aiida_liberi.engine.quartets.estimate import telling_pairs, telling_quartets
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.formats.hdf5.chosen import checked_blocks
from aiida_liberi.formats.hdf5.permutations import images_of


def chosen_blocks(overlaps: Overlaps, blocks: Any) -> IntArray:
    """The blocks that are asked for, as rows of four atoms and the three cells of the last three.

    ``"telling"`` asks for the blocks of the pairs that the error estimate recomputes.
    """
    rows = checked_blocks(overlaps.system, blocks)
    if rows is not None:
        return rows
    if not len(overlaps.pairs):
        return np.zeros((1, 13), np.int64)
    chosen = telling_pairs(overlaps)
    quartets = telling_quartets(overlaps.pairs, chosen, overlaps.settings.tolerance)
    bra, ket = overlaps.pairs[chosen[quartets.bra]], overlaps.pairs[chosen[quartets.ket]]
    return np.hstack([bra.atoms, ket.atoms, bra.cells, quartets.cells, quartets.cells + ket.cells])


def quartets_of(overlaps: Overlaps, rows: IntArray, tolerance: float) -> Quartets:
    """The quartets of some rows of `chosen_blocks`, each once and in the form that a whole set stores.

    A block with a negligible pair is left out.
    """
    pairs = np.hstack([overlaps.pairs.atoms, overlaps.pairs.cells]).tolist()
    number, found = {tuple(pair): n for n, pair in enumerate(pairs)}, set()
    for image in (image for row in rows for image in images_of(row)):
        second, third, fourth = np.reshape(image[4:], (3, 3))
        bra, ket = number.get((*image[:2], *second)), number.get((*image[2:4], *(fourth - third)))
        if bra is not None and ket is not None and (bra > ket or (bra == ket and is_forward(third))):
            found.add((bra, ket, *third.tolist()))
    table = np.array(sorted(found), np.int64).reshape(-1, 5)
    bras, kets, cells = table[:, 0].copy(), table[:, 1].copy(), table[:, 2:].copy()
    shifts = cells @ lattice_vectors(overlaps.system)
    return Quartets(bras, kets, cells, shifts, np.full(len(table), tolerance))


def narrowed(overlaps: Overlaps, quartets: Quartets) -> Overlaps:
    """The overlaps with only the pairs of these quartets, so that an error estimate covers just those."""
    used = np.union1d(quartets.bra, quartets.ket)
    kept, density_of = np.unique(overlaps.density_of[used], return_inverse=True)
    densities = [overlaps.densities[n] for n in kept]
    return replace(overlaps, pairs=overlaps.pairs[used], densities=densities, density_of=density_of)
