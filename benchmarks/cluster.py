"""A projection to many cores, from a sample of the tasks of GaAs cells on two worker processes.

LIBERI_TEST_DATA=... python benchmarks/cluster.py
"""

import copy
import math
import time
import warnings
from unittest.mock import patch

import numpy as np
from common import timed
from gaas import exchange, gallium_arsenide

from aiida_liberi import AccuracyWarning
from aiida_liberi.stages.integrate import plan
from aiida_liberi.stages.parallel import bundles, checkpoint
from aiida_liberi.stages.parallel.cluster import resources_on
from aiida_liberi.stages.parallel.tasks import run_tasks

CORES = np.array([16, 128, 1024, 4096])
SAMPLE, REPLAYED = 24, 2000  # tasks


def timed_task(both, task):
    """A task's result and its CPU seconds. `both` holds the function and what the tasks share."""
    work, shared = both
    work(shared, task)  # makes the tables, which the neighbours of a task share
    start = time.process_time()
    return work(shared, task), time.process_time() - start


def replayed_task(results, task):
    return copy.deepcopy(results[task % len(results)])


def measure(repeat, kmesh):
    """The number of tasks, a worker's and the client's seconds for each, and the seconds of all else.

    To time the client, the workers hand back stored results at once, in bundles of the usual length.
    """
    start, found, results = time.perf_counter(), {}, {}

    def sampled(work, shared, tasks, consume, resources, finished):
        begin, chosen = time.perf_counter(), np.random.default_rng(0).permutation(tasks)[:SAMPLE]
        run_tasks(timed_task, (work, shared), chosen, results.__setitem__, resources)
        values, seconds = zip(*results.values(), strict=True)
        bundle = min(math.ceil(bundles._BUNDLE_SECONDS / np.mean(seconds)), bundles._BUNDLE_TASKS)
        replayed = np.resize(tasks, REPLAYED)
        with patch.object(bundles, "_BUNDLE_TASKS", bundle):
            client = timed(lambda: run_tasks(replayed_task, values, replayed, consume, resources))[1]
        found.update(task=np.mean(seconds), client=client / REPLAYED, wall=time.perf_counter() - begin)

    # The replayed results make no true K, so its error estimate means nothing, and one round of tasks is enough.
    with (
        patch.object(checkpoint, "run_tasks", sampled),
        patch.object(plan, "_ROUNDS", 1),
        patch.object(plan.ContractionPlan, "_expects_one_margin", True),
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        resources_on("local", workers=2) as resources,
    ):
        tasks = exchange(gallium_arsenide(repeat), kmesh, resources.client)["tasks"]
        return tasks, found["task"], found["client"], time.perf_counter() - start - found["wall"]


def main():
    for repeat, kmesh in (1, (4, 4, 4)), (2, (2, 2, 2)), (4, (1, 1, 1)):
        tasks, task, client, serial = measure(repeat, kmesh)
        seconds = serial + np.maximum(np.ceil(tasks / CORES) * task, tasks * client)
        print(
            f"{2 * repeat**3} atoms: N = {tasks}, t = {task:.2f} s, t1 = {client * 1e3:.1f} ms, t0 = {serial:.0f} s"
        )
        print(
            "  projected:",
            ", ".join(f"{s:.0f} s on {p}" for s, p in zip(seconds, CORES, strict=True)),
            flush=True,
        )


if __name__ == "__main__":
    main()
