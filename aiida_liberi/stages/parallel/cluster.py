"""Where a job's tasks run: on its own threads, or on a cluster of `dask.distributed`.

What is started here listens on loopback, unless the job spans nodes. It then talks TLS, with keys that are
made for this job and reach the workers through their standard input.
"""

import asyncio
import json
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from aiida_liberi.errors import InputError, LiberiError
from aiida_liberi.stages.parallel.resources import Resources

_LOOPBACK = "127.0.0.1"
_STATUS_PAGE = f"{_LOOPBACK}:0"  # Dask serves a health page over plain HTTP, even with no dashboard
_ADDRESS = re.compile(r"(tcp|tls)://[\w.:\[\]-]+:\d+")
_PATIENCE = 300.0  # seconds for the first worker to come
_STRAGGLERS = 60.0  # and for the others


class ClusterError(LiberiError):
    """The cluster cannot be started or reached."""


def check_cluster(cluster: str | None) -> None:
    """Refuse what names no cluster."""
    if cluster not in (None, "threads", "local", "slurm") and not _ADDRESS.fullmatch(str(cluster)):
        raise InputError(
            f"cluster must be threads, local, slurm or an address such as tcp://host:8786, not {cluster!r}"
        )


@contextmanager
def resources_on(
    cluster: str | None = None,
    workers: int | None = None,
    memory_mb: int = Resources.memory_mb,
    progress: Callable[[int, int], None] | None = None,
) -> Iterator[Resources]:
    """The resources of a stage, for as long as the block lasts.

    Parameters
    ----------
    cluster
        ``"threads"`` or None: `workers` threads of this process. ``"local"``: `workers` processes on this
        machine. ``"slurm"``: a process for each task of the allocation that this program runs in. Or the
        address of a running scheduler.
    """
    check_cluster(cluster)
    resources = Resources(workers=workers, memory_mb=memory_mb, progress=progress)
    if cluster is None or cluster == "threads":
        yield resources
        return
    with ExitStack() as stack:
        try:
            if cluster == "local":
                client = _local(stack, resources.threads)
            else:
                client = _allocation(stack) if cluster == "slurm" else _existing(stack, cluster)
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"the cluster {cluster} is not to be had: {error}") from error
        yield replace(resources, client=client)


def described(resources: Resources) -> dict[str, Any]:
    """What a job runs on, for its report."""
    client = resources.client
    return {
        "workers": resources.threads if client is None else sum(client.nthreads().values()),
        "scheduler": None if client is None else client.scheduler.address,
        "memory_mb": resources.memory_mb,
    }


def _local(stack: ExitStack, workers: int) -> Any:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,  # the stages keep their own budget; Dask would pause a worker for its overlaps
        host=_LOOPBACK,
        scheduler_kwargs={"dashboard": False},
        dashboard_address=_STATUS_PAGE,
    )
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _existing(stack: ExitStack, address: str) -> Any:
    """The keys for a tls:// address come from Dask's own configuration."""
    from distributed import Client

    client = stack.enter_context(Client(address, set_as_default=False))
    client.wait_for_workers(1, timeout=_PATIENCE)
    return client


def _allocation(stack: ExitStack) -> Any:
    """The scheduler and the client stay in this process, so every task of the allocation is a worker."""
    from distributed import Client, LocalCluster, Security

    if "SLURM_JOB_ID" not in os.environ:
        raise ClusterError("the cluster 'slurm' needs a Slurm allocation, but this job does not run in one")
    nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
    tasks, threads = int(os.environ.get("SLURM_NTASKS", nodes)), int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    security = Security.temporary() if nodes > 1 else None
    cluster = LocalCluster(
        n_workers=0,
        host=socket.gethostbyname(socket.gethostname()) if security else _LOOPBACK,
        protocol="tls://" if security else "tcp://",
        security=security,
        scheduler_kwargs={"dashboard": False},
        dashboard_address=_STATUS_PAGE,
    )
    step = stack.enter_context(_job_step(tasks, threads))
    client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
    stack.callback(client.retire_workers, close_workers=True)
    keys = security and {"certificate": security.tls_worker_cert, "key": security.tls_worker_key}
    with step.stdin as pipe:
        json.dump({"scheduler": cluster.scheduler_address, "threads": threads, "keys": keys}, pipe)
    _await_workers(client, step, tasks)
    return client


@contextmanager
def _job_step(tasks: int, threads: int) -> Iterator[Any]:
    """Start the workers. One that dies, or its whole node, does not end the others."""
    shape = [f"--ntasks={tasks}", f"--cpus-per-task={threads}"]
    tolerant = ["--kill-on-bad-exit=0", "--no-kill", "--wait=0"]
    command = ["srun", *shape, *tolerant, "--mpi=none", "--input=all", sys.executable, "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as step:
        try:
            yield step
        finally:
            with suppress(subprocess.TimeoutExpired):
                step.wait(5)
            step.terminate()


def _await_workers(client: Any, step: subprocess.Popen, tasks: int) -> None:
    """Wait for all the workers, or go on with those that came."""
    deadline = time.monotonic() + _PATIENCE
    while (count := len(client.nthreads())) < tasks and time.monotonic() < deadline:
        if step.poll() is not None:
            raise ClusterError(f"srun ended with status {step.returncode} before the workers had started")
        deadline = min(deadline, time.monotonic() + _STRAGGLERS) if count else deadline
        time.sleep(0.1)
    if not count:
        raise ClusterError(f"no worker reached the scheduler in {_PATIENCE:.0f} s")


async def _serve(scheduler: str, threads: int, keys: dict[str, str] | None) -> None:
    """One task of the allocation: a worker, and the nanny that replaces it if it dies."""
    from distributed import Nanny, Security

    security = keys and Security(
        require_encryption=True,
        tls_ca_file=keys["certificate"],
        tls_worker_cert=keys["certificate"],
        tls_worker_key=keys["key"],
    )
    async with Nanny(
        scheduler,
        nthreads=threads,
        host=None if keys else _LOOPBACK,  # None: the interface that leads to the scheduler
        security=security,
        memory_limit=0,
        death_timeout=_PATIENCE,
        dashboard=False,
        dashboard_address=_STATUS_PAGE,
    ) as nanny:
        await nanny.finished()


if __name__ == "__main__":
    asyncio.run(_serve(**json.load(sys.stdin)))
