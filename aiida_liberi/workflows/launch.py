"""Run a process in this Python, without the daemon, and without waiting on the profile's slow polling."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from aiida import orm
from aiida.engine import Process, ProcessBuilder, Runner
from aiida.manage import get_manager
from aiida.manage.caching import disable_caching, enable_caching

from aiida_liberi.errors import InputError

_POLL = 0.05  # seconds. A profile's own default is a minute, for each job of a WorkChain
_TICK = 0.25
_PATIENCE = 30.0  # seconds for the jobs to end after an interrupt
_JOBS = "aiida.calculations:liberi.*"


class _Runner(Runner):
    """Remembers its processes. With no broker, that is the only way to reach the children of a killed one."""

    def __init__(self) -> None:
        super().__init__(poll_interval=_POLL, persister=get_manager().get_persister())
        self.processes: list[Process] = []

    def instantiate_process(self, process: Any, **inputs: Any) -> Process:
        try:
            self.processes.append(super().instantiate_process(process, **inputs))
        except ValueError as error:
            if self.processes:
                raise
            raise InputError(str(error).removeprefix("Error occurred validating port 'inputs': ")) from None
        return self.processes[-1]

    def live(self) -> list[Process]:
        return [process for process in self.processes if not process.has_terminated()]


def run_here(
    builder: ProcessBuilder, cache: bool = True, watch: Callable[[list[orm.ProcessNode]], None] | None = None
) -> orm.ProcessNode:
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
    timer: asyncio.TimerHandle

    def look() -> None:
        if watch is not None:
            watch([process.node for process in runner.processes])

    def tick() -> None:
        nonlocal timer
        timer = runner.loop.call_later(_TICK, tick)
        look()
        for process in runner.live():
            if (
                process.paused and not process.is_killing
            ):  # a transfer keeps failing, and nobody can press play
                process.kill(msg_text=process.status)

    timer = runner.loop.call_later(_TICK, tick)
    try:
        with _caching(cache):
            node = runner.run_get_node(builder).node
    except asyncio.CancelledError:
        node = runner.processes[0].node
    finally:
        timer.cancel()
        _kill_the_rest(runner)
    look()
    return node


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


def _kill_the_rest(runner: _Runner) -> None:
    async def kill() -> None:
        for process in runner.live():
            process.kill(msg_text="Its parent was interrupted")
        deadline = runner.loop.time() + _PATIENCE
        while runner.live() and runner.loop.time() < deadline:
            await asyncio.sleep(_POLL)

    if runner.live():
        runner.run_until_complete(kill())  # type: ignore[arg-type]
