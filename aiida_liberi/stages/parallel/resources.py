"""What a stage may use. Nothing here changes a result."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from aiida_liberi.errors import InputError

MEGABYTE = 2**20


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Cores, memory and cluster of a stage.

    Parameters
    ----------
    workers
        Threads. By default, the cores that this process may use.
    memory_mb
        Working memory of each process, beyond the overlaps and any result that is asked for as an array.
    client
        A `distributed.Client` that runs the tasks in place of local threads.
    progress
        Called with the numbers of finished and of all tasks.
    announce
        Called with a line that says what a long calculation is doing now. By default the line is logged to the
        logger "aiida_liberi", at the level INFO.
    """

    workers: int | None = None
    memory_mb: int = 512
    client: Any = None
    progress: Callable[[int, int], None] | None = None
    announce: Callable[[str], None] | None = None

    def __post_init__(self) -> None:
        for name, value in (("workers", self.threads), ("memory_mb", self.memory_mb)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise InputError(f"{name} must be a whole number, 1 or more, not {value!r}")

    @property
    def threads(self) -> int:
        """The number of local threads."""
        if self.workers is not None:
            return self.workers
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    def say(self, text: str) -> None:
        """Tell the user what the calculation is doing now."""
        if self.announce is None:
            logging.getLogger("aiida_liberi").info(text)
        else:
            self.announce(text)
