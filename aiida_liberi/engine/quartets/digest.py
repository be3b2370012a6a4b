"""Contract blocks with a density, as they are made.

A unique block (ij|kl) adds to halves of J and K; the other images of it add their transposes.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.arrays import FloatArray, IntArray
from aiida_liberi.engine.compiled import compiled
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.integrator import Quartets
from aiida_liberi.engine.quartets.tiling import multiplicities

IJ, KL, IK, IL, JK, JL = range(6)
_FIRST, _SECOND = [0, 2, 0, 0, 1, 1], [1, 3, 2, 3, 2, 3]


@dataclass(frozen=True, eq=False)
class Links:
    """The four atoms of each quartet, and the cell of the density between each two of them, in the order above."""

    atoms: IntArray
    cells: IntArray

    @classmethod
    def of(cls, pairs: PairList, quartets: Quartets, density: Density) -> "Links":
        """The links of some quartets."""
        bra, ket = pairs[quartets.bra], pairs[quartets.ket]
        cells = np.stack([0 * bra.cells, bra.cells, quartets.cells, quartets.cells + ket.cells], axis=1)
        between = density.cell_index(cells[:, _SECOND] - cells[:, _FIRST])
        return cls(np.ascontiguousarray(np.hstack([bra.atoms, ket.atoms])), np.ascontiguousarray(between))

    def norms(self, density: Density) -> FloatArray:
        """The norm of the density on each link, as [link, quartet]."""
        return density.norms[self.cells, self.atoms[:, _FIRST], self.atoms[:, _SECOND]].T


def weighted(quartets: Quartets, weights: FloatArray, tolerance: float) -> Quartets:
    """The quartets, each with the tolerance that keeps its error times its weight below `tolerance`."""
    return replace(quartets, tolerances=tolerance / np.maximum(weights, 1e-30))


class Halves:
    """What the quartets between some bras and some kets add to the halves of J and K, on their atoms alone."""

    def __init__(self, pairs: PairList, bras: IntArray, kets: IntArray, density: Density) -> None:
        offsets = pairs.system.offsets
        self.rows: list[IntArray] = []
        self._starts = np.zeros((2, len(offsets)), np.int64)
        for starts, members in zip(self._starts, (bras, kets), strict=True):
            atoms = np.unique(pairs.atoms[members])
            self.rows.append(np.concatenate([np.arange(offsets[atom], offsets[atom + 1]) for atom in atoms]))
            starts[atoms] = np.searchsorted(self.rows[-1], offsets[atoms])
        (bra, ket), outer = map(len, self.rows), density.pieces.shape[:2]
        self._sums = np.zeros((*outer, bra, bra)), np.zeros((*outer, ket, ket)), np.zeros((*outer, bra, ket))

    def add_blocks(self, pairs: PairList, quartets: Quartets, values: FloatArray, density: Density) -> None:
        """Contract the blocks in `values`."""
        links, shares = Links.of(pairs, quartets, density), multiplicities(pairs, quartets)
        places = pairs.system.offsets, self._starts
        _digest(
            values, links.atoms, links.cells, shares, places, density.pieces, density.parities, self._sums
        )

    def add_to(self, coulomb: FloatArray, exchange: FloatArray) -> None:
        """Add to the halves of the whole system."""
        bra, ket = self.rows
        coulomb[:, :, bra[:, None], bra] += self._sums[0]
        coulomb[:, :, ket[:, None], ket] += self._sums[1]
        exchange[:, :, bra[:, None], ket] += self._sums[2]


@compiled
def _digest(
    values: FloatArray,
    atoms: IntArray,
    cells: IntArray,
    shares: FloatArray,
    places: tuple[IntArray, IntArray],
    pieces: FloatArray,
    parities: FloatArray,
    sums: tuple[FloatArray, FloatArray, FloatArray],
) -> None:
    (offsets, starts), (bra_sum, ket_sum, exchange), at = places, sums, 0
    for n in range(len(atoms)):
        a, b, c, d = atoms[n, 0], atoms[n, 1], atoms[n, 2], atoms[n, 3]
        oi, oj, ok, ol = offsets[a], offsets[b], offsets[c], offsets[d]
        ni, nj, nk, nl = offsets[a + 1] - oi, offsets[b + 1] - oj, offsets[c + 1] - ok, offsets[d + 1] - ol
        si, sj, sk, sl = starts[0, a], starts[0, b], starts[1, c], starts[1, d]
        width, cell = nk * nl, cells[n]
        for p in range(len(pieces)):
            density, both = pieces[p], shares[n] * (1 + parities[p])
            # Spread over (k, l), so that the innermost loop is long: D_kl, D_ik, D_il, then D_jk and D_jl by j.
            spread, totals = np.empty((3 + 2 * nj, width)), np.zeros((3 + 2 * nj, width))
            for k in range(nk):
                for l in range(nl):
                    spread[0, k * nl + l] = density[cell[KL], ok + k, ol + l]
                    for j in range(nj):
                        spread[3 + 2 * j, k * nl + l] = density[cell[JK], oj + j, ok + k]
                        spread[4 + 2 * j, k * nl + l] = density[cell[JL], oj + j, ol + l]
            for i in range(ni):
                for k in range(nk):
                    for l in range(nl):
                        spread[1, k * nl + l] = density[cell[IK], oi + i, ok + k]
                        spread[2, k * nl + l] = density[cell[IL], oi + i, ol + l]
                        totals[1, k * nl + l] = totals[2, k * nl + l] = 0.0
                for j in range(nj):
                    row = values[at + (i * nj + j) * width :]
                    coulomb = _add_row(row, density[cell[IJ], oi + i, oj + j], spread, totals, 3 + 2 * j)
                    bra_sum[p, cell[IJ], si + i, sj + j] += both * coulomb
                for k in range(nk):
                    for l in range(nl):
                        exchange[p, cell[IK], si + i, sk + k] += shares[n] * totals[1, k * nl + l]
                        exchange[p, cell[IL], si + i, sl + l] += shares[n] * totals[2, k * nl + l]
            for k in range(nk):
                for l in range(nl):
                    ket_sum[p, cell[KL], sk + k, sl + l] += both * totals[0, k * nl + l]
                    for j in range(nj):
                        exchange[p, cell[JK], sj + j, sk + k] += shares[n] * totals[3 + 2 * j, k * nl + l]
                        exchange[p, cell[JL], sj + j, sl + l] += shares[n] * totals[4 + 2 * j, k * nl + l]
        at += ni * nj * width


@compiled
def _add_row(row: FloatArray, bra_density: float, spread: FloatArray, totals: FloatArray, j: int) -> float:
    """The five sums that one (i, j) adds to. Returns the sixth, Σ (ij|kl) D_kl."""
    coulomb, width = 0.0, spread.shape[1]
    for n in range(width):
        coulomb += row[n] * spread[0, n]
    for n in range(width):
        totals[0, n] += row[n] * bra_density
    for target, source in ((1, j + 1), (2, j), (j, 2), (j + 1, 1)):
        total, factor = totals[target], spread[source]
        for n in range(width):
            total[n] += row[n] * factor[n]
    return coulomb
