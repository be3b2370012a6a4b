"""Run a stage's tasks through Dask: on local threads, or on a cluster."""

import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from aiida_liberi.errors import LiberiError
from aiida_liberi.stages.resources import Resources

Job = TypeVar("Job")
Result = TypeVar("Result")

_GRAPH = 4096  # tasks in one local graph
_LOSSES = 5  # times that a task may be lost with its workers

_jobs: dict[str, tuple[Any, Any]] = {}  # on a worker: each job in progress, and the hold on BLAS that it took
_jobs_lock = threading.Lock()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Hold BLAS to one thread, for good or in a `with` block. Our tasks are what fills the cores."""
    return _thread_pools().limit(limits=1)


def run_tasks(
    work: Callable[[Job, int], Result],
    job: Job,
    tasks: Sequence[int],
    consume: Callable[[int, Result], None],
    resources: Resources,
    finished: int = 0,
) -> None:
    """Call `consume(task, work(job, task))` for each task, in any order, but never two `consume` at once.

    Only a few results exist at any time. `finished` tasks were done earlier, and count in the progress.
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
        _run_on_cluster(work, job, tasks, deliver, resources.client)
        return
    import dask.local
    import dask.threaded

    def run(task: int) -> None:
        deliver(task, work(job, task))

    with one_blas_thread():
        for start in range(0, len(tasks), _GRAPH):
            # Dask starts from the last name. Neighbouring tasks share tables, so they should run in order.
            chosen = enumerate(map(int, tasks[start : start + _GRAPH]))
            graph = {f"task-{_GRAPH - n:04}": (run, task) for n, task in chosen}
            if min(resources.threads, len(graph)) == 1:
                dask.local.get_sync(graph, list(graph))
            else:
                dask.threaded.get(graph, list(graph), num_workers=resources.threads)


def _run_on_cluster(
    work: Callable[[Job, int], Result],
    job: Job,
    tasks: Sequence[int],
    deliver: Callable[[int, Result], None],
    client: Any,
) -> None:
    """Keep a short window of tasks in flight. The job goes to each worker once."""
    from distributed import as_completed

    token, pickled = uuid.uuid4().hex, pickle.dumps(job, protocol=pickle.HIGHEST_PROTOCOL)
    shared = client.scatter(pickled, broadcast=True, hash=False)
    waiting, flying, losses, window = iter(tasks), {}, dict[int, int](), as_completed(loop=client.loop)

    def submit(task: int) -> None:
        future = client.submit(_work_on_worker, work, token, shared, int(task), pure=False)
        flying[future] = task
        window.add(future)

    try:
        for task in islice(waiting, 3 * max(sum(client.nthreads().values()), 1)):
            submit(task)
        for future in window:
            task = flying.pop(future)
            try:
                result = future.result()
            except BaseException as error:
                if not future.cancelled():
                    raise
                # Dask reruns a lost worker's tasks by itself, unless the last copy of the job went with it.
                losses[task] = losses.get(task, 0) + 1
                if losses[task] > _LOSSES:
                    raise LiberiError(f"the cluster lost all its workers {_LOSSES} times over") from error
                if shared.status != "finished":
                    shared = client.scatter(pickled, broadcast=True, hash=False)
                submit(task)
                continue
            future.release()
            deliver(task, result)
            for task in islice(waiting, 1):
                submit(task)
    finally:
        client.cancel([*flying, shared])
        client.run(_forget, token, on_error="ignore")


def _work_on_worker(work: Callable[[Any, int], Result], token: str, pickled: bytes, task: int) -> Result:
    with _jobs_lock:
        if token not in _jobs:
            _jobs[token] = pickle.loads(pickled), one_blas_thread()
    return work(_jobs[token][0], task)


def _forget(token: str) -> None:
    with _jobs_lock:
        if token in _jobs:
            _jobs.pop(token)[1].restore_original_limits()
