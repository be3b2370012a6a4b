"""Reading a run's matrix files and logs, which are too large for `Source`."""

import mmap
import os
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import Source, is_zipped, unzipped

MAX_MATRIX_BYTES = 32 * 2**30
MAX_UNZIPPED_BYTES = 2**30
_LOG_BYTES = 4 * 2**20  # read from each end of a log

Bytes = bytes | mmap.mmap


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
        ends = [data[:]] if len(data) <= 2 * _LOG_BYTES else [data[:_LOG_BYTES], data[-_LOG_BYTES:]]
        return "\n".join(Source(str(path), end).text for end in ends)
    except InputError:
        return ""
