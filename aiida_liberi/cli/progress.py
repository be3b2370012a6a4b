"""Run a process in front of the user: with progress, its warnings, and one line if it fails."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click
from aiida import orm
from aiida.cmdline.utils.log import CliHandler
from aiida.engine import ProcessBuilder
from aiida.schedulers import JobState
from tqdm import tqdm

from aiida_liberi.cli.status import LOG_INTERVAL, activity, new_bar, warnings_above_the_bar
from aiida_liberi.errors import InputWarning, LiberiError
from aiida_liberi.machine.compilation import NOTICE
from aiida_liberi.stages.program.workdir import read_report
from aiida_liberi.workflows.jobs import cause_of, cleaning_warning, warnings_of
from aiida_liberi.workflows.launch import INTERRUPTED, run_here

_LOG_LOOK = 1.0  # seconds between two looks at the running job, where the standard error is no terminal
_STATUS_OF_INTERRUPT = 130
_WITH_TASKS = "{desc} {percentage:3.0f}%|{bar:20}| {n_fmt} of {total_fmt} tasks{postfix}"


def run_watched(builder: ProcessBuilder, cache: bool = True, warn: bool = True) -> orm.ProcessNode:
    """`run_here`, with a line for each job on the standard error. AiiDA's log goes only to the database.

    With `warn`, the jobs' warnings are passed on.
    """
    with _quiet_consoles(), warnings_above_the_bar(), closing(_Progress()) as progress:
        node = run_here(builder, cache, progress)
    for warning in [*(warnings_of(node) if warn else ()), cleaning_warning(node)]:
        if warning:
            warnings.warn(warning, InputWarning, stacklevel=2)
    return node


def require_success(node: orm.ProcessNode) -> None:
    """End the command with the cause, unless the process has succeeded."""
    if node.is_killed and node.process_status == INTERRUPTED:
        click.echo(f"Stopped: {INTERRUPTED}. The same command goes on from there.", err=True)
        raise click.exceptions.Exit(_STATUS_OF_INTERRUPT)
    if node.is_killed and node.process_status:
        raise LiberiError(node.process_status)
    if not node.is_finished_ok:
        raise LiberiError(f"{cause_of(node)} (see `verdi process report {node.pk}`)")


@contextmanager
def _quiet_consoles() -> Iterator[None]:
    """Silence every log handler that writes to the terminal: AiiDA's, and the fallback of asyncio and SSH."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {handler for logger in loggers for handler in getattr(logger, "handlers", ())}
    consoles = {
        handler: handler.level
        for handler in handlers | {logging.lastResort}
        if isinstance(handler, logging.StreamHandler | CliHandler)
        and not isinstance(handler, logging.FileHandler)
    }
    for handler in consoles:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in consoles.items():
            handler.setLevel(level)


class _Progress:
    """A line for each job that ends, and a bar for the oldest running one.

    Where the standard error is no terminal, a line takes the place of the bar: now and then, and whenever the
    job turns to other work.
    """

    def __init__(self) -> None:
        # Jobs are told apart by `id`, since reading even a node's UUID may query the database.
        self._started: dict[int, tuple[str, float]] = {}  # a running job's title and start
        self._ended: set[int] = set()
        self._bar = new_bar()
        self._due = time.monotonic() + LOG_INTERVAL
        self._told = False  # of the compilation
        self._logged: dict[int, str] = {}  # what each job was doing at its last line
        self._next_look = 0.0

    def __call__(self, nodes: list[orm.ProcessNode]) -> None:
        now, running = time.monotonic(), []
        for job in nodes:
            if not isinstance(job, orm.CalcJobNode) or id(job) in self._ended:
                continue
            if id(job) not in self._started:
                self._started[id(job)] = _title(job), now
            if job.is_terminated:
                title, start = self._started.pop(id(job))
                self._ended.add(id(job))
                tqdm.write(f"{title} {_outcome(job, now - start)}", sys.stderr)
            else:
                running.append(job)
        if running:
            self._show(running[0], len(running) - 1, now)
        else:
            self._bar.clear()

    def close(self) -> None:
        """Remove the bar."""
        self._bar.close()

    def _show(self, job: orm.CalcJobNode, others: int, now: float) -> None:
        if self._bar.disable and now < self._next_look:
            return
        self._next_look = now + _LOG_LOOK
        title, start = self._started[id(job)]
        report = _live_report(job)
        if "compiling" in report and not self._told:
            self._told = True
            tqdm.write(f"Please wait: {NOTICE}.", sys.stderr)
        rest = f"{now - start:.0f} s"
        if others:
            rest += f", and {others} more"
        doing = report.get("doing", "")
        if doing:  # a long line, whose end a terminal may cut off
            line = f"{' '.join(title.split()).removesuffix(':')}, {rest}: {_state(job, report)}"
        else:
            line = f"{title} {_state(job, report)}, {rest}"
        if self._bar.disable:
            if now > self._due or (doing and doing != self._logged.get(id(job))):
                self._due = now + LOG_INTERVAL
                self._logged[id(job)] = doing
                tqdm.write(line, sys.stderr)
        elif "progress" in report and not (doing or report.get("compiling")):
            self._bar.n, self._bar.total = report["progress"]
            self._bar.bar_format = _WITH_TASKS
            self._bar.set_description_str(title, refresh=False)
            self._bar.set_postfix_str(rest)
        else:
            self._bar.n, self._bar.total = 0, None
            self._bar.bar_format = "{desc}"
            self._bar.set_description_str(line)


def _title(job: orm.CalcJobNode) -> str:
    """The job's stage, and its label or that of the WorkChain that called it, such as a point of a study."""
    stage = str(getattr(job.process_class, "STAGE", job.process_label)).replace("_", "-")
    label = job.label or (job.caller.label if job.caller else "")
    return f"{stage:<19} {label}:" if label else f"{stage:<19}"


def _outcome(job: orm.CalcJobNode, seconds: float) -> str:
    if not job.is_finished_ok:
        return f"stopped: {job.exit_message}" if job.exit_message else "stopped"
    if job.base.caching.is_created_from_cache:
        return "from the cache"
    compiling = job.outputs.report.get("compile_seconds") if "report" in job.outputs else None
    return f"done in {seconds:.1f} s" + (f", {compiling:.0f} s of it compiling, once" if compiling else "")


def _live_report(job: orm.CalcJobNode) -> dict[str, Any]:
    """The report of a running job, if its work directory is on this machine."""
    directory = job.get_remote_workdir()
    here = job.computer is not None and job.computer.transport_type == "core.local"
    return read_report(Path(directory)) if here and directory else {}


def _state(job: orm.CalcJobNode, report: dict[str, Any]) -> str:
    """How far a job is, by its own report if that says, and otherwise by the scheduler."""
    compiling = report.get("compiling", False)
    if "doing" in report:
        return activity(report["doing"], report.get("progress"), compiling)
    if compiling:
        return "compiling"
    if "progress" in report:
        return "{} of {} tasks".format(*report["progress"])
    state = job.get_scheduler_state()
    return "starting" if state is None else "ending" if state is JobState.DONE else state.value
