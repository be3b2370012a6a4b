"""Run a stage's tasks through Dask: on local threads, or on a cluster."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.parallel.bundles import run_on_cluster
from aiida_liberi.stages.parallel.resources import Resources

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_GRAPH = 4096  # tasks in one local graph


def run_tasks(
    work: Callable[[Shared, int], Result],
    shared: Shared,
    tasks: Sequence[int],
    consume: Callable[[int, Result], None],
    resources: Resources,
    finished: int = 0,
) -> None:
    """Call `consume(task, work(shared, task))` for each task, in any order, but never two `consume` at once.

    `shared` is the data that all tasks read; it is sent to each worker of a cluster once. Only a few results
    exist at any time. `finished` is the number of tasks that were done earlier, which count in the progress.
    """
    lock, total = threading.Lock(), finished + len(tasks)

    def deliver(task: int, result: Result) -> None:
        nonlocal finished
        with lock:
            consume(task, result)
            finished += 1
            if resources.progress is not None:
                resources.progress(finished, total)

    if resources.client is not None:
        run_on_cluster(work, shared, tasks, deliver, resources.client)
        return
    import dask.local
    import dask.threaded

    def run(task: int) -> None:
        deliver(task, work(shared, task))

    with one_blas_thread():
        for start in range(0, len(tasks), _GRAPH):
            # Dask starts from the last name. Neighbouring tasks share tables, so they should run in order.
            chosen = enumerate(map(int, tasks[start : start + _GRAPH]))
            graph = {f"task-{_GRAPH - n:04}": (run, task) for n, task in chosen}
            if min(resources.threads, len(graph)) == 1:
                dask.local.get_sync(graph, list(graph))
            else:
                dask.threaded.get(graph, list(graph), num_workers=resources.threads)
