"""Where a job's tasks run: on its own threads, or on a cluster of `dask.distributed`."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.stages.parallel.connection import LOOPBACK, PATIENCE, STATUS_PAGE, ClusterError
from aiida_liberi.stages.parallel.release import FIRST_RESULTS, Release
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.slots import slots_on_this_node

_ADDRESS = re.compile(r"(tcp|tls)://[\w.:\[\]-]+:\d+")


def check_cluster(cluster: str | None) -> None:
    """Raise `InputError` unless `cluster` is one of the choices of `resources_on`."""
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
    *,
    interface: str | None = None,
    slots: bool = False,
) -> Iterator[Resources]:
    """The resources of a stage, for as long as the block lasts.

    Parameters
    ----------
    cluster
        ``"threads"`` or None: `workers` threads of this process. ``"local"``: `workers` processes on this
        machine. ``"slurm"``: a process for each task of the allocation that this program runs in, with at
        most `workers` threads on each node. Or the address of a running scheduler.
    interface
        The network interface between the nodes of a Slurm allocation, such as ``"ib0"``.
    slots
        `workers` counts slots of SGE or LSF, of which only those on this node can be used.
    """
    check_cluster(cluster)
    if slots and workers:
        workers = slots_on_this_node(workers)
    resources = Resources(workers=workers, memory_mb=memory_mb, progress=progress)
    if cluster is None or cluster == "threads":
        yield resources
        return
    with ExitStack() as stack:
        try:
            if cluster == "local":
                client = _local(stack, resources.threads)
            elif cluster == "slurm":
                from aiida_liberi.stages.parallel.slurm import start_cluster  # which workers run as a script

                client = start_cluster(stack, workers, interface)
            else:
                client = _existing(stack, cluster)
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"the cluster {cluster} cannot be used: {error}") from error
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
    """The client of new worker processes on this machine, which listen on loopback."""
    import dask
    from distributed import Client, LocalCluster

    # Dask gives a lost worker's replacement 15 s to start, and then goes without. A busy machine needs longer.
    stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": f"{PATIENCE}s"}))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,  # the stages keep their own budget; Dask would pause a worker for its overlaps
        host=LOOPBACK,
        scheduler_kwargs={"dashboard": False},
        dashboard_address=STATUS_PAGE,
    )
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _existing(stack: ExitStack, address: str) -> Any:
    """The client of a running scheduler. The keys for a tls:// address come from Dask's own configuration."""
    from distributed import Client

    client = stack.enter_context(Client(address, set_as_default=False))
    client.wait_for_workers(1, timeout=PATIENCE)
    for release in _releases_of_workers(client):
        if warning := Release.installed().check(release, f"a worker of {address}"):
            warnings.warn(warning, InputWarning, stacklevel=2)
    return client


def _releases_of_workers(client: Any) -> list[Release]:
    """The distinct releases on the workers. This is sent as a closure, because a worker may lack the package."""

    def installed() -> tuple[str, int] | None:
        try:
            import aiida_liberi
        except ImportError:
            return None
        try:
            from aiida_liberi.stages.parallel.release import RESULTS_VERSION
        except ImportError:
            return aiida_liberi.__version__, FIRST_RESULTS
        return aiida_liberi.__version__, RESULTS_VERSION

    found = set(client.run(installed).values())
    if None in found:
        raise ClusterError(
            f"a worker of {client.scheduler.address} does not have aiida-liberi: install it there"
        )
    return [Release(*release) for release in sorted(found)]
