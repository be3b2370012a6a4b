"""What all our HDF5 files share: a kind, a format version, JSON metadata, and checksums."""

import io
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from aiida_liberi.errors import CorruptFileError, InputError, LiberiError

File = str | os.PathLike | BinaryIO

_SLAB = 2**26  # bytes that are checked at a time
# The bytes of a file enter its node's hash, so a kind keeps version 1 for as long as it keeps its layout.
_LATER_VERSIONS = {"run": 3, "hybrid": 3}
_FIRST_WITH_INGREDIENTS = 3


def format_version(kind: str) -> int:
    """The version in which a kind of file is written. Every earlier one is read too."""
    return _LATER_VERSIONS.get(kind, 1)


def has_ingredients(file: h5py.File) -> bool:
    """Whether the file of a run or a hybrid says what went into the run. One that does not holds plain PBE."""
    return bool(file.attrs["format_version"] >= _FIRST_WITH_INGREDIENTS)


def checksum(array: np.ndarray, before: int = 0) -> int:
    """CRC-32 of an array's bytes. To check data in pieces, pass the previous piece's result as `before`."""
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, before)


def put_arrays(group: h5py.Group, arrays: Mapping[str, Any]) -> None:
    """Write datasets with their checksums. They have no chunks or time stamps, so equal data give equal files."""
    for name, values in arrays.items():
        array = np.asarray(values)
        group.create_dataset(name, data=array, track_times=False).attrs["crc32"] = checksum(array)


def get_array(group: h5py.Group, name: str) -> np.ndarray:
    """Read a whole dataset. Raises `ValueError` if its checksum does not match."""
    dataset = group[name]
    array = np.asarray(dataset[()])
    if checksum(array) != dataset.attrs["crc32"]:
        raise ValueError(f"the checksum of {dataset.name} does not match")
    return array


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    """Write a value as JSON, in a dataset of UTF-8 bytes."""
    put_arrays(group, {name: np.frombuffer(json.dumps(value, sort_keys=True).encode(), np.uint8)})


def get_json(group: h5py.Group, name: str) -> Any:
    """Read a dataset of JSON text, checked, and parse it."""
    return json.loads(get_array(group, name).tobytes())


@contextmanager
def creating(target: File, kind: str) -> Iterator[h5py.File]:
    """Create a file of this kind. HDF5 writes through a Python file, so that a full disk is a plain OSError."""
    if isinstance(target, str | os.PathLike):
        with open(target, "w+b") as handle, creating(handle, kind) as file:
            yield file
        return
    with h5py.File(target, "w") as file:
        file.attrs["kind"] = np.bytes_(kind)
        file.attrs["format_version"] = format_version(kind)
        yield file


def name_of(source: File) -> str:
    """What to call a file in a message."""
    return Path(source).name if isinstance(source, str | os.PathLike) else "the stored file"


@contextmanager
def guarded(source: File) -> Iterator[None]:
    """Turn errors in reading into `InputError` if the file is out of reach, and else `CorruptFileError`."""
    try:
        yield
    except LiberiError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{source}: {os.strerror(error.errno or 0)}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, io.UnsupportedOperation) as error:
        raise CorruptFileError(f"{name_of(source)} is cut off or damaged: {error}") from error


class _FileWithHandle(h5py.File):
    """An HDF5 file that is read through a Python file of its own, which it closes.

    HDF5 refuses to open a path twice in one process unless the locking flags agree. It does not see the path
    here, so a user's h5py may hold the file at the same time, and no file lock is needed.
    """

    def __init__(self, path: str | os.PathLike) -> None:
        self._handle = open(path, "rb")  # noqa: SIM115
        try:
            super().__init__(self._handle, "r")
        except BaseException:
            self._handle.close()
            raise

    def close(self) -> None:
        super().close()
        self._handle.close()


def open_file(source: File, kind: str | None) -> h5py.File:
    """Open a file for reading, if it is of this kind and of a version that this release knows."""
    with guarded(source):
        file = _FileWithHandle(source) if isinstance(source, str | os.PathLike) else h5py.File(source, "r")
        found, version = bytes(file.attrs.get("kind", b"")).decode(), file.attrs.get("format_version")
    latest = format_version(found)
    known = version in range(1, latest + 1)
    if known and kind in (None, found):
        return file
    file.close()
    if version is None:
        raise CorruptFileError(f"{name_of(source)} is HDF5, but not a file of aiida-liberi")
    if not known:
        raise CorruptFileError(
            f"{name_of(source)} has format version {version}, but this release reads up to {latest}: "
            "upgrade aiida-liberi"
        )
    raise CorruptFileError(f"{name_of(source)} holds {found}, not {kind}")


@contextmanager
def reading(source: File, kind: str | None) -> Iterator[h5py.File]:
    """Open a file of this kind, or of any for None. Errors in reading it become `CorruptFileError`."""
    with open_file(source, kind) as file, guarded(source):
        yield file


@contextmanager
def verified(path: str | os.PathLike, kind: str) -> Iterator[h5py.File]:
    """An open file, all of whose arrays match their checksums. Raises `CorruptFileError` otherwise."""
    with reading(path, kind) as file:
        file.visititems(_check)
        yield file


def _check(name: str, item: h5py.Dataset | h5py.Group) -> None:
    """Compare a dataset with its checksum, reading at most `_SLAB` bytes at a time."""
    if not isinstance(item, h5py.Dataset):
        return
    rows = max(_SLAB * len(item) // item.nbytes, 1) if item.nbytes > _SLAB else 0
    total = 0
    for index in [slice(start, start + rows) for start in range(0, len(item), rows)] if rows else [()]:
        total = checksum(item[index], total)
    if total != item.attrs["crc32"]:
        raise ValueError(f"the checksum of {name} does not match")
