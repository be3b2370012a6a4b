"""The program that a job runs: ``python -m aiida_liberi.stages.program`` in a directory with a job.json.

It leaves the result and a report. The report says "running" until the end, so a kill shows as that.
"""

import json
import math
import threading
import time
import traceback
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from aiida_liberi import __version__
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import AccuracyWarning, CorruptFileError, InputError, InputWarning
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.parallel.cluster import described, resources_on
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.failures import OutOfTime, Status, failure_of
from aiida_liberi.stages.program.runners import RUNNERS, JobDescription

_PROGRESS_INTERVAL = 0.2  # seconds
_MESSAGE = 600  # characters, so that a failure fits in the room that the report has claimed


def main(directory: Path = Path()) -> int:
    """Run the job in a directory, and return the exit status."""
    workdir.write_report(directory, {"status": Status.RUNNING})
    watch = Stopwatch()
    try:
        with warnings.catch_warnings(record=True) as caught:
            for category in (AccuracyWarning, InputWarning):
                warnings.simplefilter("always", category)
            report = _run(directory)
        ours = [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning | InputWarning)]
        report |= watch.times()
        report |= {"status": Status.FINISHED, "version": __version__, "warnings": list(dict.fromkeys(ours))}
        workdir.write_report(directory, report)
    except Exception as error:
        message = (str(error) or type(error).__name__)[:_MESSAGE]
        workdir.write_report(directory, {"status": failure_of(error), "message": message})
        traceback.print_exc()
        return 1
    return 0


def _run(directory: Path) -> dict[str, Any]:
    job = _read_job(directory / workdir.JOB)
    # A hybrid job has options of its own in place of settings, and its runner ignores these defaults.
    settings = Settings.from_dict(job["settings"], job["stage"]) if "settings" in job else Settings()
    workdir.adopt_checkpoints(directory)
    progress = _Progress(directory, time.monotonic(), job.get("wallclock_seconds"))
    with closing(progress), resources_on(**job["resources"], progress=progress) as resources:
        used = described(resources)
        return {**RUNNERS[job["stage"]](directory, job, settings, resources), **used}


def _read_job(path: Path) -> JobDescription:
    try:
        job = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise CorruptFileError(f"{path.name} is missing, cut off or damaged: {error}") from None
    if job.get("format_version") != workdir.FORMAT_VERSION:
        raise InputError(
            f"{path.name} has format version {job.get('format_version')}, but aiida-liberi {__version__} "
            f"on this computer reads {workdir.FORMAT_VERSION}: install the same release on both sides"
        )
    return job


class _Progress:
    """Puts the progress in the report, and stops the job when its time is nearly up."""

    def __init__(self, directory: Path, start: float, limit: float | None) -> None:
        self._directory, self._due, self._lock = directory, start, threading.Lock()
        self._deadline = math.inf if limit is None else start + limit - min(limit / 10, 60)

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if now > self._deadline and done < total:
            raise OutOfTime(f"stopped after {done} of {total} tasks")
        with self._lock:
            if now >= self._due:
                self._due = now + _PROGRESS_INTERVAL
                workdir.write_report(self._directory, {"status": Status.RUNNING, "progress": [done, total]})

    def close(self) -> None:
        """Write no more: after one task has failed, others still finish, and must not hide the failure."""
        with self._lock:
            self._due = math.inf
