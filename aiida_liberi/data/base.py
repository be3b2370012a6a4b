"""What the data nodes share: one HDF5 file in the repository, and attributes that describe it."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, ClassVar

from aiida import orm

from aiida_liberi.engine.system import System
from aiida_liberi.formats.hdf5.container import format_version
from aiida_liberi.formats.hdf5.inputs import read_stored_system

FILENAME = "data.h5"


class Hdf5Data(orm.Data):
    """A node whose numbers are in an HDF5 file, of the kind `KIND`."""

    KIND: ClassVar[str]

    @contextmanager
    def open_hdf5(self) -> Iterator[BinaryIO]:
        """Open the node's file for reading, inside the repository: nothing is copied or loaded."""
        with self.base.repository.open(FILENAME, "rb") as handle:
            yield handle

    def _take(self, path: str | os.PathLike, attributes: dict[str, Any]) -> None:
        """Give the node an existing HDF5 file, and its attributes."""
        self.base.repository.put_object_from_file(os.path.abspath(path), FILENAME)
        self._describe(attributes)

    def _write(self, write: Callable[[BinaryIO], None], attributes: dict[str, Any]) -> None:
        """Give the node the HDF5 file that `write` produces, and its attributes."""
        buffer = io.BytesIO()
        write(buffer)
        self.base.repository.put_object_from_bytes(buffer.getvalue(), FILENAME)
        self._describe(attributes)

    def _describe(self, attributes: dict[str, Any]) -> None:
        self.base.attributes.set_many({"format_version": format_version(self.KIND), **attributes})


class SystemData(Hdf5Data):
    """A node whose file holds the system that it belongs to."""

    def get_system(self) -> System:
        """The atoms and their bases."""
        with self.open_hdf5() as handle:
            return read_stored_system(handle)

    def get_description(self) -> str:
        """The formula and the names of the bases, for AiiDA's listings."""
        formula, names = self.base.attributes.get_many(["formula", "basis_names"])
        return f"{formula} in {', '.join(names)}"
