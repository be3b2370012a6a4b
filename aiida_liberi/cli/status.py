"""Say what the command itself is doing, while it reads a run and makes its plan. No job runs then."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from aiida_liberi.machine.compilation import Compilation, watching_compilation
from aiida_liberi.stages.parallel.resources import Resources

LOG_INTERVAL = 15.0  # seconds between two lines on the same work, where they cannot overwrite each other
QUIET = 5.0  # seconds before the first such line, so that a refusal of bad input stays one line
_TICK = 0.25  # seconds


@contextmanager
def watched(resources: Resources) -> Iterator[Resources]:
    """The same resources, whose `say` and `progress` show on the standard error while the block lasts."""
    with warnings_above_the_bar(), closing(_Status()) as status, watching_compilation(status.compiling):
        yield replace(resources, announce=status.say, progress=status.count)


@contextmanager
def warnings_above_the_bar() -> Iterator[None]:
    """Clear the line of progress while a warning is printed."""
    usual = warnings.showwarning

    def show(*arguments: Any) -> None:
        with tqdm.external_write_mode(sys.stderr):
            usual(*arguments)

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = usual


def new_bar() -> tqdm:
    """An empty line of progress. It is disabled where the standard error is no terminal."""
    return tqdm(file=sys.stderr, leave=False, disable=None, bar_format="{desc}", dynamic_ncols=True)


def activity(doing: str, tasks: tuple[int, int] | None, compiling: bool) -> str:
    """What a stage has said that it does, and how far it is with that."""
    if compiling:
        return f"{doing}, compiling"
    if tasks and tasks[0] < tasks[1]:
        return f"{doing}, {100 * tasks[0] // tasks[1]}%"
    return doing


class _Status:
    """A line that a thread of its own keeps up to date, since one piece of work can take many seconds."""

    def __init__(self) -> None:
        self._doing = ""
        self._tasks: tuple[int, int] | None = None
        self._compiling = False
        self._start = time.monotonic()
        self._logged = ""
        self._due = self._start
        self._bar = new_bar()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def say(self, text: str) -> None:
        """Note a new piece of work."""
        self._tasks = None
        self._doing = text
        self._show()

    def count(self, done: int, total: int) -> None:
        """Note the numbers of its finished tasks and of all."""
        self._tasks = done, total

    def compiling(self, compilation: Compilation) -> None:
        """Note that Numba has started or stopped compiling."""
        self._compiling = compilation.active

    def close(self) -> None:
        """Remove the line."""
        self._closed.set()
        self._thread.join()
        self._bar.close()

    def _follow(self) -> None:
        while not self._closed.wait(_TICK):
            self._show()

    def _show(self) -> None:
        with tqdm.get_lock():
            doing = self._doing
            if not doing:
                return
            now = time.monotonic()
            line = f"{activity(doing, self._tasks, self._compiling)}, {now - self._start:.0f} s"
            if not self._bar.disable:
                self._bar.set_description_str(line)
            elif now - self._start >= QUIET and (doing != self._logged or now > self._due):
                self._logged = doing
                self._due = now + LOG_INTERVAL
                tqdm.write(line, sys.stderr)
