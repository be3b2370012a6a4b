"""What mean fields and active spaces ask of the repulsion integrals, and the answer from integrals in memory."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.packing import packed_places, triangle

_BATCH = 2**20  # integrals that are unpacked at a time


class Repulsion(Protocol):
    """A molecule's repulsion integrals, which may be stored or made on demand."""

    def jk(self, density: FloatArray, rough: bool = False) -> tuple[FloatArray, FloatArray]:
        """J and K of a symmetric density, or of a stack of them. If `rough`, three digits are enough."""

    def transformed(self, columns: FloatArray) -> FloatArray:
        """(pq|rs) of the orbitals that are these columns, as PySCF's ``s8`` vector."""


@dataclass(frozen=True, eq=False)
class PackedRepulsion:
    """The `Repulsion` of integrals that are at hand as PySCF's ``s8`` vector."""

    packed: FloatArray

    def jk(self, density: FloatArray, rough: bool = False) -> tuple[FloatArray, FloatArray]:
        """J and K of a symmetric density, or of a stack of them."""
        from pyscf.scf.hf import dot_eri_dm

        coulomb, exchange = dot_eri_dm(self.packed, density, hermi=1)
        return coulomb, exchange

    def transformed(self, columns: FloatArray) -> FloatArray:
        """(pq|rs) of the orbitals that are these columns, as PySCF's ``s8`` vector."""
        products, pairs = (n * (n + 1) // 2 for n in columns.shape)
        half, every = np.empty((pairs, products)), np.arange(products)  # (pq|ij)
        for rows in np.array_split(every, min(products, 1 + products**2 // _BATCH)):
            half[:, rows] = _congruent(self.packed[triangle(rows[:, None], every)], columns).T
        result = np.empty(pairs * (pairs + 1) // 2)
        for pq, row in enumerate(half):
            result[pq * (pq + 1) // 2 :][: pq + 1] = _congruent(row, columns)[: pq + 1]
        return result


def _congruent(triangles: FloatArray, columns: FloatArray) -> FloatArray:
    """CᵀXC, for symmetric matrices X whose lower triangles lie along the last axis."""
    result = columns.T @ triangles[..., packed_places(len(columns))] @ columns
    p, q = np.tril_indices(columns.shape[1])
    return np.asarray(result[..., p, q])
