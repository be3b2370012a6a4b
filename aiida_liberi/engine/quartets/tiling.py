"""The unique quartets of a system, in tiles that make good tasks.

A quartet is a bra pair, a ket pair, and a lattice translation of the ket. Of its eight images under the exchange
of indices, one is listed: the ket is no later than the bra, and a pair meets itself only at forward translations.
A *tile* is some consecutive pairs, and a task holds the quartets of a tile of bras and a tile of kets.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.lattice import images_within, is_forward, lattice_vectors
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Parts, Placed
from aiida_liberi.engine.quartets.cutoffs import reach
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.simd.compiled import compiled

EVERYWHERE = 1e100  # a distance beyond all others, whose square is finite

_TILE = 900  # products of two orbitals in a tile of a molecule, so that two tiles make a task of some 50 ms
_FEW_TASKS = 1024  # beyond these, the number of tasks grows as the square root of the work
_SAMPLED = 32  # tiles from which that work is estimated


@dataclass(frozen=True, eq=False)
class Tiler:
    """Cuts pairs into tiles, and finds the tiles that lie near each other.

    Attributes
    ----------
    centers, sizes
        The place of each pair, and its number of products.
    farthest
        A bound on the distance between two pairs that interact.
    bras
        The pairs that serve as bras, ascending. Every pair serves as a ket.
    earliest
        For each ket, the first bra that it meets.
    """

    centers: FloatArray
    sizes: IntArray
    lattice: FloatArray
    farthest: float
    bras: IntArray
    earliest: IntArray

    def tasks(self, images: float) -> IntArray:
        """Rows of (first bra, last bra + 1, first ket, last ket + 1), if two pairs make `images` quartets."""
        products = min(_TILE / math.sqrt(images), self.sizes.sum() / 4)
        # A large system gets longer tasks as well as more of them, since its client spends time on each.
        step = len(self._tiles(self.bras, products)) // _SAMPLED + 1
        growth = max(step * len(self._near_tiles(products, step)) / _FEW_TASKS, 1) ** 0.25
        return self._near_tiles(products * growth)

    def _tiles(self, chosen: IntArray, products: float) -> list[IntArray]:
        """The chosen pairs in tiles of about so many products."""
        tile = (np.cumsum(self.sizes[chosen]) - self.sizes[chosen]) // max(products, 1)
        return np.split(chosen, 1 + np.flatnonzero(np.diff(tile))) if len(chosen) else []

    def _sphere(self, tile: IntArray) -> tuple[FloatArray, float]:
        center = self.centers[tile].mean(axis=0)
        return center, np.linalg.norm(self.centers[tile] - center, axis=1).max()

    def _near_tiles(self, products: float, step: int = 1) -> IntArray:
        """The tasks of tiles with about so many products, for one tile of bras in `step`."""
        kets, tasks = self._tiles(np.arange(len(self.sizes)), products), [np.empty((0, 4), np.int64)]
        spheres = [self._sphere(tile) for tile in kets]
        centers, radii = (np.array([sphere[n] for sphere in spheres]) for n in (0, 1))
        bounds = np.array([(tile[0], tile[-1] + 1) for tile in kets])
        earliest = np.array([self.earliest[tile].min() for tile in kets])
        for tile in self._tiles(self.bras, products)[::step]:
            (center, radius), met = self._sphere(tile), np.flatnonzero(earliest <= tile[-1])
            within = radii[met] + radius + max(self.farthest, 1e-9)
            near = met[np.unique(images_within(centers[met] - center, within, self.lattice)[0])]
            tasks.append(np.hstack([np.tile([tile[0], tile[-1] + 1], (len(near), 1)), bounds[near]]))
        return np.concatenate(tasks)


class Tiling:
    """The tasks that hold every quartet whose integrals can exceed a share of the tolerance.

    They depend on the system and the tolerance alone, and never on the number of workers.
    """

    def __init__(self, pairs: PairList, placed: Placed, tolerance: float, interaction: Interaction) -> None:
        self.pairs, self.placed, self.tolerance, self.interaction = pairs, placed, tolerance, interaction
        self._lattice = lattice_vectors(pairs.system)
        self._anchors = placed.parts.center[
            placed.pairs.first_part[:-1]
        ]  # the centre of each pair's first part
        farthest, every = self._farthest(), np.arange(len(pairs))
        images = len(images_within(np.zeros((1, 3)), np.array([0.6 * farthest]), self._lattice)[0])
        self.tasks = Tiler(self._anchors, placed.sizes, self._lattice, farthest, every, every).tasks(
            max(images, 1)
        )

    def __len__(self) -> int:
        return len(self.tasks)

    def quartets(self, task: int) -> Quartets:
        """The unique quartets of a task that may be significant."""
        found = self.between(np.arange(*self.tasks[task, :2]), np.arange(*self.tasks[task, 2:]))
        return found[(found.bra > found.ket) | ((found.bra == found.ket) & is_forward(found.cells))]

    def between(self, bras: IntArray, kets: IntArray) -> Quartets:
        """Every quartet of these bras with these kets that may be significant."""
        bra, ket = np.repeat(bras, len(kets)), np.tile(kets, len(bras))
        radii = _pair_reach(
            self.placed.parts, self.placed.pairs.first_part, bra, ket, self.tolerance, self.interaction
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
        return min(reach(widest, 0, widest, 0, self.tolerance, self.interaction) + 2 * bond, EVERYWHERE)


def count_integrals(pairs: PairList, quartets: Quartets) -> int:
    """The number of integrals in some blocks, where those that an exchange of indices makes equal count once."""
    shapes = pairs.shapes
    products = np.where(pairs.on_site, shapes[:, 0] * (shapes[:, 0] + 1) // 2, shapes.prod(axis=1))
    bra, ket = products[quartets.bra], products[quartets.ket]
    own_image = (quartets.bra == quartets.ket) & ~quartets.cells.any(axis=1)
    return int(np.where(own_image, bra * (bra + 1) // 2, bra * ket).sum())


@compiled
def _pair_reach(
    parts: Parts,
    first_part: IntArray,
    bra: IntArray,
    ket: IntArray,
    tolerance: float,
    interaction: Interaction,
) -> FloatArray:
    """The distance between the first parts of a bra and a ket past which their block is negligible, or -1."""
    radii = np.full(len(bra), -1.0)
    for n in range(len(bra)):
        p, q = first_part[bra[n]], first_part[ket[n]]
        for a in range(p, first_part[bra[n] + 1]):
            for b in range(q, first_part[ket[n] + 1]):
                radius = reach(parts, a, parts, b, tolerance, interaction)
                if radius > 0:
                    for axis in range(3):
                        radius += abs(parts.center[a, axis] - parts.center[p, axis])
                        radius += abs(parts.center[b, axis] - parts.center[q, axis])
                    radii[n] = max(radii[n], min(radius, EVERYWHERE))
    return radii
