"""Notice when Numba compiles, so that the wait can be explained."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

NOTICE = "compiling kernels, which happens once on each kind of processor"


@dataclass
class Compilation:
    """Whether any thread is compiling just now, and the wall time for which that has been so."""

    active: bool = False
    seconds: float = 0.0


@contextmanager
def watching_compilation(changed: Callable[[Compilation], None]) -> Iterator[Compilation]:
    """Call `changed` whenever compilation starts or ends. Loading a kernel from the disk's cache does not count."""
    from numba.core import event

    state, lock = Compilation(), threading.Lock()

    class Listener(event.Listener):
        depth, start = 0, 0.0  # compiling a kernel also compiles those that it calls

        def on_start(self, _event: Any) -> None:
            with lock:
                self.depth += 1
                if self.depth == 1:
                    state.active, self.start = True, time.monotonic()
                    changed(state)

        def on_end(self, _event: Any) -> None:
            with lock:
                self.depth -= 1
                if self.depth == 0:
                    state.active, state.seconds = False, state.seconds + time.monotonic() - self.start
                    changed(state)

    with event.install_listener("numba:compile", Listener()):
        yield state


def processor_name() -> str:
    """The kind of processor that kernels are compiled for here, as LLVM calls it: ``skylake`` or ``znver3``."""
    from llvmlite import binding
    from numba.core import config

    return getattr(config, "CPU_NAME", None) or binding.get_host_cpu_name()
