"""The errors and warnings that the package raises on purpose. Each message names its cause."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # the `OSError`s that mean a `NoDiskError`


class LiberiError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(LiberiError, ValueError):
    """A file, an array or a setting cannot be used."""


class ResourceError(LiberiError):
    """The calculation does not fit in the memory or on the disk."""


class NoMemoryError(ResourceError):
    """The calculation does not fit in the memory."""


class NoDiskError(ResourceError):
    """The calculation does not fit on the disk."""


class CorruptFileError(InputError):
    """One of the package's own HDF5 files is cut off, damaged or of an unknown version."""


class AccuracyWarning(UserWarning):
    """The result may miss its tolerance."""


class InputWarning(UserWarning):
    """The input is usable but probably not what was meant."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
