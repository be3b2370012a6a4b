"""Put a molecule's blocks into the array of all its integrals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.memory import address_of, doubles
from aiida_liberi.engine.system import System

# A product of two functions: its place among those of its two atoms, and its sign and indices in the output.
_PRODUCT = np.dtype([("sign", np.float64), *((name, np.int64) for name in ("place", "packed", "ij", "ji"))])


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
        _scatter(
            atoms,
            np.ascontiguousarray(values, float),
            self.system.offsets,
            *self._products,
            self.out.ndim == 1,
            flat,
        )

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


@inner
def _index(row: int, column: int, strides: tuple[int, int], same: bool) -> int:
    """Where an integral lies in its block. If bra and ket are the `same`, the lower triangle serves for both."""
    if same:
        return max(row, column) * strides[0] + min(row, column) * strides[1]
    return row * strides[0] + column * strides[1]


@inner
def _write_packed(
    rows: np.ndarray, columns: np.ndarray, block: Any, strides: tuple[int, int], same: bool, out: Any
) -> None:
    """Write the integrals whose row is not before its column. `block` and `out` are pointers."""
    count = 0
    for n in range(len(rows)):
        row = rows[n]
        while count < len(columns) and columns[count].packed <= row.packed:
            count += 1
        target = row.packed * (row.packed + 1) // 2
        for m in range(count):
            column = columns[m]
            out[target + column.packed] = (
                row.sign * column.sign * block[_index(row.place, column.place, strides, same)]
            )


@inner
def _write_dense(
    rows: np.ndarray,
    columns: np.ndarray,
    block: Any,
    strides: tuple[int, int],
    size: int,
    same: bool,
    out: Any,
) -> None:
    """Write four images of each integral."""
    for n in range(len(rows)):
        row = rows[n]
        first, second = row.ij * size * size, row.ji * size * size
        for m in range(len(columns)):
            column = columns[m]
            value = row.sign * column.sign * block[_index(row.place, column.place, strides, same)]
            out[first + column.ij] = out[first + column.ji] = value
            out[second + column.ij] = out[second + column.ji] = value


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
    count, at, target = len(offsets) - 1, address_of(values), doubles(address_of(out))
    for block in range(len(atoms)):
        a, b, c, d = atoms[block, 0], atoms[block, 1], atoms[block, 2], atoms[block, 3]
        bra, ket = a * count + b, c * count + d
        width = (offsets[c + 1] - offsets[c]) * (offsets[d + 1] - offsets[d])
        for side in range(1 if bra == ket else 2):
            own, other, strides = (ket, bra, (1, width)) if side else (bra, ket, (width, 1))
            rows, columns = (
                products[starts[own] : starts[own + 1]],
                products[starts[other] : starts[other + 1]],
            )
            if packed:
                _write_packed(rows, columns, doubles(at), strides, bra == ket, target)
            else:
                _write_dense(rows, columns, doubles(at), strides, offsets[-1], bra == ket, target)
        at += width * (offsets[a + 1] - offsets[a]) * (offsets[b + 1] - offsets[b])
