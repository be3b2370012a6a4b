"""Run a process in front of the user: with progress, its warnings, and one line if it fails."""

import logging
import sys
import time
import warnings
from pathlib import Path

import click
from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_liberi.errors import InputWarning, LiberiError
from aiida_liberi.stages.program.workdir import read_progress
from aiida_liberi.workflows import run_here
from aiida_liberi.workflows.jobs import cause_of, warnings_of

_LOG_INTERVAL = 15.0  # seconds between two lines of progress, where they cannot overwrite each other
_INTERRUPTED = 130


def run_watched(builder: ProcessBuilder, cache: bool = True, warn: bool = True) -> orm.ProcessNode:
    """`run_here`, with a line for each job on the standard error. AiiDA's log goes only to the database.

    With `warn`, the jobs' warnings are passed on.
    """
    consoles = [
        (handler, handler.level)
        for name in ("aiida", "plumpy")
        for handler in logging.getLogger(name).handlers
        if type(handler) is logging.StreamHandler or type(handler).__name__ == "CliHandler"
    ]
    for handler, _ in consoles:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        node = run_here(builder, cache, _Progress())
    finally:
        for handler, level in consoles:
            handler.setLevel(level)
    for warning in warnings_of(node) if warn else ():
        warnings.warn(warning, InputWarning, stacklevel=2)
    return node


def require_success(node: orm.ProcessNode) -> None:
    """End the command with the cause, unless the process has succeeded."""
    if node.is_killed:
        click.echo(f"Stopped: {node.process_status}. The same command goes on from there.", err=True)
        raise click.exceptions.Exit(_INTERRUPTED)
    if not node.is_finished_ok:
        raise LiberiError(f"{cause_of(node)} (see `verdi process report {node.pk}`)")


class _Progress:
    """A line for each job that ends, and one that says how far the running ones are."""

    def __init__(self) -> None:
        self._starts: dict[str, float] = {}
        self._ended: set[str] = set()
        self._terminal, self._due = sys.stderr.isatty(), time.monotonic() + _LOG_INTERVAL

    def __call__(self, nodes: list[orm.ProcessNode]) -> None:
        now, running = time.monotonic(), []
        for job in nodes:
            if not isinstance(job, orm.CalcJobNode) or job.uuid in self._ended:
                continue
            seconds = now - self._starts.setdefault(job.uuid, now)
            if job.is_terminated:
                self._ended.add(job.uuid)
                self._say(f"{_stage(job):<19} {_outcome(job, seconds)}\n")
            else:
                running.append(f"{_stage(job):<19} {_state(job)}, {seconds:.0f} s")
        line = "".join(running[:1]) + f", and {len(running) - 1} more" * (len(running) > 1)
        if self._terminal:
            self._say(line)
        elif line and now > self._due:
            self._due = now + _LOG_INTERVAL
            self._say(f"{line}\n")

    def _say(self, text: str) -> None:
        click.echo("\r\033[K" * self._terminal + text, nl=False, err=True)


def _stage(job: orm.CalcJobNode) -> str:
    return str(job.process_type).rpartition(".")[2].replace("_", "-")


def _outcome(job: orm.CalcJobNode, seconds: float) -> str:
    if not job.is_finished_ok:
        return f"stopped: {job.exit_message}" if job.exit_message else "stopped"
    return "from the cache" if job.base.caching.is_created_from_cache else f"done in {seconds:.1f} s"


def _state(job: orm.CalcJobNode) -> str:
    directory, state = job.get_remote_workdir(), job.get_scheduler_state()
    here = job.computer is not None and job.computer.transport_type == "core.local"
    if here and directory and (progress := read_progress(Path(directory))):
        return "{} of {} tasks".format(*progress)
    return "starting" if state is None else "ending" if state.value == "done" else state.value
