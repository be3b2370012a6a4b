"""Contract blocks with a density, as they are made.

A unique block (ij|kl) adds to halves of J and K; the other images of it add their transposes.
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import IJ, IK, IL, JK, JL, KL, Links
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.tiling import multiplicities
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, combine, dot_add, multiply, padded


@dataclass(frozen=True, eq=False)
class Halves:
    """What some quartets add to the halves of J and K. Its size depends on neither the system nor the k mesh.

    `blocks` has rows of (0 for J or 1 for K, cell, atom, atom). Their elements follow each other in `values`,
    which has a row for each piece of the density.
    """

    blocks: IntArray
    values: FloatArray

    @classmethod
    def of(
        cls, integrator: Integrator, pairs: PairList, quartets: Quartets, density: Density, coulomb: bool
    ) -> "Halves":
        """Make the blocks of some quartets, a batch at a time, and contract them."""
        links, offsets, placed = Links.of(pairs, quartets, density), pairs.system.offsets, integrator.kets
        shape, sizes = (2, *density.norms.shape), np.diff(offsets)
        keys = np.ravel_multi_index((np.arange(6) > KL, *links.blocks), shape)
        distinct, block_of = np.unique(keys, return_inverse=True)
        blocks = np.column_stack(np.unravel_index(distinct, shape))
        starts = np.concatenate([[0], np.cumsum(sizes[blocks[:, 2]] * sizes[blocks[:, 3]])])
        tables = (
            links.atoms,
            links.cells,
            starts[block_of.reshape(keys.shape)],
            multiplicities(pairs, quartets),
        )
        sums, largest, done = np.zeros((len(density.pieces), starts[-1])), int(sizes.max()), 0
        scratch = integrator.scratch("contraction", 4 * largest * padded(largest**2)).reshape(2, -1)
        for batch in quartets.batches(placed, placed):
            own = tuple(table[done : done + len(batch)] for table in tables)
            values, done = integrator.passing_blocks(placed, batch), done + len(batch)
            _contract_blocks(values, own, offsets, density.pieces, density.parities * coulomb, scratch, sums)
        return cls(blocks, sums)

    def add_to(self, coulomb: FloatArray, exchange: FloatArray, offsets: IntArray) -> None:
        """Add to the halves of the whole system."""
        _add_blocks(self.blocks, self.values, offsets, (coulomb, exchange))


@compiled
def _add_blocks(
    blocks: IntArray, values: FloatArray, offsets: IntArray, halves: tuple[FloatArray, FloatArray]
) -> None:
    for p in range(len(values)):
        at = 0
        for n in range(len(blocks)):
            matrix, a, b = halves[blocks[n, 0]][p, blocks[n, 1]], blocks[n, 2], blocks[n, 3]
            for i in range(offsets[a], offsets[a + 1]):
                for j in range(offsets[b], offsets[b + 1]):
                    matrix[i, j] += values[p, at]
                    at += 1


@compiled
def _contract_blocks(
    values: FloatArray,
    tables: tuple[np.ndarray, ...],
    offsets: IntArray,
    pieces: FloatArray,
    parities: FloatArray,
    scratch: FloatArray,
    sums: FloatArray,
) -> None:
    """`tables` holds each quartet's atoms, the cell of each link, its place in `sums`, and the quartet's share."""
    (atoms, cells, places, shares), block = tables, address(values)
    for n in range(len(atoms)):
        a, b, c, d = atoms[n, 0], atoms[n, 1], atoms[n, 2], atoms[n, 3]
        i, j = slice(offsets[a], offsets[a + 1]), slice(offsets[b], offsets[b + 1])
        k, l = slice(offsets[c], offsets[c + 1]), slice(offsets[d], offsets[d + 1])
        ni, nj, width = i.stop - i.start, j.stop - j.start, (k.stop - k.start) * (l.stop - l.start)
        for p in range(len(pieces)):
            density, cell, place, out = pieces[p], cells[n], places[n], sums[p]
            if parities[p] > 0:
                both = density[cell[IJ], i, j], density[cell[KL], k, l]
                _add_coulomb(block, both, 2 * shares[n], scratch, out[place[IJ] :], out[place[KL] :])
            both, outs = (density[cell[JL], j, l], density[cell[JK], j, k]), (place[IK], place[IL])
            _add_exchange((block, nj * width, width), ni, both, shares[n], scratch, out, outs)
            both, outs = (density[cell[IL], i, l], density[cell[IK], i, k]), (place[JK], place[JL])
            _add_exchange((block, width, nj * width), nj, both, shares[n], scratch, out, outs)
        block += ni * nj * width


@compiled
def _add_coulomb(
    block: int,
    densities: tuple[FloatArray, FloatArray],
    share: float,
    scratch: FloatArray,
    bra_out: FloatArray,
    ket_out: FloatArray,
) -> None:
    """J_ij += Σ (ij|kl) D_kl, and J_kl += Σ D_ij (ij|kl)."""
    rows, width = densities[0].size, densities[1].size
    bra, ket = scratch[0], scratch[1]
    for side in range(2):
        for n, value in enumerate(densities[side].flat):
            scratch[side, n] = share * value
    for n in range(width, padded(width)):
        ket[n] = 0.0
    vectors = padded(width) // LANES
    dot_add(rows, 1, vectors, (address(bra_out), 1, 0), (block, width, LANES), (address(ket), 0, LANES))
    combine(1, vectors, rows, (address(ket), 0, LANES), (address(bra), 0, 1), (block, LANES, width))
    for n in range(width):
        ket_out[n] += ket[n]


@compiled
def _add_exchange(
    block: tuple[int, int, int],
    rows: int,
    densities: tuple[FloatArray, FloatArray],
    share: float,
    scratch: FloatArray,
    out: FloatArray,
    places: tuple[int, int],
) -> None:
    """K_ik += Σ (ij|kl) D_jl, and K_il += Σ (ij|kl) D_jk. `block` has the strides of i and j.

    The densities are spread over (k, l), so that the sum over j runs on whole vectors.
    """
    (with_l, with_k), (depth, nl), nk = densities, densities[0].shape, densities[1].shape[1]
    wide, spread, totals = padded(nk * nl), scratch[0], scratch[1]
    for j in range(depth):
        for k in range(nk):
            for l in range(nl):
                at = np.uint64(2 * j * wide + k * nl + l)
                spread[at], spread[at + np.uint64(wide)] = with_l[j, l], with_k[j, k]
    for n in range(0, wide, LANES):
        target, source = (address(totals) + n, 2 * wide, wide), (address(spread) + n, wide, 2 * wide)
        multiply(rows, 2, depth, target, (block[0] + n, block[1], block[2]), source)
    for i in range(rows):
        for k in range(nk):
            total = 0.0
            for l in range(nl):
                at = np.uint64(2 * i * wide + k * nl + l)
                total += totals[at]
                out[np.uint64(places[1] + i * nl + l)] += share * totals[at + np.uint64(wide)]
            out[places[0] + i * nk + k] += share * total
