"""A run's files on disk: looking for them, and reading those that are too large for `Source`."""

import mmap
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import is_zipped, plain_name, unzipped

MAX_MATRIX_BYTES = 32 * 2**30
MAX_UNZIPPED_BYTES = 2**30
_LOG_BYTES = 4 * 2**20  # read from each end of a log

Bytes = bytes | mmap.mmap


def files_in(folder: Path) -> list[Path]:
    """The ordinary files of a folder, sorted by name. A folder that cannot be listed has none."""
    try:
        return sorted(folder / entry.name for entry in os.scandir(folder) if entry.is_file())
    except (OSError, ValueError):
        return []


def find_file(names: Sequence[str], folders: Iterable[Path]) -> Path | None:
    """The first file with one of the names in the first folder that has one, compressed or not.

    A name may hold the path of another machine, so its last part alone is tried too. Letter case is ignored
    if nothing fits exactly.
    """
    for folder in folders:
        for name in dict.fromkeys([*names, *(Path(name).name for name in names)]):
            if os.path.isfile(path := folder / name):
                return path
            for other in files_in(path.parent):
                if plain_name(other).lower() == path.name.lower():
                    return other
    return None


def not_found(names: Sequence[str], folders: Iterable[Path]) -> str:
    """The words of a message that say where `find_file` looked in vain."""
    searched = dict.fromkeys(os.path.normpath(folder) for folder in folders if os.path.isdir(folder))
    return f"{' or '.join(names)} is not in {', '.join(searched)}"


def read_large(path: Path) -> Bytes:
    """The content of a matrix file. It is mapped into memory, so only the parts that are used get read."""
    try:
        with open(path, "rb") as file:
            size, zipped = os.fstat(file.fileno()).st_size, is_zipped(file.read(8))
            if size > (limit := MAX_UNZIPPED_BYTES if zipped else MAX_MATRIX_BYTES):
                raise InputError(f"{path}: the file is larger than the limit of {limit >> 30} GB")
            if not size:
                raise InputError(f"{path}: the file is empty")
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return unzipped(str(path), data[:], MAX_UNZIPPED_BYTES) if zipped else data


def read_log(path: Path | None) -> str:
    """The start and the end of a log, which tell the settings and the outcome. It is empty if there is none."""
    try:
        data = b"" if path is None else read_large(path)
    except InputError:
        return ""
    ends = data[:] if len(data) <= 2 * _LOG_BYTES else data[:_LOG_BYTES] + b"\n" + data[-_LOG_BYTES:]
    return ends.decode("latin-1").replace("\r", "")
