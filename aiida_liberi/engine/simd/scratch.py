"""Working arrays that are used again and again."""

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
        """An aligned array, which is the caller's until this thread asks for that name again."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = aligned(size + size // 4)
        return self._arrays[name][:size]
