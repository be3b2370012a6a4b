"""Put a molecule's blocks into the array of all its integrals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.system import System


@dataclass(frozen=True, eq=False)
class Scatter:
    """Writes blocks into `out`, where function i is `signs[i]` times the standard function `order[i]`."""

    system: System
    out: FloatArray
    order: IntArray
    signs: FloatArray

    def __call__(self, atoms: IntArray, values: FloatArray) -> None:
        """Write the blocks that lie one after another in `values`, with the atoms (blocks, 4)."""
        places = np.argsort(self.order)
        signs, flat = np.array(self.signs, dtype=float)[places], np.asarray(self.out).reshape(-1)
        atoms = np.array(atoms, dtype=np.int64, order="C")
        _scatter(atoms, values, self.system.offsets, places, signs, self.out.ndim == 1, flat)


_triangle: Any = register_jitable(triangle)  # so that compiled code can call it on two numbers


@compiled
def _scatter(
    atoms: IntArray,
    values: FloatArray,
    offsets: IntArray,
    places: IntArray,
    signs: FloatArray,
    packed: bool,
    out: FloatArray,
) -> None:
    """Each value goes to all its places at once, so the result is exactly symmetric."""
    n, at = len(places), 0
    for block in range(len(atoms)):
        a, b, c, d = atoms[block, 0], atoms[block, 1], atoms[block, 2], atoms[block, 3]
        kets = np.empty(((offsets[c + 1] - offsets[c]) * (offsets[d + 1] - offsets[d]), 3), np.int64)
        ket_signs, count = np.empty(len(kets)), 0
        for k in range(offsets[c], offsets[c + 1]):
            for l in range(offsets[d], offsets[d + 1]):
                kets[count, 0] = _triangle(places[k], places[l])
                kets[count, 1], kets[count, 2] = places[k] * n + places[l], places[l] * n + places[k]
                ket_signs[count] = signs[k] * signs[l]
                count += 1
        for i in range(offsets[a], offsets[a + 1]):
            for j in range(offsets[b], offsets[b + 1]):
                bra, sign = _triangle(places[i], places[j]), signs[i] * signs[j]
                for ket in range(count):
                    value = sign * ket_signs[ket] * values[at + ket]
                    if packed:
                        out[_triangle(bra, kets[ket, 0])] = value
                        continue
                    for row in (places[i] * n + places[j], places[j] * n + places[i]):
                        for column in (kets[ket, 1], kets[ket, 2]):
                            out[row * n * n + column] = out[column * n * n + row] = value
                at += count
