"""Binary files as C and Fortran write them, in either byte order, with every length checked before use."""

import struct
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.files import read_large

MAX_FUNCTIONS = 100_000


class Checks:
    """Checks of the numbers in the file `name`."""

    name: str

    def damaged(self, cause: str) -> InputError:
        """The error for content that no sound file has."""
        return InputError(f"{self.name}: the file is damaged: {cause}")

    def within(self, values: np.ndarray, low: int, high: int, what: str) -> np.ndarray:
        """Some of the file's integers as int64, once it is clear that they lie from `low` to `high`."""
        whole = np.asarray(values, np.int64)
        for value in whole[(whole < low) | (whole > high)][:1]:
            raise self.damaged(f"{what} must be from {low:,} to {high:,}, but is {value:,}")
        return whole

    def count(self, value: int, low: int, high: int, what: str) -> int:
        """One of the file's integers, once it is clear that it lies from `low` to `high`."""
        return int(self.within(np.array([value]), low, high, what)[0])


class Stream(Checks):
    """A file of numbers with nothing between them, read from its start on.

    `order` is ``<`` or ``>``, as in NumPy. The reader of a format sets it once it has seen the first numbers.
    """

    def __init__(self, path: Path) -> None:
        self.name, self.data, self.position, self.order = str(path), read_large(path), 0, "<"

    def skip(self, size: int, what: str) -> int:
        """Move on by `size` bytes that hold `what`, and return where they start."""
        if not 0 <= size <= len(self.data) - self.position:
            raise InputError(
                f"{self.name}: the file ends at byte {len(self.data):,}, before {what}; it is cut off or damaged"
            )
        self.position += size
        return self.position - size

    def take(self, kind: str, count: int, what: str) -> np.ndarray:
        """The next `count` values of a NumPy type such as ``i4`` or ``f8``, as a view of the file."""
        dtype = np.dtype(self.order + kind)
        return np.frombuffer(self.data, dtype, count, self.skip(int(count) * dtype.itemsize, what))

    def finish(self) -> None:
        """Check that nothing is left to read."""
        if left := len(self.data) - self.position:
            raise self.damaged(f"{left:,} bytes follow its end")


class Records(Stream):
    """A Fortran sequential file: each record has its length in 4 bytes before it, and again after it."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # The first record of the formats read here is short, so its length shows the byte order.
        self.order = ">" if self.data[:2] == b"\0\0" else "<"

    def next_size(self) -> int:
        """The length of the next record, in bytes."""
        self.position = self.skip(4, "the next record")
        return int(struct.unpack_from(self.order + "i", self.data, self.position)[0])

    def record(self, what: str, *fields: tuple[str, int]) -> list[np.ndarray]:
        """The next record, which must consist of `fields`: each is a NumPy type and a count."""
        size = sum(np.dtype(kind).itemsize * int(count) for kind, count in fields)
        self._marker(size, what)
        arrays = [self.take(kind, count, what) for kind, count in fields]
        self._marker(size, what)
        return arrays

    def array(self, kind: str, count: int, what: str) -> np.ndarray:
        """The next record, which must consist of `count` values of one type."""
        return self.record(what, (kind, count))[0]

    def rows(self, kind: str, counts: Iterable[int], what: str) -> np.ndarray:
        """One record for each of `counts`, joined: this is how SIESTA writes a sparse matrix."""
        return np.concatenate([self.array(kind, count, what) for count in counts])

    def _marker(self, size: int, what: str) -> None:
        if (found := int(self.take("i4", 1, what)[0])) != size:
            raise self.damaged(f"the record of {what} has {found:,} bytes, where {size:,} are expected")
