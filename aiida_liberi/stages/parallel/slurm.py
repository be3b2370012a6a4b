"""A Dask cluster on the Slurm allocation that this program runs in.

The scheduler and the client stay in this process, and ``srun`` starts this module as a worker in each task. On
one node they all listen on loopback. Across nodes they talk TLS, with keys that are made for this job and
reach the workers through their standard input.
"""

import asyncio
import ipaddress
import json
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

from aiida_liberi.stages.parallel.connection import LOOPBACK, PATIENCE, STATUS_PAGE, ClusterError

_STRAGGLERS = 60.0  # seconds for the other workers to come, after the first


@dataclass(frozen=True)
class Allocation:
    """The worker processes to start on each node, and the threads of each."""

    tasks: tuple[int, ...]
    threads: int

    @classmethod
    def of(cls, environment: Mapping[str, str]) -> "Allocation":
        """One worker for each task that Slurm has granted.

        SLURM_TASKS_PER_NODE, such as ``16(x3),8``, is the count to trust. Some versions of Slurm set
        SLURM_NTASKS only for a job that gave ``--ntasks``, which AiiDA's scripts never do.
        """
        if "SLURM_JOB_ID" not in environment:
            raise ClusterError(
                "the cluster 'slurm' needs a Slurm allocation, but this job does not run in one"
            )
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_TASKS_PER_NODE", ""))
        tasks = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
        if not tasks:
            nodes = int(environment.get("SLURM_JOB_NUM_NODES", 1))
            total = int(
                environment.get("SLURM_NTASKS", nodes * int(environment.get("SLURM_NTASKS_PER_NODE", 1)))
            )
            tasks = [total // nodes + (node < total % nodes) for node in range(nodes)]
        return cls(tuple(tasks), int(environment.get("SLURM_CPUS_PER_TASK", 1)))

    def within(self, cores: int | None) -> "Allocation":
        """The allocation, cut down to at most so many threads on each node."""
        if cores is None:
            return self
        threads = min(self.threads, cores)
        return Allocation(tuple(min(count, cores // threads) for count in self.tasks), threads)

    def srun(self) -> list[str]:
        """The start of a command that runs once for each worker."""
        shape = {"nodes": len(self.tasks), "ntasks": sum(self.tasks), "cpus-per-task": self.threads}
        if len(set(self.tasks)) == 1:
            shape["ntasks-per-node"] = self.tasks[0]
        return ["srun", "--mpi=none", *(f"--{name}={value}" for name, value in shape.items())]


def start_cluster(stack: ExitStack, cores: int | None, interface: str | None) -> Any:
    """Start a scheduler and the workers, to be stopped with `stack`, and return their `distributed.Client`.

    `cores` limits the threads on each node. `interface`, such as ``"ib0"``, is the network between nodes.
    """
    from distributed import Client, LocalCluster, Security

    allocation = Allocation.of(os.environ).within(cores)
    security = Security.temporary() if len(allocation.tasks) > 1 else None
    cluster = LocalCluster(
        n_workers=0,
        host=reachable_address(allocation, interface) if security else LOOPBACK,
        protocol="tls://" if security else "tcp://",
        security=security,
        scheduler_kwargs={"dashboard": False},
        dashboard_address=STATUS_PAGE,
    )
    step = stack.enter_context(_job_step(allocation))
    client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
    stack.callback(client.retire_workers, close_workers=True)
    keys = security and {"certificate": security.tls_worker_cert, "key": security.tls_worker_key}
    with step.stdin as pipe:
        json.dump({"scheduler": cluster.scheduler_address, "threads": allocation.threads, "keys": keys}, pipe)
    _await_workers(client, step, sum(allocation.tasks))
    return client


def reachable_address(allocation: Allocation, interface: str | None) -> str:
    """An IPv4 address at which the other nodes reach this one.

    It is that of `interface`, or else that of the host name. Debian maps the host name to loopback, and then
    the other nodes are asked from which address Slurm's own messages come.
    """
    if interface is not None:
        known = {
            name: address.address
            for name, addresses in psutil.net_if_addrs().items()
            for address in reversed(addresses)
            if address.family == socket.AF_INET
        }
        if interface not in known:
            raise ClusterError(
                f"{socket.gethostname()} has no network interface {interface!r}, only {', '.join(known)}"
            )
        return known[interface]
    with suppress(OSError):
        if _leaves_the_node(address := socket.gethostbyname(socket.gethostname())):
            return address
    command = [*allocation.within(1).srun(), "printenv", "SLURM_LAUNCH_NODE_IPADDR"]
    seen = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True).stdout
    return next(filter(_leaves_the_node, seen.split()), LOOPBACK)


def _leaves_the_node(address: str) -> bool:
    try:
        parsed = ipaddress.IPv4Address(address)
    except ValueError:
        return False
    return not parsed.is_loopback and not parsed.is_unspecified


@contextmanager
def _job_step(allocation: Allocation) -> Iterator[Any]:
    """Start the workers. One that dies, or its whole node, does not end the others."""
    tolerant = ["--kill-on-bad-exit=0", "--no-kill", "--wait=0"]
    command = [*allocation.srun(), *tolerant, "--input=all", sys.executable, "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as step:
        try:
            yield step
        finally:
            with suppress(subprocess.TimeoutExpired):
                step.wait(5)
            step.terminate()


def _await_workers(client: Any, step: subprocess.Popen, tasks: int) -> None:
    """Wait for all the workers, or go on with those that came."""
    deadline = time.monotonic() + PATIENCE
    while (count := len(client.nthreads())) < tasks and time.monotonic() < deadline:
        if step.poll() is not None:
            raise ClusterError(f"srun ended with status {step.returncode} before the workers had started")
        deadline = min(deadline, time.monotonic() + _STRAGGLERS) if count else deadline
        time.sleep(0.1)
    advice = (
        f"the scheduler at {client.scheduler.address}: the job option `interface` chooses another network"
    )
    if not count:
        raise ClusterError(f"in {PATIENCE:.0f} s no worker reached {advice}")
    if count < tasks:
        print(f"only {count} of {tasks} workers reached {advice}", flush=True)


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
        host=None if keys else LOOPBACK,  # None: the interface that leads to the scheduler
        security=security,
        memory_limit=0,
        death_timeout=PATIENCE,
        dashboard=False,
        dashboard_address=STATUS_PAGE,
    ) as nanny:
        await nanny.finished()


if __name__ == "__main__":
    asyncio.run(_serve(**json.load(sys.stdin)))
