"""The program that a job runs: ``python -m aiida_liberi.stages.program`` in a directory with a job.json.

It leaves the result, a log and a report. The report says "running" until the end, so a kill shows as that.
"""

import json
import math
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida_liberi import __version__
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import AccuracyWarning, CorruptFileError, InputError, InputWarning
from aiida_liberi.machine.compilation import NOTICE, Compilation, watching_compilation
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.parallel.cluster import described, resources_on
from aiida_liberi.stages.parallel.release import Release
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.failures import OutOfTime, Status, failure_of
from aiida_liberi.stages.program.log import log, log_entries, log_start
from aiida_liberi.stages.program.runners import RUNNERS, JobDescription

Runners = Mapping[str, Callable[[Path, JobDescription, Settings, Resources], dict[str, Any]]]

_PROGRESS_INTERVAL, _LOG_INTERVAL = 0.2, 30.0  # seconds between two updates of the report, and of the log
_MESSAGE = 600  # characters, so that a failure fits in the room that the report has claimed


def main(directory: Path = Path(), runners: Runners = RUNNERS) -> int:
    """Run the job in a directory by the runner of its stage, and return the exit status."""
    workdir.write_report(directory, {"status": Status.RUNNING})
    watch, lasting = Stopwatch(), dict[str, Any]()
    log_start()
    try:
        with warnings.catch_warnings(record=True) as caught:
            for category in (AccuracyWarning, InputWarning):
                warnings.simplefilter("always", category)
            report = _run(directory, runners, lasting) | watch.times()
        log_entries("finished", report)
        for warning in dict.fromkeys(str(w.message) for w in caught):
            log(f"warning: {warning}")
        ours = [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning | InputWarning)]
        report |= {"status": Status.FINISHED, "warnings": list(dict.fromkeys(ours))}
        workdir.write_report(directory, report | Release.installed()._asdict())
    except Exception as error:
        status, message = failure_of(error), str(error) or type(error).__name__
        workdir.write_report(directory, {**lasting, "status": status, "message": message[:_MESSAGE]})
        if status is Status.FAILED:
            with suppress(OSError):
                traceback.print_exc()
        log(f"{status.replace('_', ' ')}: {message}")
        return 1
    return 0


def _run(directory: Path, runners: Runners, lasting: dict[str, Any]) -> dict[str, Any]:
    """Run the stage, and return the entries of its report. Those that a failure's report needs go in `lasting`."""
    job = _read_job(directory / workdir.JOB)
    # A hybrid job has options of its own in place of settings, and its runner ignores these defaults.
    settings = Settings.from_dict(job["settings"], job["stage"]) if "settings" in job else Settings()
    log_entries(
        job["stage"], {key: job[key] for key in job if key not in ("stage", "format_version", "sender")}
    )
    workdir.adopt_checkpoints(directory)
    if workdir.checkpoint_stamps(directory):
        log("resuming from the checkpoint of an earlier job")
    progress = _Progress(directory, time.monotonic(), job.get("wallclock_seconds"))
    with ExitStack() as stack:
        stack.callback(lambda: lasting.update(saved=progress.saved))
        stack.enter_context(closing(progress))
        compilation = Compilation()
        if job["stage"] != "transform_orbitals":  # which has no compiled code, and need not load Numba
            compilation = stack.enter_context(watching_compilation(progress.compiling))
        resources = stack.enter_context(resources_on(**job["resources"], progress=progress))
        resources = replace(resources, announce=progress.say)
        log_entries("started", used := described(resources))
        report = runners[job["stage"]](directory, job, settings, resources)
    return {**report, **used, **({"compile_seconds": compilation.seconds} if compilation.seconds else {})}


def _read_job(path: Path) -> JobDescription:
    """The contents of job.json, if the release that wrote it computes the same numbers as this one."""
    try:
        job = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise CorruptFileError(f"{path.name} is missing, cut off or damaged: {error}") from None
    if job.get("format_version") != workdir.FORMAT_VERSION:
        raise InputError(
            f"{path.name} has format version {job.get('format_version')}, but aiida-liberi {__version__} "
            f"on this computer reads {workdir.FORMAT_VERSION}: install the same release on both sides"
        )
    if "sender" in job:
        Release(**job["sender"]).check(
            Release.installed(), "the job's computer"
        )  # the parser gives the warning
    return job


class _Progress:
    """Keeps the report and the log of a running job up to date, and stops the job when its time is nearly up.

    It is called with the numbers of finished and of all tasks. `saved` says whether the job has both finished some
    work and changed the checkpoint, so that the next job would have less to do.
    """

    def __init__(self, directory: Path, start: float, limit: float | None) -> None:
        self._directory, self._lock, self._closed = directory, threading.Lock(), False
        self._due, self._log_due = start, start + _LOG_INTERVAL
        self._deadline = math.inf if limit is None else start + limit - min(limit / 10, 60)
        self._stamps, self._state = workdir.checkpoint_stamps(directory), dict[str, Any]()
        self.saved = False

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        with self._lock:
            self._state["progress"] = [done, total]
            if now >= self._due or now > self._deadline:
                self._due = now + _PROGRESS_INTERVAL
                self._look_at_checkpoint()
                self._write()
            # A stage that says what it does has many short rounds of tasks, and its next line marks their end.
            doing = self._state.get("doing")
            if now >= self._log_due or (done == total and not doing):
                self._log_due = now + _LOG_INTERVAL
                log(f"{doing}, {done} of {total} tasks" if doing else f"{done} of {total} tasks")
        if now > self._deadline and done < total:
            raise OutOfTime(f"stopped after {done} of {total} tasks")

    def say(self, text: str) -> None:
        """Note that the stage turns to other work, whose tasks are counted anew, unless its time is nearly up."""
        with self._lock:
            if text == self._state.get("doing"):
                return
            self._state["doing"] = text
            self._state.pop("progress", None)
            self._log_due = time.monotonic() + _LOG_INTERVAL
            self._look_at_checkpoint()
            self._write()
            log(text)
        if time.monotonic() > self._deadline:
            raise OutOfTime(f"stopped at {text!r}")

    def compiling(self, compilation: Compilation) -> None:
        """Note that Numba has started or stopped compiling."""
        with self._lock:
            if "compiling" not in self._state:
                log(NOTICE)
            self._state["compiling"] = compilation.active
            self._write()

    def close(self) -> None:
        """Write no more: after one task has failed, others still finish, and must not hide the failure."""
        with self._lock:
            self._closed = True

    def _look_at_checkpoint(self) -> None:
        self.saved = self.saved or workdir.checkpoint_stamps(self._directory) != self._stamps

    def _write(self) -> None:
        if not self._closed:
            workdir.write_report(
                self._directory, {"status": Status.RUNNING, "saved": self.saved, **self._state}
            )
