"""The tables of a SIESTA species in netCDF: in its ``.ion.nc``, or in the ``.nc`` of a run."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.pseudopotentials.ion_tables import Radial, Table
from aiida_liberi.formats.text.source import Source


@dataclass(frozen=True, eq=False)
class ArrayTables:
    """A species in a netCDF file. `arrays` holds its variables and attributes by their names in lower case.

    The step of the table "vna" is "vna_delta", and likewise for the core.
    """

    name: str
    arrays: Mapping[str, Any]
    preamble: str = ""

    def number(self, key: str) -> float:
        """An attribute."""
        return float(self._array(key, None).ravel()[0])

    def valence(self) -> float:
        """The charge of the ion, which is 0 for a ghost."""
        return 0.0 if self.number("atomic_number") < 0 else self.number("valence_charge")

    def orbitals(self) -> list[Radial]:
        """The basis, with the populations of the free atom."""
        return self._radials("orb", "delta", "orbnl_l", "orbnl_pop", "orbnl_j")

    def projectors(self) -> list[Radial]:
        """Those of Kleinman and Bylander."""
        return self._radials("proj", "kbdelta", "pjnl_l", "pjnl_ekb", "pjnl_j")

    def function(self, name: str) -> Table | None:
        """The table "vna" or "core", if the file has it."""
        if name not in self.arrays or (f"{name}_flag" in self.arrays and not self.number(f"{name}_flag")):
            return None
        values = self._array(name, 1)
        return self.number(f"{name}_delta") * np.arange(len(values), dtype=float), values

    def _radials(self, functions: str, steps: str, ls: str, weights: str, js: str) -> list[Radial]:
        rows = self._array(functions, 2)
        columns = [self._array(key, 1).tolist() for key in (steps, ls, weights)]
        columns.append(self._array(js, 1).tolist() if js in self.arrays else [0.0] * len(rows))
        if any(len(column) != len(rows) for column in columns):
            raise InputError(
                f"{self.name}: the file is damaged: the variables of {functions} differ in length"
            )
        mesh = np.arange(rows.shape[1], dtype=float)
        return [
            Radial(int(l), weight, (step * mesh, row), j or None)
            for row, step, l, weight, j in zip(rows, *columns, strict=True)
        ]

    def _array(self, key: str, dimensions: int | None) -> FloatArray:
        values = np.asarray(self.arrays.get(key, ()))
        usable = values.dtype.kind in "iuf" and values.size and dimensions in (None, values.ndim)
        if not usable or not np.isfinite(values).all():
            raise InputError(f"{self.name}: the file is damaged or not SIESTA's: it has no usable {key}")
        return values.astype(float)


def classic_netcdf(source: Source) -> ArrayTables:
    """The tables of an ``.ion.nc`` file."""
    from scipy.io import netcdf_file

    try:
        with netcdf_file(io.BytesIO(source.data), mmap=False) as file:
            arrays = dict(file._attributes)
            for name, variable in file.variables.items():
                arrays |= {name: np.array(variable.data), **variable._attributes}
    except Exception as error:  # SciPy's reader has no error type of its own.
        raise source.error(f"the netCDF file is cut off or damaged: {error!r}") from None
    return ArrayTables(source.name, {name.lower(): value for name, value in arrays.items()})
