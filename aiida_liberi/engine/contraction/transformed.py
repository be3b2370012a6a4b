"""Transform blocks of integrals to chosen orbitals as they are made.

    (pq|rs) = Σ C_ip C_jq C_kr C_ls (ij|kl)

The indices are transformed one at a time, in the order j, l, k, i. Only the first step touches every integral,
with m products for m orbitals. The pairs of a task share a few first atoms, so what is left after it is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.matrices import DOUBLE, WIDEST, product, routines
from aiida_liberi.engine.simd.memory import address_of


def pair_weights(pairs: PairList, columns: FloatArray) -> FloatArray:
    """By how much any two of the orbitals can multiply the products of each pair of atoms.

    It is the product of two lengths: for each atom, the largest that an orbital's coefficients have there.
    """
    lengths = np.sqrt(np.add.reduceat(columns**2, pairs.system.offsets[:-1]).max(axis=1))
    return np.asarray(lengths[pairs.atoms].prod(axis=1))


@dataclass(frozen=True, eq=False)
class Transformer:
    """Makes the blocks of some `pairs`, and transforms them to the orbitals `columns`, which are (n, m)."""

    integrator: Integrator
    pairs: PairList
    columns: FloatArray

    def half(self, quartets: Quartets) -> FloatArray:
        """What some unique quartets add to a matrix H[pq, rs], with p ≥ q and r ≥ s. The integrals are H + Hᵀ."""
        quartets = quartets[np.argsort(quartets.ket, kind="stable")]
        (bra_functions, bra_rows), (ket_functions, ket_rows) = map(self._firsts, (quartets.bra, quartets.ket))
        count, offsets = self.columns.shape[1], self.pairs.system.offsets
        mixed = np.zeros((len(bra_functions), count, len(ket_functions), count))  # (i q|k s)
        for last, partial in self._by_ket(quartets, bra_rows, len(bra_functions)):
            atom = self.pairs.atoms[quartets.ket[last], 1]
            rows = slice(ket_rows[last], ket_rows[last] + partial.shape[2])
            fourth = self.columns[offsets[atom] : offsets[atom + 1]]
            mixed[:, :, rows] += (partial.reshape(-1, len(fourth)) @ fourth).reshape(*partial.shape[:3], -1)
        return _closed(mixed, self.columns[bra_functions], self.columns[ket_functions])

    @cached_property
    def _halved(self) -> FloatArray:
        """The columns times 1, 1/2, 1/4 and 1/8."""
        return np.ascontiguousarray(np.multiply.outer(0.5 ** np.arange(4), self.columns))

    def _firsts(self, chosen: IntArray) -> tuple[IntArray, IntArray]:
        """The functions on the first atoms of some pairs, and where each pair's own start in that list."""
        offsets = self.pairs.system.offsets
        atoms, place = np.unique(self.pairs.atoms[chosen, 0], return_inverse=True)
        functions = [np.arange(offsets[atom], offsets[atom + 1]) for atom in atoms.tolist()]
        return np.concatenate(functions), np.cumsum([0, *map(len, functions)])[place]

    def _by_ket(self, quartets: Quartets, rows: IntArray, size: int) -> Iterator[tuple[int, FloatArray]]:
        """For each ket, the index of its last quartet and (i q|k l), summed over its bras.

        The quartets are sorted by ket. Each one's functions i start at its entry in `rows`, and there are `size`.
        """
        pairs, count = self.pairs, self.columns.shape[1]
        shapes, on_site, bra, ket = pairs.shapes, pairs.on_site, quartets.bra, quartets.ket
        # The result is made symmetric in the end, which would count twice what is symmetric already.
        halvings = np.sum([on_site[bra], on_site[ket], (bra == ket) & ~quartets.cells.any(axis=1)], axis=0)
        seconds = halvings * len(self.columns) + pairs.system.offsets[pairs.atoms[bra, 1]]
        widths = shapes[ket].prod(axis=1)
        table = np.column_stack([shapes[bra], widths, rows, seconds])
        starts, ends = np.cumsum(np.append(0, table[:, :3].prod(axis=1))), np.diff(ket, append=-1) != 0
        routine, sums = int(routines()["product"][DOUBLE]), None
        for span, values in self.integrator.passing_batches(self.integrator.kets, quartets):
            cuts = span.start + 1 + np.flatnonzero(ends[span][:-1])
            for first, stop in pairwise([span.start, *cuts.tolist(), span.stop]):
                if sums is None:
                    sums = np.zeros((size, count, -(-widths[first] // WIDEST) * WIDEST))
                own = values[starts[first] - starts[span.start] :]
                _add_second_index(routine, own, table[first:stop], self._halved, sums)
                if ends[stop - 1]:
                    yield stop - 1, sums[:, :, : widths[first]].reshape(size, count, *shapes[ket[first]])
                    sums = None


@compiled
def _add_second_index(
    routine: int, values: FloatArray, table: IntArray, columns: FloatArray, sums: FloatArray
) -> None:
    """sums[i, q, kl] += Σ_j C_jq (ij|kl), for the blocks that follow each other in `values`.

    `table` has for each block its numbers of i, j and kl, its first i in `sums`, and its first j in `columns`.
    """
    block, count, stride = address_of(values), sums.shape[1], sums.shape[2]
    for n in range(len(table)):
        depth, width, factors = table[n, 1], table[n, 2], address_of(columns) + table[n, 4] * count
        for i in range(table[n, 3], table[n, 3] + table[n, 0]):
            target = address_of(sums) + i * count * stride
            product(routine, (count, width, depth), (target, stride), (factors, count), (block, width), True)
            block += depth * width


def _closed(mixed: FloatArray, first: FloatArray, third: FloatArray) -> FloatArray:
    """Transform i and k of (i q|k s) with the columns `first` and `third`, and add the mirrors qp and sr."""
    count = first.shape[1]
    r, s = np.tril_indices(count)
    packed, half = np.empty((len(first), count, len(r))), np.empty((len(r), len(r)))
    for i, values in enumerate(mixed):
        square = third.T @ values
        packed[i] = square[:, r, s] + square[:, s, r]
    for p in range(count):
        rows = half[p * (p + 1) // 2 :][: p + 1]
        np.matmul(first[:, : p + 1].T, packed[:, p], out=rows)
        rows += (first[:, p] @ packed[:, : p + 1].reshape(len(first), -1)).reshape(rows.shape)
    return half
