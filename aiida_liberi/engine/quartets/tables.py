"""Expansions transformed to a k mesh, in the kernel's order, and a bounded cache of them."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.quartets.meshes import Mesh
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, aligned, padded


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is P̃ as [row, group of k nodes, L, lane], and `tails` is its `tail_norms`."""

    values: FloatArray
    tails: FloatArray

    @classmethod
    def of(cls, expansion: Expansion, mesh: Mesh, whole: bool) -> "Table":
        """The transform on the `whole` mesh, or as far as the expansion reaches."""
        count = len(mesh.k) if whole else padded(max(int(np.searchsorted(mesh.k, expansion.kmax)), 1))
        groups, (orders, rows, _) = count // LANES, expansion.values.shape
        values = aligned(rows * count * orders).reshape(rows, groups, orders, LANES)
        by_order = values.transpose(2, 0, 1, 3)
        if mesh.k[0]:
            expansion.fill_transform(mesh.k[:count], by_order)
        else:  # the coefficient of k^L in P̃_L
            values.fill(0.0)
            by_order[:, :, 0, 0] = expansion.moments / np.cumprod(2.0 * np.arange(orders) + 1)[:, None]
        return cls(values, tail_norms(values, mesh.weights))

    @cached_property
    def record(self) -> tuple[int, int, int]:
        """The addresses of the two arrays, and the number of groups."""
        return self.values.ctypes.data // 8, self.tails.ctypes.data // 8, len(self.tails)


@compiled
def tail_norms(values: FloatArray, weights: FloatArray) -> FloatArray:
    """The largest Coulomb norm that a row has in the orders ≥ L, as [group, L], with a last column of zeros.

    By Schwarz's inequality, the product of two such norms bounds what those parts of two densities contribute
    to an integral.
    """
    rows, groups, orders, _ = values.shape
    tails = np.zeros((groups, orders + 1))
    for row in range(rows):
        for group in range(groups):
            total = 0.0
            for l in range(orders - 1, -1, -1):
                term = 0.0
                for lane in range(LANES):
                    term += abs(weights[group * LANES + lane]) * values[row, group, l, lane] ** 2
                total += term
                tails[group, l] = max(tails[group, l], total)
    return np.sqrt(8 * tails)


class TableCache:
    """The most recently used tables, up to a number of bytes. Threads share it; a copy starts empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._tables: OrderedDict[tuple[Expansion, Mesh], Table] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return TableCache, (self._capacity,)

    def get(self, expansion: Expansion, mesh: Mesh, whole: bool) -> Table:
        """The table, made if it is not there."""
        key = expansion, mesh
        with self._lock:
            if key in self._tables:
                self._tables.move_to_end(key)
                return self._tables[key]
        table = Table.of(expansion, mesh, whole)
        with self._lock:
            if self._tables.setdefault(key, table) is table:
                self._size += table.values.nbytes
            while self._size > self._capacity:
                self._size -= self._tables.popitem(last=False)[1].values.nbytes
        return table
