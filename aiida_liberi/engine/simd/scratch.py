"""Working arrays that are allocated once and then reused."""

import threading

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.lanes import aligned


class Scratch(threading.local):
    """Named, uninitialised arrays. Each thread has its own, and a copy starts empty.

    Fresh memory costs a page fault for every 4 kB, and threads wait for each other in those.
    """

    def __init__(self) -> None:
        self._arrays: dict[str, FloatArray] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Scratch, ()

    def __call__(self, name: str, size: int) -> FloatArray:
        """An array of `size` doubles, on a cache line. This thread's next request for that name reuses it."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = aligned(size + size // 4)
        return self._arrays[name][:size]
