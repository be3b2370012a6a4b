"""How `run_here` talks to computers: it notices a failed connection, and polls local jobs quickly.

These classes extend AiiDA's through their public methods alone.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Hashable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import psutil
from aiida import orm
from aiida.engine.processes.calcjobs.manager import JobManager, JobsList
from aiida.engine.transports import TransportQueue
from plumpy import Interruption

from aiida_liberi.calculations.resources import runs_here
from aiida_liberi.workflows.jobs import one_line

_LOOK = 0.05  # seconds between two looks at a local job's process
_LONGEST_SILENCE = 10.0  # seconds between two polls of the scheduler, on which a job's monitors run


class WatchedTransports(TransportQueue):
    """Keeps the cause of the latest failure in `fault`, until a connection has served again.

    AiiDA itself only logs a failure, and tries again for five minutes.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.fault: str | None = None
        self._requests: list[Any] = []

    @property
    def in_use(self) -> bool:
        """Whether a connection is open, and so a command may be on its way."""
        return any(request.done() for request in self._requests)

    @asynccontextmanager
    async def request_transport(self, authinfo: orm.AuthInfo) -> AsyncIterator[Any]:
        request: Any = None
        try:
            async with super().request_transport(authinfo) as request:
                self._requests.append(request)
                try:
                    yield request
                finally:
                    self._requests.remove(request)
        except Interruption:
            raise
        except Exception as error:
            self.fault = _described(authinfo.computer, error, request)
            raise
        self.fault = None


def _described(computer: orm.Computer, error: Exception, request: Any) -> str:
    """One line on a failure to connect, or on one over an open connection."""
    if request is None or not request.done() or request.exception() is not None:
        # With this transport, AiiDA's own test fails for lack of a broker unless the daemon runs.
        daemon = ", with the daemon running" * (computer.transport_type == "core.ssh_async")
        hint = f"try `verdi computer test {computer.label}`{daemon}"
        return f"cannot log in to {computer.label}: {one_line(error)} ({hint})"
    hint = f" (is there room, and the right to write, in {computer.get_workdir()}?)"
    return f"a job's transfer or command failed on {computer.label}: {one_line(error)}{hint * _is_of_files(error)}"


def _is_of_files(error: Exception) -> bool:
    """Whether a file operation failed. SFTP seldom says why: a full disk is just a "Failure" there."""
    from asyncssh import SFTPError

    return isinstance(error, OSError | SFTPError)


class QuickJobManager(JobManager):
    """Polls the jobs on this machine as `_LocalJobs` does, and all others as their computer says."""

    def __init__(self, transports: TransportQueue) -> None:
        super().__init__(transports)
        self._transports, self._local = transports, dict[int | None, JobsList]()

    def get_jobs_list(self, authinfo: orm.AuthInfo) -> JobsList:
        if authinfo.pk not in self._local:
            if not runs_here(authinfo.computer):
                return super().get_jobs_list(authinfo)
            self._local[authinfo.pk] = _LocalJobs(authinfo, self._transports)
        return self._local[authinfo.pk]


class _LocalJobs(JobsList):
    """Asks the scheduler about a job once as it starts, and again as soon as its process has ended.

    A look at the process costs microseconds. A poll of the scheduler starts `ps` and writes to the database.
    """

    def __init__(self, authinfo: orm.AuthInfo, transports: TransportQueue) -> None:
        super().__init__(authinfo, transports)
        self._polled: set[Hashable] = set()

    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[Any]:
        yield asyncio.ensure_future(self._update(authinfo, job_id))  # `JobManager` cancels it if need be

    async def _update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Any:
        deadline = time.monotonic() + _LONGEST_SILENCE
        while job_id in self._polled and time.monotonic() < deadline and _is_alive(int(str(job_id))):
            await asyncio.sleep(_LOOK)
        self._polled.add(job_id)
        with super().request_job_info_update(authinfo, job_id) as request:
            return await request

    def get_minimum_update_interval(self) -> float:
        return _LOOK


def _is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
