"""The symmetry-unique quartets of a system, in tiles that make good tasks.

A quartet is a bra pair, a ket pair, and a lattice translation of the ket. Of its eight images under the exchange
of indices, one is listed: the ket is no later than the bra, and a pair meets itself only at forward translations.
"""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within, is_forward, lattice_vectors
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Parts, Placed
from aiida_liberi.engine.quartets.cutoffs import reach
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.simd.compiled import compiled

_TILE = 900  # products in a tile of a molecule, so that two tiles make a task of some 50 ms
_FEW_TASKS = 1024  # beyond these, the number of tasks grows as the square root of the work
_SAMPLED = 32  # tiles from which that work is estimated
_EVERYWHERE = 1e100


class Tiling:
    """Runs of consecutive pairs, and the pairs of runs that can hold a significant quartet.

    It depends on the system and the tolerance alone, and never on the number of workers.
    """

    def __init__(self, pairs: PairList, placed: Placed, tolerance: float, omega: float | None) -> None:
        self.pairs, self.placed, self.tolerance, self.omega = pairs, placed, tolerance, omega or 0.0
        self._lattice = lattice_vectors(pairs.system)
        self._anchors = placed.parts.center[placed.pairs.first_part[:-1]]
        farthest = self._farthest()
        images = len(images_within(np.zeros((1, 3)), np.array([0.6 * farthest]), self._lattice)[0])
        size = min(_TILE / math.sqrt(max(images, 1)), placed.sizes.sum() / 4)
        # A large job gets longer tasks as well as more of them, since its client spends time on each.
        sample = self._runs(size)
        step = len(sample) // _SAMPLED + 1
        growth = max(step * len(self._near_tiles(sample, farthest, step)) / _FEW_TASKS, 1) ** 0.25
        self.bounds: IntArray = self._runs(size * growth)
        self.tasks: IntArray = self._near_tiles(self.bounds, farthest)

    def __len__(self) -> int:
        return len(self.tasks)

    def quartets(self, task: int) -> Quartets:
        """The unique quartets of a task that may be significant."""
        found = self.between(*(np.arange(*self.bounds[tile : tile + 2]) for tile in self.tasks[task]))
        return found[(found.bra > found.ket) | ((found.bra == found.ket) & is_forward(found.cells))]

    def between(self, bras: IntArray, kets: IntArray) -> Quartets:
        """Every quartet of these bras with these kets that may be significant."""
        bra, ket = np.repeat(bras, len(kets)), np.tile(kets, len(bras))
        radii = _pair_reach(
            self.placed.parts, self.placed.pairs.first_part, bra, ket, self.tolerance, self.omega
        )
        index, cells = images_within(self._anchors[ket] - self._anchors[bra], radii, self._lattice)
        return Quartets(
            bra[index], ket[index], cells, cells @ self._lattice, np.full(len(index), self.tolerance)
        )

    def _farthest(self) -> float:
        """A bound on the distance between the anchors of two pairs that interact."""
        parts = self.placed.parts
        if not len(self.pairs):
            return 0.0
        widest = Parts._make(values.max(axis=0, keepdims=True) for values in parts)
        bond = np.linalg.norm(self.pairs.bonds, axis=1).max() * (len(parts.norm) > len(self.pairs))
        return min(reach(widest, 0, widest, 0, self.tolerance, self.omega) + 2 * bond, _EVERYWHERE)

    def _runs(self, products: float) -> IntArray:
        """The bounds of tiles with about so many products."""
        sizes = self.placed.sizes
        tile = (np.cumsum(sizes) - sizes) // max(products, 1)
        return np.append(np.flatnonzero(np.diff(tile, prepend=-1)), len(sizes))

    def _near_tiles(self, bounds: IntArray, farthest: float, step: int = 1) -> IntArray:
        """Rows of two tiles that may interact, for one bra tile in `step`."""
        tiles = np.split(self._anchors, bounds[1:-1]) if len(self.pairs) else []
        centers = np.array([tile.mean(axis=0) for tile in tiles])
        radii = np.array([np.linalg.norm(tile - tile.mean(axis=0), axis=1).max() for tile in tiles])
        tasks = [np.empty((0, 2), np.int64)]
        for bra in range(0, len(tiles), step):
            within = radii[: bra + 1] + radii[bra] + max(farthest, 1e-9)
            kets = np.unique(images_within(centers[: bra + 1] - centers[bra], within, self._lattice)[0])
            tasks.append(np.column_stack([np.full(len(kets), bra), kets]))
        return np.concatenate(tasks)


def multiplicities(pairs: PairList, quartets: Quartets) -> FloatArray:
    """The share of its eight images that each quartet stands for: 1, or less where some of them coincide."""
    own_image = (quartets.bra == quartets.ket) & ~quartets.cells.any(axis=1)
    return 0.5 ** np.sum([pairs.on_site[quartets.bra], pairs.on_site[quartets.ket], own_image], axis=0)


def count_integrals(pairs: PairList, quartets: Quartets) -> int:
    """The number of symmetry-unique integrals in some blocks."""
    shapes = pairs.shapes
    products = np.where(pairs.on_site, shapes[:, 0] * (shapes[:, 0] + 1) // 2, shapes.prod(axis=1))
    bra, ket = products[quartets.bra], products[quartets.ket]
    own_image = (quartets.bra == quartets.ket) & ~quartets.cells.any(axis=1)
    return int(np.where(own_image, bra * (bra + 1) // 2, bra * ket).sum())


@compiled
def _pair_reach(
    parts: Parts, first_part: IntArray, bra: IntArray, ket: IntArray, tolerance: float, omega: float
) -> FloatArray:
    """The `reach` of whole pairs, as a distance between their first parts."""
    radii = np.full(len(bra), -1.0)
    for n in range(len(bra)):
        p, q = first_part[bra[n]], first_part[ket[n]]
        for a in range(p, first_part[bra[n] + 1]):
            for b in range(q, first_part[ket[n] + 1]):
                radius = reach(parts, a, parts, b, tolerance, omega)
                if radius > 0:
                    for axis in range(3):
                        radius += abs(parts.center[a, axis] - parts.center[p, axis])
                        radius += abs(parts.center[b, axis] - parts.center[q, axis])
                    radii[n] = max(radii[n], min(radius, _EVERYWHERE))
    return radii
