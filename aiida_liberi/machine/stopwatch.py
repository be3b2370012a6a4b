"""Time a stage, for its report."""

import time
from typing import Any


class Stopwatch:
    """Measures the wall time and this process's CPU time since it was made."""

    def __init__(self) -> None:
        self._wall, self._cpu = time.perf_counter(), time.process_time()

    def times(self) -> dict[str, Any]:
        """The times so far, as the entries `seconds` and `cpu_seconds` of a report."""
        return {"seconds": time.perf_counter() - self._wall, "cpu_seconds": time.process_time() - self._cpu}
