"""Put the data that all tasks read, such as the overlaps, on each Dask worker, in one copy.

Dask's own `scatter` keeps what was sent beside what is made of it, and drops and resends copies that look idle.
Here the arrays travel in pieces into one buffer on each worker, and are then used where they lie.
"""

import pickle
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from aiida_liberi.machine.blas import one_blas_thread

_ALIGNMENT = 64  # bytes: each array starts on a cache line
_PIECE = 2**23  # the most bytes in one message
_ALL_PIECES = 2**27  # and in its copies for all workers, which the scheduler holds at one time

# On a worker, by token: the buffers that are being filled; and the data, with the limit on BLAS that it set.
_arriving: dict[str, np.ndarray] = {}
_held: dict[str, tuple[Any, Any]] = {}


class SharedData:
    """The client's handle on an object that workers look up with `held(token)`."""

    def __init__(self, client: Any, data: Any) -> None:
        self.token, self._client = uuid.uuid4().hex, client
        buffers: list[pickle.PickleBuffer] = []
        self._skeleton = pickle.dumps(data, 5, buffer_callback=buffers.append)  # the arrays are not copied
        self._arrays = [buffer.raw() for buffer in buffers]

    def send(self) -> bool:
        """Send the data to every worker that lacks it. False if some worker was lost meanwhile."""
        answers = self._client.run(_holds, self.token, on_error="ignore")
        workers = [worker for worker, holds in answers.items() if holds is False]
        if not workers:
            return True
        sizes = [len(array) for array in self._arrays]
        starts = np.cumsum([0, *(size + -size % _ALIGNMENT for size in sizes)]).tolist()
        remaining = workers
        for start, piece in self._pieces(starts, max(min(_PIECE, _ALL_PIECES // len(workers)), 2**18)):
            remaining = self._call(remaining, _receive, starts[-1], start, piece)
        return len(self._call(remaining, _unpack, self._skeleton, starts[:-1], sizes)) == len(workers)

    def release(self) -> None:
        """Free the workers' copies."""
        self._client.run(_forget, self.token, on_error="ignore")

    def _pieces(self, starts: list[int], size: int) -> Iterator[tuple[int, bytes]]:
        """The arrays, laid out from their `starts`, in pieces of `size` bytes with the place of each."""
        piece, place = bytearray(), 0
        for array, start in zip(self._arrays, starts, strict=False):
            piece += bytes(start - place - len(piece))
            for first in range(0, len(array), size):
                piece += array[first : first + size]
                if len(piece) >= size:
                    yield place, bytes(piece)
                    piece, place = bytearray(), place + len(piece)
        yield place, bytes(piece)

    def _call(self, workers: list[str], function: Any, *arguments: Any) -> list[str]:
        """Call a function on these workers. Returns those that could still be reached."""
        answers = (
            self._client.run(function, self.token, *arguments, workers=workers, on_error="return")
            if workers
            else {}
        )
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise answer
        return [worker for worker, answer in answers.items() if answer is True]


def held(token: str) -> tuple[Any] | None:
    """On a worker: the data in a tuple of one, or None if it has not been sent here."""
    found = _held.get(token)
    return None if found is None else found[:1]


def _holds(token: str) -> bool:
    return token in _held


def _receive(token: str, total: int, start: int, piece: bytes) -> bool:
    if start == 0:
        room = np.empty(total + _ALIGNMENT, np.uint8)
        _arriving[token] = room[-room.ctypes.data % _ALIGNMENT :]
    if token not in _arriving:  # a new worker has taken the address of a lost one
        return False
    _arriving[token][start : start + len(piece)] = np.frombuffer(piece, np.uint8)
    return True


def _unpack(token: str, skeleton: bytes, starts: list[int], sizes: list[int]) -> bool:
    if (room := _arriving.pop(token, None)) is None:
        return False
    views = [room[start : start + size].data for start, size in zip(starts, sizes, strict=True)]
    _held[token] = pickle.loads(skeleton, buffers=views), one_blas_thread()
    return True


def _forget(token: str) -> None:
    _arriving.pop(token, None)
    if token in _held:
        _held.pop(token)[1].restore_original_limits()
