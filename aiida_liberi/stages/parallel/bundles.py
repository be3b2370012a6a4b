"""Run a stage's tasks on the workers of `dask.distributed`.

The scheduler spends milliseconds on each of its own tasks, which would limit a job to a few dozen cores. So one
of those is a *bundle* of ours. A worker returns from a bundle early once it has used its time or its bytes.
"""

import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from aiida_liberi.errors import LiberiError
from aiida_liberi.machine.blas import one_blas_thread

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_IN_FLIGHT = 2  # bundles for each thread of the cluster
_BUNDLE_TASKS, _BUNDLE_SECONDS, _BUNDLE_BYTES = 64, 2.0, 2**23
_LOSSES = 5  # times that the job may be lost with all its workers, without a task finishing in between

_jobs: dict[str, tuple[Any, Any]] = {}  # on a worker: each job in progress, and the hold on BLAS that it took
_jobs_lock = threading.Lock()


def run_on_cluster(
    work: Callable[[Shared, int], Result],
    job: Shared,
    tasks: Sequence[int],
    deliver: Callable[[int, Result], None],
    client: Any,
) -> None:
    """Keep a short window of bundles in flight. The job goes to each worker once."""
    from distributed import as_completed

    token, pickled = uuid.uuid4().hex, pickle.dumps(job, protocol=pickle.HIGHEST_PROTOCOL)
    shared, losses = client.scatter(pickled, broadcast=True, hash=False), 0
    waiting, flying, window = deque(map(int, tasks)), dict[Any, list[int]](), as_completed(loop=client.loop)
    width, counted = 0, -float("inf")

    def fill_window() -> None:
        nonlocal width, counted
        if time.monotonic() > counted + _BUNDLE_SECONDS:  # workers come and go
            width, counted = _IN_FLIGHT * max(sum(client.nthreads().values()), 1), time.monotonic()
        while waiting and len(flying) < width:
            # Bundles shrink toward the end, so that the workers finish together.
            bundle = [waiting.popleft() for _ in range(min(len(waiting) // (2 * width) + 1, _BUNDLE_TASKS))]
            future = client.submit(_work_on_bundle, work, token, shared, bundle, pure=False)
            flying[future] = bundle
            window.add(future)

    try:
        fill_window()
        for future in window:
            bundle = flying.pop(future)
            try:
                results, losses = future.result(), 0
            except BaseException as error:
                if not future.cancelled():
                    raise
                # Dask reruns a lost worker's tasks by itself, unless the last copy of the job went with it.
                results = []
                if shared.status != "finished":
                    shared = client.scatter(pickled, broadcast=True, hash=False)
                if (losses := losses + 1) > _LOSSES * width:
                    raise LiberiError(f"the cluster lost all its workers {_LOSSES} times over") from error
            future.release()
            waiting.extendleft(reversed(bundle[len(results) :]))
            for task, result in zip(bundle, results, strict=False):
                deliver(task, result)
            fill_window()
    finally:
        client.cancel([*flying, shared])
        client.run(_forget, token, on_error="ignore")


def _work_on_bundle(
    work: Callable[[Any, int], Result], token: str, pickled: bytes, bundle: list[int]
) -> list[Result]:
    """The results of the first tasks of a bundle: at least one."""
    with _jobs_lock:
        if token not in _jobs:
            _jobs[token] = pickle.loads(pickled), one_blas_thread()
        job = _jobs[token][0]
    results, size, deadline = [], 0, time.monotonic() + _BUNDLE_SECONDS
    for task in bundle:
        results.append(work(job, task))
        size += _bytes_of(results[-1])
        if size > _BUNDLE_BYTES or time.monotonic() > deadline:
            break
    return results


def _bytes_of(result: Any) -> int:
    """What a result takes to send. Its arrays are not copied for this."""
    arrays: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(result, 5, buffer_callback=arrays.append)) + sum(a.raw().nbytes for a in arrays)


def _forget(token: str) -> None:
    with _jobs_lock:
        if token in _jobs:
            _jobs.pop(token)[1].restore_original_limits()
