"""Expansions transformed to a k mesh, and a bounded cache of them."""

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.quartets.meshes import LAGUERRE, MULTIPOLE, Mesh
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.memory import address_of, doubles, integers, location, use_widest_vectors
from aiida_liberi.engine.special.hankel import bessel_sums

# A `Table` for compiled code: the addresses of its two arrays, and the shape of the first.
TABLE = np.dtype([(name, np.int64) for name in ("values", "tails", "orders", "nodes", "rows")])


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is P̃ as [L, k node, radial row], and `tails` is its `tail_norms`."""

    values: FloatArray
    tails: FloatArray

    @classmethod
    def of(cls, expansion: Expansion, mesh: Mesh, kind: int) -> "Table":
        """The transform on a mesh of some kind. It ends where the expansion does, except on Laguerre nodes."""
        if kind == MULTIPOLE:  # the coefficient of k^L in P̃_L
            values = (expansion.moments / np.cumprod(2.0 * np.arange(expansion.lmax + 1) + 1)[:, None])[
                :, None
            ]
        else:
            k = mesh.k if kind == LAGUERRE else mesh.k[: np.searchsorted(mesh.k, expansion.kmax) + 1]
            r, weights = expansion.grid.nodes
            values = bessel_sums(expansion.values, r, weights, np.asarray(expansion.resolution(r)), k)
        values = np.ascontiguousarray(values)
        tails = np.zeros((values.shape[1], len(values) + 1))
        tail_norms(values, mesh.weights, np.empty(values.shape[2]), tails)
        return cls(values, tails)

    @cached_property
    def record(self) -> tuple[int, ...]:
        """The fields of `TABLE`."""
        return location(self.values), location(self.tails), *self.values.shape


@compiled
def tail_norms(values: FloatArray, weights: FloatArray, spare: FloatArray, out: FloatArray) -> None:
    """out[node, L] = the largest Coulomb norm that a row has at that node in the orders ≥ L.

    By Schwarz's inequality, the product of two such norms bounds what those parts of two densities contribute
    to an integral. `spare` is as long as a row.
    """
    use_widest_vectors()
    orders, nodes, rows = values.shape
    # Positive doubles are ordered like their bits, and unlike theirs the maximum of integers vectorises.
    squares, bits = doubles(address_of(spare)), integers(address_of(spare))
    for node in range(nodes):
        for row in range(rows):
            squares[row] = 0.0
        for l in range(orders - 1, -1, -1):
            own, largest = doubles(address_of(values) + (l * nodes + node) * rows), 0
            for row in range(rows):
                squares[row] += own[row] * own[row]
                largest = max(largest, bits[row])
            integers(address_of(out[node]))[l] = largest
        for l in range(orders):
            out[node, l] = math.sqrt(8 * abs(weights[node]) * out[node, l])


class TableCache:
    """The most recently used tables, up to a number of bytes. Threads share it; a copy starts empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._tables: OrderedDict[tuple[Expansion, Mesh], Table] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return TableCache, (self._capacity,)

    def get(self, expansion: Expansion, mesh: Mesh, kind: int) -> Table:
        """`Table.of` these arguments, from the cache if it is there."""
        key = expansion, mesh
        with self._lock:
            if key in self._tables:
                self._tables.move_to_end(key)
                return self._tables[key]
        table = Table.of(expansion, mesh, kind)
        with self._lock:
            if self._tables.setdefault(key, table) is table:
                self._size += table.values.nbytes
            while self._size > self._capacity:
                self._size -= self._tables.popitem(last=False)[1].values.nbytes
        return table
