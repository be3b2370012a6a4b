"""What the data nodes share: one HDF5 file in the repository, and attributes that describe it."""

import io
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, ClassVar

import h5py
import numpy as np
from aiida import orm

from aiida_liberi.engine.system import System
from aiida_liberi.formats.hdf5.container import FORMAT_VERSION, reading
from aiida_liberi.formats.hdf5.inputs import read_system

FILENAME = "data.h5"
_SLAB = 2**26  # bytes that are checked at a time


class Hdf5Data(orm.Data):
    """A node whose numbers are in an HDF5 file, of the kind `KIND`."""

    KIND: ClassVar[str]

    @contextmanager
    def open_hdf5(self) -> Iterator[BinaryIO]:
        """The file, in place: nothing is copied or loaded."""
        with self.base.repository.open(FILENAME, "rb") as handle:
            yield handle

    def _take(self, path: str | os.PathLike, attributes: dict[str, Any]) -> None:
        self.base.repository.put_object_from_file(os.path.abspath(path), FILENAME)
        self._describe(attributes)

    def _write(self, write: Callable[[BinaryIO], None], attributes: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        write(buffer)
        self.base.repository.put_object_from_bytes(buffer.getvalue(), FILENAME)
        self._describe(attributes)

    def _describe(self, attributes: dict[str, Any]) -> None:
        self.base.attributes.set_many({"format_version": FORMAT_VERSION, **attributes})


class SystemData(Hdf5Data):
    """A node whose file holds the system that it belongs to."""

    def get_system(self) -> System:
        """The atoms and their bases."""
        with self.open_hdf5() as handle:
            return read_system(handle)

    def get_description(self) -> str:
        """One line for listings."""
        formula, names = self.base.attributes.get_many(["formula", "basis_names"])
        return f"{formula} in {', '.join(names)}"


@contextmanager
def verified(path: str | os.PathLike, kind: str) -> Iterator[h5py.File]:
    """An open file, all of whose arrays match their checksums. Raises `CorruptFileError` otherwise."""
    with reading(path, kind) as file:
        file.visititems(_check)
        yield file


def _check(name: str, item: h5py.Dataset | h5py.Group) -> None:
    if not isinstance(item, h5py.Dataset):
        return
    rows = max(_SLAB * len(item) // item.nbytes, 1) if item.nbytes > _SLAB else 0
    checksum = 0
    for index in [slice(start, start + rows) for start in range(0, len(item), rows)] if rows else [()]:
        checksum = zlib.crc32(np.asarray(item[index]).tobytes(), checksum)
    if checksum != item.attrs["crc32"]:
        raise ValueError(f"the checksum of {name} does not match")
