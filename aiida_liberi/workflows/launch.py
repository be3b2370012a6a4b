"""Run a process in this Python, without the daemon, and without waiting on the profile's slow polling."""

import asyncio
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from aiida import orm
from aiida.engine import Process, ProcessBuilder, Runner
from aiida.engine.processes.calcjobs.manager import JobManager, JobsList
from aiida.manage import get_manager
from aiida.manage.caching import disable_caching, enable_caching
from plumpy import KillInterruption, ensure_portal

from aiida_liberi.errors import InputError

Watch = Callable[[list[orm.ProcessNode]], None]

_TICK = 0.25  # seconds
_PATIENCE = 30.0  # seconds for the jobs to end after an interrupt
_JOBS = "aiida.calculations:liberi.*"


def run_here(builder: ProcessBuilder, cache: bool = True, watch: Watch | None = None) -> orm.ProcessNode:
    """Run a builder to its end, and return its node. No option of the profile is changed.

    Ctrl-C kills the process and its jobs. Inputs that the process refuses raise `InputError`.

    Parameters
    ----------
    cache
        Take the stages that were run before from the cache, or else run them all, whatever the profile says.
    watch
        Called a few times a second, and at the end, with the nodes of all processes so far.
    """
    runner = _Runner()
    with _caching(cache), _interrupts() as interrupts:
        try:
            process = runner.instantiate_process(builder)
        except ValueError as error:
            raise InputError(str(error).removeprefix("Error occurred validating port 'inputs': ")) from None
        runner.run_until_complete(runner.drive(process, interrupts, watch))  # type: ignore[arg-type]
    return process.node


class _Runner(Runner):
    """Remembers its processes. With no broker, that is the only way to hear of them, or to kill them."""

    def __init__(self) -> None:
        super().__init__(poll_interval=1, persister=get_manager().get_persister())
        self._job_manager = _JobManager(self.transport)
        self.processes: dict[int | None, Process] = {}

    def instantiate_process(self, process: Any, **inputs: Any) -> Process:
        made = super().instantiate_process(process, **inputs)
        self.processes[made.node.pk] = made
        # A kill or an exception is on the node. Left unread here, asyncio would print its traceback.
        made.future().add_done_callback(lambda ended: ended.cancelled() or ended.exception())
        return made

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        if pk in self.processes:
            self.processes[pk].future().add_done_callback(lambda _: callback())
        else:
            super().call_on_process_finish(pk, callback)

    def live(self) -> list[Process]:
        return [process for process in self.processes.values() if not process.has_terminated()]

    async def drive(self, root: Process, interrupts: list[int], watch: Watch | None) -> None:
        """Step a process to its end, or to an interrupt, and leave nothing running."""
        await ensure_portal()
        stepping = self.loop.create_task(root.step_until_terminated())
        reason = "its parent has ended"
        try:
            while not stepping.done():
                await asyncio.wait([stepping], timeout=_TICK)
                self._show(watch)
                # AiiDA pauses a job whose transfers keep failing, and here nobody can press play.
                paused = [process.status for process in self.live() if process.paused]
                if interrupts or paused:
                    reason = "interrupted" if interrupts else str(paused[0])
                    break
        finally:
            await self._kill_all(reason)
        if stepping.done():
            stepping.result()
        self._show(watch)

    def _show(self, watch: Watch | None) -> None:
        if watch is not None:
            watch([process.node for process in self.processes.values()])

    async def _kill_all(self, reason: str) -> None:
        """Parents first, so that none starts a new job in answer to a killed one."""
        deadline = self.loop.time() + _PATIENCE
        if self.live() and self.loop.get_exception_handler() is None:
            self.loop.set_exception_handler(_unless_killed)
        while (live := self.live()) and self.loop.time() < deadline:
            if not live[0].is_killing:
                live[0].kill(msg_text=reason)
            await asyncio.sleep(0.01)


def _unless_killed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """The task that was waiting for a killed job ends with an exception that nobody reads."""
    if not isinstance(context.get("exception"), KillInterruption):
        loop.default_exception_handler(context)


class _JobManager(JobManager):
    def get_jobs_list(self, authinfo: orm.AuthInfo) -> JobsList:
        computer = authinfo.computer
        if (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct"):
            self._job_lists.setdefault(authinfo.pk, _LocalJobs(authinfo, self._transport_queue))  # type: ignore[arg-type]
        return super().get_jobs_list(authinfo)


class _LocalJobs(JobsList):
    """Looks often at a young job and seldom at an old one, since each look takes CPU time from the job."""

    def __init__(self, authinfo: orm.AuthInfo, transport_queue: Any) -> None:
        super().__init__(authinfo, transport_queue)
        self._first_seen: dict[str, float] = {}

    def get_minimum_update_interval(self) -> float:
        now = time.monotonic()
        ages = [now - self._first_seen.setdefault(str(job), now) for job in self._job_update_requests]
        return min(max(min(ages, default=0) / 20, 0.15), 5)


@contextmanager
def _interrupts() -> Iterator[list[int]]:
    """Only note the signals. AiiDA's own handler acts at once, which may be in the middle of a commit."""
    caught: list[int] = []

    def note(number: int, _frame: Any) -> None:
        caught.append(number)
        if len(caught) > 2:
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    ours = [
        signal.SIGINT,
        signal.SIGTERM,
        *[signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN),
    ]
    before = {number: signal.signal(number, note) for number in ours if main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _caching(enabled: bool) -> Iterator[None]:
    """AiiDA's own context stays in force after an exception, so that is raised outside it."""
    failure = None
    with enable_caching(identifier=_JOBS) if enabled else disable_caching():
        try:
            yield
        except BaseException as error:
            failure = error
    if failure is not None:
        raise failure
