"""Put a molecule's blocks into the array of all its integrals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.system import System

# A product of two functions: its place among those of its two atoms, and its sign and indices in the output.
_PRODUCT = np.dtype(
    [("place", np.uint32), ("sign", np.float32), *((name, np.uint32) for name in ("packed", "ij", "ji"))]
)


@dataclass(frozen=True, eq=False)
class Scatter:
    """Writes blocks into `out`, where function i is `signs[i]` times the standard function `order[i]`.

    `out` is either (n, n, n, n) or PySCF's ``s8`` vector. All the images of an integral under the exchange of its
    indices get one value, so the result is exactly symmetric. Threads may write different blocks at once.
    """

    system: System
    out: FloatArray
    order: IntArray
    signs: FloatArray

    def __call__(self, atoms: IntArray, values: FloatArray) -> None:
        """Write the blocks that lie one after another in `values`, with the atoms (blocks, 4)."""
        atoms, flat = np.array(atoms, dtype=np.int64, order="C"), np.asarray(self.out).reshape(-1)
        _scatter(atoms, values, self.system.offsets, *self._products, self.out.ndim == 1, flat)

    @cached_property
    def _products(self) -> tuple[np.ndarray, IntArray]:
        """The distinct products of each two atoms a and b, and where they start, as [a × atoms + b].

        They are sorted by their packed index, so that writing them in turn walks forwards through memory.
        """
        offsets, size, places = self.system.offsets, self.system.size, np.argsort(self.order)
        counts, signs = np.diff(offsets), np.asarray(self.signs)[places]
        atom = np.repeat(np.arange(len(counts)), counts)
        i, j = np.nonzero((atom[:, None] != atom) | np.tri(size, dtype=bool))
        products, pair = np.empty(len(i), _PRODUCT), atom[i] * len(counts) + atom[j]
        products["place"] = (i - offsets[atom[i]]) * counts[atom[j]] + j - offsets[atom[j]]
        products["sign"], products["packed"] = signs[i] * signs[j], triangle(places[i], places[j])
        products["ij"], products["ji"] = places[i] * size + places[j], places[j] * size + places[i]
        order = np.lexsort((products["packed"], pair))
        return products[order], np.searchsorted(pair[order], np.arange(len(counts) ** 2 + 1))


@compiled
def _scatter(
    atoms: IntArray,
    values: FloatArray,
    offsets: IntArray,
    products: np.ndarray,
    starts: IntArray,
    packed: bool,
    out: FloatArray,
) -> None:
    """Write each block twice, with its bra and then with its ket along the rows of `out`."""
    count, row_length, at = len(offsets) - 1, np.uint64(offsets[-1] * offsets[-1]), np.uint64(0)
    for block in range(len(atoms)):
        a, b, c, d = atoms[block, 0], atoms[block, 1], atoms[block, 2], atoms[block, 3]
        bra, ket, one = a * count + b, c * count + d, np.uint64(1)
        width = np.uint64((offsets[c + 1] - offsets[c]) * (offsets[d + 1] - offsets[d]))
        for own, other, per_row, per_column in ((bra, ket, width, one), (ket, bra, one, width)):
            for n in range(starts[own], starts[own + 1]):
                row = products[n]
                source, target = at + row.place * per_row, np.uint64(row.packed) * (row.packed + one) >> one
                for m in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):
                    column = products[m]
                    if packed and column.packed > row.packed:
                        break
                    value = values[source + column.place * per_column]
                    if own == other and column.packed > row.packed:
                        value = values[at + column.place * per_row + row.place * per_column]
                    value *= row.sign * column.sign
                    if packed:
                        out[target + column.packed] = value
                    else:
                        first, second = row.ij * row_length, row.ji * row_length
                        out[first + column.ij] = out[first + column.ji] = value
                        out[second + column.ij] = out[second + column.ji] = value
        at += width * np.uint64((offsets[a + 1] - offsets[a]) * (offsets[b + 1] - offsets[b]))
