"""Run a stage's tasks on the workers of `dask.distributed`.

The scheduler spends milliseconds on each of its own tasks, which would limit a job to a few dozen cores. So one
of those is a *bundle* of ours. A worker returns from a bundle early once it has used its time or its bytes.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from aiida_liberi.errors import NoMemoryError
from aiida_liberi.stages.parallel.shared_data import SharedData, held

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_IN_FLIGHT = 2  # bundles for each thread of the cluster
_BUNDLE_TASKS, _BUNDLE_SECONDS, _BUNDLE_BYTES = 64, 2.0, 2**23
_LOSSES = 5  # times in a row that workers may die while the shared data is sent to them


def run_on_cluster(
    work: Callable[[Shared, int], Result],
    data: Shared,
    tasks: Sequence[int],
    deliver: Callable[[int, Result], None],
    client: Any,
) -> None:
    """Call `deliver(task, work(data, task))` for each task, with `work` running on the workers of `client`.

    Only a few bundles for each thread are in flight, so that results cannot pile up. Dask runs the bundles of a
    lost worker again. A new worker returns its first bundles empty, and is then sent the data.
    """
    from distributed import KilledWorker, as_completed

    shared, losses = SharedData(client, data), 0
    waiting, flying, window = deque(map(int, tasks)), dict[Any, list[int]](), as_completed(loop=client.loop)
    width, counted = 0, -float("inf")

    def fill_window() -> None:
        nonlocal width, counted
        if time.monotonic() > counted + _BUNDLE_SECONDS:  # workers come and go
            width, counted = _IN_FLIGHT * max(sum(client.nthreads().values()), 1), time.monotonic()
        while waiting and len(flying) < width:
            # Bundles shrink toward the end, so that the workers finish together.
            bundle = [waiting.popleft() for _ in range(min(len(waiting) // (2 * width) + 1, _BUNDLE_TASKS))]
            future = client.submit(_work_on_bundle, work, shared.token, bundle, pure=False)
            flying[future] = bundle
            window.add(future)

    try:
        shared.send()
        fill_window()
        for future in window:
            bundle, results = flying.pop(future), future.result()
            future.release()
            if results:
                losses = 0
            elif not shared.send() and (losses := losses + 1) >= _LOSSES:
                raise NoMemoryError(f"workers died {_LOSSES} times in a row as they took the overlaps")
            waiting.extendleft(reversed(bundle[len(results) :]))
            for task, result in zip(bundle, results, strict=False):
                deliver(task, result)
            fill_window()
    except KilledWorker as error:  # what Dask raises when the system ends each worker that takes some task
        raise NoMemoryError(
            f"one task killed several workers, most likely for lack of memory: {error}"
        ) from error
    finally:
        client.cancel(list(flying))
        shared.release()


def _work_on_bundle(work: Callable[[Any, int], Result], token: str, bundle: list[int]) -> list[Result]:
    """On a worker: the results of the first tasks of a bundle. There are none only if it lacks the data."""
    if (found := held(token)) is None:
        return []
    results, size, deadline = [], 0, time.monotonic() + _BUNDLE_SECONDS
    for task in bundle:
        results.append(work(found[0], task))
        size += _bytes_of(results[-1])
        if size > _BUNDLE_BYTES or time.monotonic() > deadline:
            break
    return results


def _bytes_of(result: Any) -> int:
    """The bytes that a result takes to send, found without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(result, 5, buffer_callback=arrays.append)) + sum(a.raw().nbytes for a in arrays)
