"""Run a process in this Python, without the daemon, and without waiting on the profile's slow polling.

This extends AiiDA's `Runner` through public methods. As those are not a documented way to extend it,
pyproject.toml pins the minor version of AiiDA and plumpy.
"""

import asyncio
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import plumpy
import psutil
from aiida import orm
from aiida.engine import AiiDAPersister, Process, ProcessBuilder, Runner
from aiida.engine.daemon.execmanager import kill_calculation
from aiida.manage import get_manager
from aiida.manage.caching import disable_caching, enable_caching
from aiida.schedulers import JobState

from aiida_liberi.calculations.resources import runs_here
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.workflows.connections import QuickJobManager, WatchedTransports
from aiida_liberi.workflows.jobs import one_line

Watch = Callable[[list[orm.ProcessNode]], None]

INTERRUPTED = "interrupted"  # the `process_status` of a process that Ctrl-C has killed

_TICK = 0.25  # seconds
_PATIENCE = 15.0  # seconds for each step of stopping: a submission under way, the processes, the batch jobs
_JOBS = "aiida.calculations:liberi.*"


def run_here(builder: ProcessBuilder, cache: bool = True, watch: Watch | None = None) -> orm.ProcessNode:
    """Run a builder to its end, and return its node. No option of the profile is changed.

    Inputs that the process refuses raise `InputError`. Ctrl-C kills the process and its jobs. So does a failure
    to log in, upload or submit, and `process_status` then has the cause. While a job is in the queue or running,
    a lost connection is only a warning, and AiiDA tries again.

    Parameters
    ----------
    cache
        Take the stages that were run before from the cache, or else run them all, whatever the profile says.
    watch
        Called a few times a second, and at the end, with the nodes of all processes so far.
    """
    with _installed_runner(_persister_for(builder)) as runner, _caching(cache), _interrupts() as interrupts:
        try:
            process = runner.instantiate_process(builder)
        except ValueError as error:
            raise InputError(str(error).removeprefix("Error occurred validating port 'inputs': ")) from None
        borrowed = runner.loop.is_running()  # as in a notebook, whose other tasks are none of our business
        runner.run_until_complete(runner.drive(process, interrupts, watch, borrowed))  # type: ignore[arg-type]
    return process.node


class _NoCheckpoints(AiiDAPersister):
    def save_checkpoint(self, process: plumpy.Process, tag: str | None = None) -> None:
        """Save nothing."""


def _persister_for(builder: ProcessBuilder) -> AiiDAPersister:
    """What saves the state of the processes at each step, which is a sixth of the waiting program's work.

    With that state, `verdi process repair` can hand a process to the daemon after this program has crashed. That
    is worth it only for jobs that outlive the crash, on another computer or in a queue.
    """
    local = runs_here(getattr(builder.get("code"), "computer", None))
    return _NoCheckpoints() if local else get_manager().get_persister()


@contextmanager
def _installed_runner(persister: AiiDAPersister) -> Iterator["_Runner"]:
    """Our runner, on the event loop of AiiDA's global runner. If there is none yet, ours is that for the time.

    `core.ssh_async` asks for the global runner's loop, and AiiDA would then make a runner that waits for the
    daemon's broker. Whether one exists can only be told by asking for it, with a loop that marks a new one.
    """
    manager, mark = get_manager(), asyncio.new_event_loop()
    present = manager.get_runner(communicator=None, loop=mark)
    if present.loop is not mark:
        mark.close()
        yield _Runner(present.loop, persister)
        return
    manager.set_runner(
        runner := _Runner(plumpy.get_or_create_event_loop(), persister)
    )  # closes the marked one
    try:
        yield runner
    finally:
        manager.reset_runner()


class _Runner(Runner):
    """Keeps its processes. With no broker, that is the only way to hear that one has ended, or to kill it."""

    def __init__(self, loop: asyncio.AbstractEventLoop, persister: AiiDAPersister) -> None:
        super().__init__(poll_interval=1, loop=loop, persister=persister)
        self.processes: dict[int | None, Process] = {}
        self._watched = WatchedTransports(loop)
        self._quick, self._warned_of = QuickJobManager(self._watched), set[str]()

    @property
    def transport(self) -> WatchedTransports:
        return self._watched

    @property
    def job_manager(self) -> QuickJobManager:
        return self._quick

    def close(self) -> None:
        """Leave the event loop open: it is the caller's."""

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

    async def drive(self, root: Process, interrupts: list[int], watch: Watch | None, borrowed: bool) -> None:
        """Step a process until it ends, is interrupted or cannot go on, and leave nothing of it running."""
        await plumpy.ensure_portal()
        earlier, reason = asyncio.all_tasks(), None
        stepping = self.loop.create_task(root.step_until_terminated())
        try:
            while not stepping.done() and reason is None:
                await asyncio.wait([stepping], timeout=_TICK)
                self._show(watch)
                reason = INTERRUPTED if interrupts else self._obstacle()
        finally:
            if self._live():
                await self._stop(reason or "its parent has ended")
                if not borrowed:
                    await _cancel(asyncio.all_tasks() - earlier)  # such as AiiDA's next attempts to connect
        if stepping.done() and not stepping.cancelled():
            stepping.result()
        self._show(watch)

    def _live(self) -> list[Process]:
        """The processes that have not ended, parents first."""
        return [process for process in self.processes.values() if not process.has_terminated()]

    def _live_jobs(self) -> list[orm.CalcJobNode]:
        return [process.node for process in self._live() if isinstance(process.node, orm.CalcJobNode)]

    def _show(self, watch: Watch | None) -> None:
        if watch is not None:
            watch([process.node for process in self.processes.values()])

    def _obstacle(self) -> str | None:
        """Why there is no point in waiting any longer, if that is so."""
        fault = self.transport.fault
        # AiiDA pauses a job whose transfers keep failing, and without the daemon nobody can resume it.
        if paused := [process for process in self._live() if process.paused]:
            return fault or str(paused[0].status)
        if fault is None or not any(job.get_job_id() for job in self._live_jobs()):
            return fault
        if fault not in self._warned_of:
            self._warned_of.add(fault)
            warnings.warn(f"{fault}. AiiDA tries again for some minutes", InputWarning, stacklevel=2)
        return None

    async def _stop(self, reason: str) -> None:
        """Kill the processes, and then cancel their jobs in the batch system.

        AiiDA's own kill takes the opposite order, and waits for a connection even for a job that was never
        submitted. That takes minutes just when the connection is what fails.
        """
        if self.loop.get_exception_handler() is None:
            self.loop.set_exception_handler(self._report_unless_known)
        await self._until(lambda: not self._may_be_submitting())
        submitted = [job for job in self._live_jobs() if job.get_job_id()]
        submitted = [job for job in submitted if job.get_scheduler_state() is not JobState.DONE]
        for process in self._live():  # parents first, so that none starts a new job in answer to a killed one
            plumpy.Process.kill(process, msg_text=reason)
        await self._until(lambda: not self._live())
        await _cancel_in_batch_system(submitted)

    def _report_unless_known(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """Report asyncio's errors as usual, but for those that the tasks of killed jobs leave unread.

        Those are the kill itself, and a failure of the connection that the user has been told of.
        """
        error = context.get("exception")
        told = [*self._warned_of, self.transport.fault or ""]
        known = error is not None and any(one_line(error) in fault for fault in told)
        if not known and not isinstance(error, plumpy.KillInterruption):
            loop.default_exception_handler(context)

    def _may_be_submitting(self) -> bool:
        """Whether a job may be about to get its number. Killed before that, it could not be cancelled."""
        uploaded = (job for job in self._live_jobs() if "remote_folder" in job.outputs)
        return self.transport.in_use and any(not job.get_job_id() for job in uploaded)

    async def _until(self, condition: Callable[[], bool]) -> None:
        deadline = self.loop.time() + _PATIENCE
        while not condition() and self.loop.time() < deadline:
            await asyncio.sleep(0.02)


async def _cancel_in_batch_system(jobs: list[orm.CalcJobNode]) -> None:
    """Cancel jobs over one connection to each computer, and warn of those that may be left running."""
    for computer in {job.computer.pk: job.computer for job in jobs if job.computer}.values():
        own = [job for job in jobs if job.computer and job.computer.pk == computer.pk]
        ended = (psutil.NoSuchProcess,) if runs_here(computer) else ()
        try:
            async with asyncio.timeout(_PATIENCE), own[0].get_transport() as transport:
                for job in own:
                    with suppress(*ended):
                        kill_calculation(job, transport)
        except Exception as error:  # each SSH library has errors of its own
            numbers = ", ".join(str(job.get_job_id()) for job in own)
            message = (
                f"the job {numbers} on {computer.label} may still run, so cancel it there: {one_line(error)}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)


async def _cancel(tasks: set[asyncio.Task]) -> None:
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=_PATIENCE)


@contextmanager
def _interrupts() -> Iterator[list[int]]:
    """Collect Ctrl-C and its kin in a list, for the runner to act on between two steps.

    AiiDA's own handler acts at once, which may be in the middle of a commit. Ours does so at the third signal.
    """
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
    """Turn the cache on for our jobs, or off for all, within the block.

    AiiDA's own context would stay in force after an exception, so an exception is raised outside it.
    """
    failure = None
    with enable_caching(identifier=_JOBS) if enabled else disable_caching():
        try:
            yield
        except BaseException as error:
            failure = error
    if failure is not None:
        raise failure
