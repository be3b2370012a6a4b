"""The compiled loop that lists the quartets whose blocks contribute enough.

A block's *contribution* is its size times its *weight*, the norm of the density that it is multiplied by.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import FIRST, IK, OPPOSITE, SECOND
from aiida_liberi.engine.contraction.sizes import Clouds, block_reach, block_size
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.symmetry.classes import Couples

COULOMB, EXCHANGE = range(2)

_ROOM = 2**16  # quartets for which there is room at the first try


class Weights(NamedTuple):
    """Norms of blocks of matrices, as [three axes of cells, atom, atom], and a bound on any weight.

    A quartet's weight is `first` on one link times `second` on the opposite one: the largest such product among
    the links of the Coulomb term, or among those of the exchange term.
    """

    first: FloatArray
    second: FloatArray
    largest: float


def weights_of(density: Density, partner: Density | None = None, local: bool = True) -> Weights:
    """The weights of J and K, or with a `partner` those of an energy. Unless `local`, all are the largest."""
    first = density.norms.reshape(*density.mesh, *density.norms.shape[1:])
    second = np.ones_like(first) if partner is None else partner.norms.reshape(first.shape)
    if not local:
        first, second = (np.full_like(first[:1, :1, :1], each.max()) for each in (first, second))
    return Weights(first, second, float(first.max() * second.max()))


class Listing(NamedTuple):
    """Quartets: the index of each one's couple, and the cell of its ket.

    `weights` is [quartet, Coulomb or exchange]. `fixing` counts the couple's maps that leave the cell as it is.
    """

    couples: IntArray
    cells: IntArray
    sizes: FloatArray
    weights: FloatArray
    fixing: IntArray


class _Geometry(NamedTuple):
    """The atoms and cells of a `PairList`, and the lattice vectors with their pseudo-inverse."""

    atoms: IntArray
    cells: IntArray
    lattice: FloatArray
    inverse: FloatArray


def listed(
    pairs: PairList, clouds: Clouds, couples: Couples, weights: Weights, thresholds: FloatArray
) -> Listing:
    """The quartets of some couples whose Coulomb or exchange contribution exceeds its threshold.

    Of the cells that a couple's maps take into each other, the last in lexical order is listed.
    """
    lattice, room = lattice_vectors(pairs.system), _ROOM
    inverse = np.array(np.linalg.pinv(lattice), float, order="C")
    geometry = _Geometry(
        np.ascontiguousarray(pairs.atoms), np.ascontiguousarray(pairs.cells), lattice, inverse
    )
    while True:
        whole = np.empty((5, room), np.int64)
        out = Listing(whole[0], whole[1:4].reshape(room, 3), np.empty(room), np.empty((room, 2)), whole[4])
        count = _fill_listing(geometry, clouds, couples, weights, thresholds, out)
        if count <= room:
            return Listing._make(column[:count].copy() for column in out)
        room = count


@compiled
def _fill_listing(
    geometry: _Geometry,
    clouds: Clouds,
    couples: Couples,
    weights: Weights,
    thresholds: FloatArray,
    out: Listing,
) -> int:
    """Write as many quartets as `out` has room for, and return the number of all."""
    smallest, count = min(thresholds[COULOMB], thresholds[EXCHANGE]) / max(weights.largest, 1e-100), 0
    lattice, inverse = geometry.lattice, geometry.inverse
    offset, low, high = np.empty(3), np.empty(3, np.int64), np.empty(3, np.int64)
    periodic = inverse.any()
    for couple in range(len(couples.bra)):
        bra, ket = couples.bra[couple], couples.ket[couple]
        if clouds.norms[bra] * clouds.norms[ket] <= smallest:
            continue
        reach = block_reach(clouds, bra, ket, smallest) if periodic else 1e100
        for axis in range(3):
            offset[axis] = clouds.centers[ket, axis] - clouds.centers[bra, axis]
        for axis in range(3):
            x, y, z = inverse[0, axis], inverse[1, axis], inverse[2, axis]
            middle = -(offset[0] * x + offset[1] * y + offset[2] * z)
            # The pseudo-inverse has only rounding errors in a direction that is not periodic.
            has_images = lattice[axis, 0] != 0 or lattice[axis, 1] != 0 or lattice[axis, 2] != 0
            half = reach * math.sqrt(x * x + y * y + z * z)
            low[axis] = math.ceil(middle - half) if has_images else 0
            high[axis] = math.floor(middle + half) + 1 if has_images else 1
        for u in range(low[0], high[0]):
            for v in range(low[1], high[1]):
                for w in range(low[2], high[2]):
                    square = 0.0
                    for axis in range(3):
                        square += (
                            offset[axis] + u * lattice[0, axis] + v * lattice[1, axis] + w * lattice[2, axis]
                        ) ** 2
                    fixing = _fixing(couples, couple, (u, v, w)) if square <= reach * reach else 0
                    if fixing == 0:
                        continue
                    size = block_size(clouds, bra, ket, math.sqrt(square))
                    coulomb, exchange = _weights(geometry, weights, bra, ket, (u, v, w))
                    if size * coulomb > thresholds[COULOMB] or size * exchange > thresholds[EXCHANGE]:
                        if count < len(out.sizes):
                            out.couples[count], out.sizes[count], out.fixing[count] = couple, size, fixing
                            out.cells[count, 0], out.cells[count, 1], out.cells[count, 2] = u, v, w
                            out.weights[count, COULOMB], out.weights[count, EXCHANGE] = coulomb, exchange
                        count += 1
    return count


@compiled
def _fixing(couples: Couples, couple: int, cell: tuple[int, int, int]) -> int:
    """How many of a couple's maps leave the cell as it is, or 0 if one takes it to a later cell."""
    count = 0
    for n in range(couples.starts[couple], couples.starts[couple + 1]):
        change = 0
        for axis in range(3):
            change = couples.offsets[n, axis] - cell[axis]
            for row in range(3):
                change += cell[row] * couples.matrices[n, row, axis]
            if change != 0:
                break
        if change > 0:
            return 0
        count += change == 0
    return count


@compiled
def _weights(
    geometry: _Geometry, weights: Weights, bra: int, ket: int, cell: tuple[int, int, int]
) -> tuple[float, float]:
    """The Coulomb and the exchange weight of a quartet."""
    mesh, of_bra, of_ket = weights.first.shape, geometry.cells[bra], geometry.cells[ket]
    atoms = geometry.atoms[bra, 0], geometry.atoms[bra, 1], geometry.atoms[ket, 0], geometry.atoms[ket, 1]
    x = 0, of_bra[0], cell[0], cell[0] + of_ket[0]
    y = 0, of_bra[1], cell[1], cell[1] + of_ket[1]
    z = 0, of_bra[2], cell[2], cell[2] + of_ket[2]

    def index(link: int) -> tuple[int, int, int, int, int]:
        p, q = FIRST[link], SECOND[link]
        return (x[q] - x[p]) % mesh[0], (y[q] - y[p]) % mesh[1], (z[q] - z[p]) % mesh[2], atoms[p], atoms[q]

    coulomb, exchange = 0.0, 0.0
    for link in range(6):
        if link < OPPOSITE[link]:
            one, other = index(link), index(OPPOSITE[link])
            weight = max(
                weights.first[one] * weights.second[other], weights.first[other] * weights.second[one]
            )
            coulomb, exchange = (weight, exchange) if link < IK else (coulomb, max(exchange, weight))
    return coulomb, exchange
