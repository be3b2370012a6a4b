"""The nodes of chosen orbitals, and of their integrals."""

from numpy.typing import ArrayLike

from aiida_liberi.data.arrays import ArraysData
from aiida_liberi.data.base import Hdf5Data
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.orbitals import checked_orbitals, unpacked
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.formats.hdf5.arrays import read_array, write_arrays
from aiida_liberi.machine.capacity import require_memory


class OrbitalsData(Hdf5Data):
    """Real orbitals in the standard order: columns as (n, m), or (2, n, m) with a set for each spin."""

    KIND = "orbitals"

    def __init__(self, orbitals: ArrayLike) -> None:
        super().__init__()
        array = checked_orbitals(orbitals)
        self._write(
            lambda file: write_arrays(file, self.KIND, {"orbitals": array}, {}), {"shape": list(array.shape)}
        )

    def get_array(self) -> FloatArray:
        """The columns."""
        with self.open_hdf5() as handle:
            return read_array(handle, "orbitals")


class OrbitalIntegralsData(ArraysData):
    """The integrals (pq|rs) of chosen orbitals. Its arrays are those `orbitals`, and the integrals, `packed`."""

    KIND = "orbital_integrals"

    def get_integrals(self, packed: bool = False) -> FloatArray:
        """(pq|rs) as (m, m, m, m), or with `packed` as PySCF's ``s8`` vector. Two sets count as 2m orbitals."""
        values, count = self.get_array("packed"), self.base.attributes.get("orbitals")
        if packed:
            return values
        require_memory(8 * count**4, f"(pq|rs) of {count:,} orbitals", "pack them")
        return unpacked(values, count)

    def get_orbitals(self, convention: str = "standard") -> FloatArray:
        """The columns, with their rows in the order of `convention`."""
        return Convention(self.get_system(), convention).apply(self.get_array("orbitals"), [-2])
