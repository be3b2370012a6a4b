"""Repulsion integrals that are made when they are needed, so that those of the basis are never held."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_liberi.api.integrals import eri
from aiida_liberi.api.jk import jk
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.orbitals import selected
from aiida_liberi.engine.electrons.dependence import TIGHTEST_REPULSION
from aiida_liberi.engine.system import System

_ROUGH = 1e-4


@dataclass(frozen=True, eq=False)
class DirectRepulsion:
    """The `Repulsion` of a molecule in one convention, for the active orbitals `columns`.

    `known` is the ``s8`` vector of those columns, if a job has made it already.
    """

    system: System
    columns: FloatArray
    tolerance: float
    convention: str
    workers: Any = None
    known: FloatArray | None = None

    def jk(self, density: FloatArray, rough: bool = False) -> tuple[FloatArray, FloatArray]:
        """J and K of a density. Unless `rough`, their elements between two of the columns meet the tolerance."""
        needed = self.tolerance / max(2 * float((self.columns**2).sum(axis=0).max()), 1)
        tolerance = _ROUGH if rough else max(needed, TIGHTEST_REPULSION)
        return jk(self.system, density, tolerance, convention=self.convention, workers=self.workers)

    def transformed(self, columns: FloatArray) -> FloatArray:
        """(pq|rs) as PySCF's ``s8`` vector. With `known` integrals, the columns must be among their own."""
        if self.known is None:
            return eri(
                self.system, self.tolerance, None, True, self.convention, self.workers, orbitals=columns
            )
        own = self.columns.T.tolist()
        return selected(self.known, np.array([own.index(column) for column in columns.T.tolist()]))
