"""The node of a set of integrals."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from numpy.typing import ArrayLike

from aiida_liberi.data.attributes import result_attributes
from aiida_liberi.data.base import SystemData
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.hdf5.integrals import IntegralsFile


class IntegralsData(SystemData):
    """Every significant integral of a system, from a file of the integrate stage.

    In a crystal, `cells` holds the lattice vectors of the second, third and fourth orbital.
    """

    KIND = "integrals"

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__()
        with IntegralsFile(path) as file:
            file.verify()
            contents = {"derivatives": file.has_derivatives, "partial": file.is_partial}
            attributes = {**result_attributes(file.system, file.report), **contents}
        self._take(path, attributes)

    @contextmanager
    def open(self) -> Iterator[IntegralsFile]:
        """Open the set, for many look-ups or to go through its blocks one by one."""
        with self.open_hdf5() as handle, IntegralsFile(handle) as file:
            yield file

    def get_value(self, i: int, j: int, k: int, l: int, cells: ArrayLike | None = None) -> float:
        """The integral (ij|kl), in hartree. Only the block that holds it is read."""
        with self.open() as file:
            return file.value(i, j, k, l, cells)

    def get_block(self, a: int, b: int, c: int, d: int, cells: ArrayLike | None = None) -> FloatArray:
        """The integrals (ij|kl) with i, j, k and l on the atoms a, b, c and d, as [i, j, k, l]."""
        with self.open() as file:
            return file.block(a, b, c, d, cells)

    def get_gradient_block(
        self, a: int, b: int, c: int, d: int, cells: ArrayLike | None = None
    ) -> FloatArray:
        """The derivatives of `get_block` by the four atoms' positions, as [atom, axis, i, j, k, l]."""
        with self.open() as file:
            return file.gradient_block(a, b, c, d, cells)

    def get_array(self, packed: bool = False, convention: str = "standard") -> FloatArray:
        """All integrals of a molecule, as (n, n, n, n), or with `packed` as PySCF's ``s8`` vector."""
        with self.open() as file:
            return file.array(packed, convention=convention)
