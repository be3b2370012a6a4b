"""The formats in which studies and hybrid calculations are written. A command checks these before any job."""

import os
from collections.abc import Sequence
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.machine.safe_write import check_writable

PICTURES = (".png", ".svg", ".pdf")
STUDY = (".html", ".csv", *PICTURES)
HYBRID = (".html", *PICTURES, ".txt", ".npz", ".TSHS", ".h5")


def checked_suffix(path: str | os.PathLike, suffixes: Sequence[str], what: str) -> str:
    """The suffix of `path` in lower case, if it is one of `suffixes` and the file can be written."""
    if (suffix := Path(path).suffix.lower()) not in map(str.lower, suffixes):
        raise InputError(f"{path}: {what} is written as {', '.join(suffixes)}")
    check_writable(path)
    return suffix
