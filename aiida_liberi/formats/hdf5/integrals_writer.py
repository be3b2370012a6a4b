"""Stream blocks into a file of integrals, in any order, so that a killed job can go on where it stopped.

Every dataset has its place and its disk space from the start. Blocks are then written at their byte offsets
without the HDF5 library, so a kill cannot leave HDF5's own tables half written. A block's checksum is written
after the block, and marks it as done.
"""

import errno
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.container import creating, get_json, put_arrays, put_json, reading
from aiida_liberi.formats.hdf5.inputs import put_system

DERIVATIVES = 12  # four centres, three axes
BYTES_PER_BLOCK = 104  # what one block adds to the tables beside its values
_STREAMED = ("values", "gradients", "peaks", "checksums")


def block_checksum(values: FloatArray, gradients: FloatArray) -> int:
    """CRC-32 of a block and its derivatives, plus 2³² so that it is never the 0 of a block not yet written."""
    return zlib.crc32(gradients.data, zlib.crc32(values.data)) + 2**32


class IntegralsWriter:
    """Writes the blocks of a file of integrals. Block n has the values from `starts[n]` to `starts[n + 1]`."""

    def __init__(self, path: Path, starts: IntArray, derivatives: bool) -> None:
        self.path, self._starts, self._width = path, starts, DERIVATIVES * derivatives
        self._places: dict[str, int] = {}

    def resume(self, job: str) -> bool:
        """Continue the file at `path` if it was created with this `job` fingerprint. Returns whether it was."""
        try:
            with reading(self.path, "integrals") as file:
                if get_json(file, "metadata")["job"] == job:
                    self._places = {name: file[name].id.get_offset() or 0 for name in _STREAMED}
        except InputError:
            return False
        return bool(self._places)

    def create(
        self, job: str, system: System, pairs: IntArray, quartets: IntArray, chosen: IntArray | None = None
    ) -> None:
        """Lay out a new file. `pairs` has rows (atom, atom, cell), and `quartets` rows (bra, ket, cell).

        `chosen` marks a partial set, and holds the blocks that were asked for.
        """
        by_pair = np.lexsort(quartets.T[::-1])
        index = np.column_stack([quartets[by_pair, 1:], by_pair])
        first = np.searchsorted(quartets[by_pair, 0], np.arange(len(pairs) + 1))
        total, count = int(self._starts[-1]), len(quartets)
        sizes = total, self._width * total, count, count
        with creating(self.path, "integrals") as file:
            put_json(file, "metadata", {"job": job, "derivatives": bool(self._width)})
            put_system(file.create_group("system"), system)
            put_arrays(file, {"pairs": pairs, "quartets": quartets, "starts": self._starts})
            put_arrays(file, {"index": index, "index_start": first})
            put_arrays(file, {} if chosen is None else {"chosen": chosen})
            for name, size in zip(_STREAMED, sizes, strict=True):
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                kind = "<i8" if name == "checksums" else "<f8"
                dataset = file.create_dataset(
                    name, (size,), kind, dcpl=early, fill_time="never", track_times=False
                )
                self._places[name] = dataset.id.get_offset() or 0
        with self._opened() as descriptor:
            _reserve(descriptor)

    def has(self, first: int, last: int) -> bool:
        """Whether the blocks from `first` to before `last` have all been written, with matching checksums."""
        with self._opened() as descriptor:
            stored = np.frombuffer(
                os.pread(descriptor, 8 * (last - first), self._place("checksums", first)), "<i8"
            )
            if len(stored) < last - first or not stored.all():
                return False
            start, count = int(self._starts[first]), int(self._starts[last] - self._starts[first])
            values, gradients = (
                np.frombuffer(os.pread(descriptor, 8 * width * count, self._place(name, width * start)))
                for name, width in (("values", 1), ("gradients", self._width))
            )
        return self._checksums(first, last, values, gradients) == stored.tolist()

    def write(self, first: int, last: int, values: FloatArray, gradients: FloatArray) -> None:
        """Write the blocks from `first` to before `last`."""
        start = int(self._starts[first])
        edges = self._starts[first:last] - start
        peaks = np.maximum(np.maximum.reduceat(values, edges), -np.minimum.reduceat(values, edges))
        checksums = np.array(self._checksums(first, last, values, gradients), "<i8")
        positions = start, self._width * start, first, first
        with self._opened() as descriptor:
            for name, at, array in zip(
                _STREAMED, positions, (values, gradients, peaks, checksums), strict=True
            ):
                rest, place = array.view(np.uint8), self._place(name, at)
                while len(rest):
                    written = os.pwrite(descriptor, rest.data, place)
                    rest, place = rest[written:], place + written

    def finish(self, report: dict[str, Any]) -> None:
        """Add the report, which marks the file as complete."""
        with open(self.path, "r+b") as handle, h5py.File(handle, "r+") as file:
            if "report" not in file:
                put_json(file, "report", report)

    def _place(self, name: str, position: int) -> int:
        return self._places[name] + 8 * position

    def _checksums(self, first: int, last: int, values: FloatArray, gradients: FloatArray) -> list[int]:
        edges, width = (self._starts[first : last + 1] - self._starts[first]).tolist(), self._width
        return [block_checksum(values[a:b], gradients[width * a : width * b]) for a, b in pairwise(edges)]

    @contextmanager
    def _opened(self) -> Iterator[int]:
        with open(self.path, "r+b", buffering=0) as handle:
            yield handle.fileno()


def _reserve(descriptor: int) -> None:
    """Claim the file's disk space now, where the file system can."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
