"""Sums over tasks that survive a kill."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.arrays import read_arrays, read_metadata, write_arrays
from aiida_liberi.machine.safe_write import replacing
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks

_SHORTEST_INTERVAL = 1.0  # seconds between two saves
_SHARE = 0.02  # of the time, at most, goes into saving


class Sums:
    """Named arrays that tasks add to, saved now and then along with the list of finished tasks.

    A file at `path` is taken up if it is whole and has the same `fingerprint`, and is otherwise replaced.
    """

    def __init__(
        self, path: Path | None, fingerprint: str, tasks: int, arrays: dict[str, np.ndarray]
    ) -> None:
        self._path, self._fingerprint = path, fingerprint
        self.arrays = {**arrays, "done": np.zeros(tasks, bool), "counts": np.zeros(2, np.int64)}
        if path is not None and path.exists():
            try:
                if read_metadata(path).get("job") == fingerprint:
                    self.arrays = read_arrays(path)
            except InputError:
                pass  # the tasks are run again
        self._resumed = int(self.arrays["done"].sum())
        self._due = time.monotonic() + _SHORTEST_INTERVAL

    def run(
        self,
        work: Callable[[Any, int], tuple[Any, tuple[int, int]]],
        shared: Any,
        add: Callable[[int, Any], None],
        resources: Resources,
    ) -> dict[str, int]:
        """Do the unfinished tasks, and return the counts of all tasks for a `Report`.

        `work(shared, task)` returns a result, and its numbers of blocks and of integrals. `add(task, result)` must
        add that result to `arrays`.
        """

        def consume(task: int, result: tuple[Any, tuple[int, int]]) -> None:
            add(task, result[0])
            self.arrays["counts"] += result[1]
            self.arrays["done"][task] = True
            if time.monotonic() > self._due:
                self._save()

        done = self.arrays["done"]
        run_tasks(work, shared, np.flatnonzero(~done).tolist(), consume, resources, self._resumed)
        self._save()
        blocks, integrals = self.arrays["counts"].tolist()
        return {"blocks": blocks, "integrals": integrals, "tasks": len(done), "resumed_tasks": self._resumed}

    def _save(self) -> None:
        """Write the file, and set the time of the next save by how long this one took."""
        start = time.monotonic()
        if self._path is not None:
            with replacing(self._path) as temporary:
                write_arrays(temporary, "checkpoint", self.arrays, {"job": self._fingerprint})
        self._due = start + max(_SHORTEST_INTERVAL, (time.monotonic() - start) / _SHARE)
