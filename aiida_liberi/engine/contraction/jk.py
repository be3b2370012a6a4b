"""Contract blocks of integrals with a density, as they are made.

A unique block (ij|kl) adds to J_ij and J_kl, and to K_ik, K_il, K_jk and K_jl. Its other images under the exchange
of indices add the transposes of those, so only a *half* H of each matrix is summed, and J or K is H ± Hᵀ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import IJ, IK, IL, JK, JL, KL, Links
from aiida_liberi.engine.contraction.screening import Selection
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, combine, dot_add, multiply, padded

# Where a quartet meets the density and the sums. `atoms` and `cells` are those of `Links`, `places` says where each
# link's block starts in the sums, and the quartet's block is multiplied by `factor`.
_MEETING = np.dtype(
    [("atoms", np.int64, 4), ("cells", np.int64, 6), ("places", np.int64, 6), ("factor", np.float64)]
)
_BATCH = (
    2**17
)  # integrals that are made at once, and are still in the processor's cache when they are contracted

# The rows of the scratch memory. _SPREAD and _TOTALS take two each.
_DENSITY, _WHERE_K, _WHERE_L, _SPREAD, _TOTALS, _ROWS = 0, 1, 2, 3, 5, 7


class _Rows(NamedTuple):
    """A block as rows over (k, l), for `kept` values of one bra index and for all values of the other.

    `start` is the block's address. The two strides lead to the next value of each index.
    """

    start: int
    kept: int
    kept_stride: int
    summed_stride: int


@dataclass(frozen=True, eq=False)
class Halves:
    """What some quartets add to the halves of K and J. Its size depends on neither the system nor the k mesh.

    It adds to an array [K or J, other or marginal quartets, piece of the density, cell, i, j]. `blocks` has rows
    of (K or J, marginal, cell, atom, atom), whose elements follow each other in `values`, a row for each piece.
    """

    blocks: IntArray
    values: FloatArray

    @classmethod
    def of(
        cls, integrator: Integrator, pairs: PairList, selection: Selection, density: Density, coulomb: bool
    ) -> "Halves":
        """Make the blocks of some quartets, a batch at a time, and contract them. J is left out unless `coulomb`."""
        quartets, offsets, placed = selection.quartets, pairs.system.offsets, integrator.kets
        links, shape, sizes = (
            Links.of(pairs, quartets, density),
            (2, 2, *density.norms.shape),
            np.diff(offsets),
        )
        used = np.arange(6) if coulomb else np.maximum(np.arange(6), IK)
        indices = (used < IK, selection.marginal[:, None], *(each[:, used] for each in links.blocks))
        keys = np.ravel_multi_index(indices, shape)
        distinct, block_of = np.unique(keys, return_inverse=True)
        blocks = np.column_stack(np.unravel_index(distinct, shape))
        starts = np.concatenate([[0], np.cumsum(sizes[blocks[:, -2]] * sizes[blocks[:, -1]])])
        meetings = np.empty(len(quartets), _MEETING)
        meetings["atoms"], meetings["cells"] = links.atoms, links.cells
        meetings["places"] = starts[block_of.reshape(keys.shape)]
        # The block of an atom with itself holds ij and ji, which the transposes would count again.
        on_site = pairs.on_site
        meetings["factor"] = selection.copies * 0.5 ** on_site[quartets.bra] * 0.5 ** on_site[quartets.ket]
        sums, largest = np.zeros((len(density.pieces), starts[-1])), int(sizes.max())
        scratch = integrator.scratch("contraction", _ROWS * largest * padded(largest**2)).reshape(_ROWS, -1)
        with_coulomb = (density.parities > 0) & coulomb  # J of an antisymmetric piece vanishes
        for span, values in integrator.passing_batches(placed, quartets, _BATCH) if len(quartets) else ():
            _contract_blocks(values, meetings[span], offsets, density.pieces, with_coulomb, scratch, sums)
        return cls(blocks, sums)

    def add_to(self, halves: FloatArray, offsets: IntArray) -> None:
        """Add to the halves of the whole system, whose atoms' functions start at `offsets`."""
        _add_blocks(self.blocks, self.values, offsets, halves)


@compiled
def _add_blocks(blocks: IntArray, values: FloatArray, offsets: IntArray, halves: FloatArray) -> None:
    for piece in range(len(values)):
        at = 0
        for n in range(len(blocks)):
            kind, marginal, cell, a, b = blocks[n]
            matrix = halves[kind, marginal, piece, cell]
            for i in range(offsets[a], offsets[a + 1]):
                for j in range(offsets[b], offsets[b + 1]):
                    matrix[i, j] += values[piece, at]
                    at += 1


@compiled
def _contract_blocks(
    values: FloatArray,
    meetings: np.ndarray,
    offsets: IntArray,
    pieces: FloatArray,
    with_coulomb: np.ndarray,
    scratch: FloatArray,
    sums: FloatArray,
) -> None:
    """Add to `sums[piece]` what the blocks [i, j, k, l] in `values` make of each piece of the density."""
    block, marked = address(values), (0, 0)
    for meeting in meetings:
        a, b, c, d = meeting["atoms"][0], meeting["atoms"][1], meeting["atoms"][2], meeting["atoms"][3]
        cell, place, factor = meeting["cells"], meeting["places"], meeting["factor"]
        i, j = slice(offsets[a], offsets[a + 1]), slice(offsets[b], offsets[b + 1])
        k, l = slice(offsets[c], offsets[c + 1]), slice(offsets[d], offsets[d + 1])
        ni, nj, nk, nl = i.stop - i.start, j.stop - j.start, k.stop - k.start, l.stop - l.start
        if marked != (nk, nl):
            marked = nk, nl
            _mark_columns(nk, nl, scratch)
        width = nk * nl
        by_i, by_j = _Rows(block, ni, nj * width, width), _Rows(block, nj, width, nj * width)
        for piece in range(len(pieces)):
            density, out = pieces[piece], sums[piece]
            d_ik, d_il = density[cell[IK], i, k], density[cell[IL], i, l]
            d_jk, d_jl = density[cell[JK], j, k], density[cell[JL], j, l]
            _add_exchange(by_i, d_jl, d_jk, factor, scratch, out[place[IK] :], out[place[IL] :])
            _add_exchange(by_j, d_il, d_ik, factor, scratch, out[place[JK] :], out[place[JL] :])
            if with_coulomb[piece]:
                d_ij, d_kl = density[cell[IJ], i, j], density[cell[KL], k, l]
                _add_coulomb(block, d_ij, d_kl, 2 * factor, scratch, out[place[IJ] :], out[place[KL] :])
        block += ni * nj * width


@compiled
def _add_coulomb(
    block: int,
    d_ij: FloatArray,
    d_kl: FloatArray,
    factor: float,
    scratch: FloatArray,
    j_ij: FloatArray,
    j_kl: FloatArray,
) -> None:
    """J_ij += factor Σ (ij|kl) D_kl, and J_kl += factor Σ D_ij (ij|kl), for the block at an address."""
    rows, width, bra, ket = d_ij.size, d_kl.size, scratch[_DENSITY], scratch[_SPREAD]
    _copy_scaled(d_ij, factor, bra)
    _copy_scaled(d_kl, factor, ket)
    for n in range(width, padded(width)):
        ket[n] = 0.0
    vectors = padded(width) // LANES
    dot_add(rows, 1, vectors, (address(j_ij), 1, 0), (block, width, LANES), (address(ket), 0, LANES))
    combine(1, vectors, rows, (address(ket), 0, LANES), (address(bra), 0, 1), (block, LANES, width))
    for n in range(width):
        j_kl[n] += ket[n]


@compiled
def _add_exchange(
    rows: _Rows,
    d_jl: FloatArray,
    d_jk: FloatArray,
    factor: float,
    scratch: FloatArray,
    k_ik: FloatArray,
    k_il: FloatArray,
) -> None:
    """K_ik += factor Σ (ij|kl) D_jl, and K_il += factor Σ (ij|kl) D_jk, where i is the kept index of `rows`.

    Every step is a product of matrices on whole vectors over (k, l). The two densities are spread over (k, l), then
    j is summed, and last the l or the k.
    """
    nj, wide = len(d_jl), padded(d_jk.shape[1] * d_jl.shape[1])
    spread, totals, vectors = address(scratch[_SPREAD]), address(scratch[_TOTALS]), wide // LANES
    where_k, where_l = address(scratch[_WHERE_K]), address(scratch[_WHERE_L])
    for side, (density, where) in enumerate(((d_jl, where_l), (d_jk, where_k))):
        _copy_scaled(density, factor, scratch[_DENSITY])
        own, target = (
            (address(scratch[_DENSITY]), density.shape[1], 1),
            (spread + side * wide, 2 * wide, LANES),
        )
        combine(nj, vectors, density.shape[1], target, own, (where, LANES, wide))
    for n in range(0, wide, LANES):
        block = rows.start + n, rows.kept_stride, rows.summed_stride
        multiply(rows.kept, 2, nj, (totals + n, 2 * wide, wide), block, (spread + n, wide, 2 * wide))
    for side, (out, count, where) in enumerate(
        ((k_ik, d_jk.shape[1], where_k), (k_il, d_jl.shape[1], where_l))
    ):
        summed = totals + side * wide, 2 * wide, LANES
        dot_add(rows.kept, count, vectors, (address(out), count, 1), summed, (where, wide, LANES))


@compiled
def _mark_columns(nk: int, nl: int, scratch: FloatArray) -> None:
    """Write the matrices [k, column] and [l, column] that are 1 where a block's column (k, l) has that k, or that l."""
    wide = padded(nk * nl)
    for n in range(max(nk, nl) * wide):
        scratch[_WHERE_K, n] = scratch[_WHERE_L, n] = 0.0
    for k in range(nk):
        for l in range(nl):
            scratch[_WHERE_K, k * wide + k * nl + l] = scratch[_WHERE_L, l * wide + k * nl + l] = 1.0


@compiled
def _copy_scaled(matrix: FloatArray, factor: float, out: FloatArray) -> None:
    rows, columns = matrix.shape
    for row in range(rows):
        for column in range(columns):
            out[np.uint64(row * columns + column)] = factor * matrix[row, column]
