import os
import signal
import socket
import time
from collections import Counter
from dataclasses import replace

import dask
import numpy as np
import psutil
import pytest
from distributed import get_worker

from aiida_liberi import InputError, jk
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.cluster import ClusterError, resources_on
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks
from tests.jobs import DENSITY, TWIN


def listening(pids):
    sockets = [link for pid in pids for link in psutil.Process(pid).net_connections()]
    return {link.laddr for link in sockets if link.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def cluster():
    """A local cluster, and the sockets that it has opened."""
    before = listening([os.getpid()])
    with resources_on("local", workers=2) as resources:
        yield resources, listening([os.getpid(), *resources.client.run(os.getpid).values()]) - before


def integrals(path, resources):
    write_integrals(path, overlaps_of(TWIN.system, Settings(), Resources(workers=1)), Settings(), resources)
    with IntegralsFile(path) as file:
        return file.array()


def test_a_local_cluster_listens_on_loopback_alone(cluster):
    assert len(cluster[1]) >= 3
    assert {address.ip for address in cluster[1]} == {"127.0.0.1"}


def test_a_scheduler_is_joined_by_its_address_and_left_running(cluster, tmp_path):
    owner = cluster[0].client
    with resources_on(owner.scheduler.address) as resources:
        values = integrals(tmp_path / "cluster.h5", resources)
    np.testing.assert_allclose(
        values, integrals(tmp_path / "here.h5", Resources(workers=1)), atol=1e-12, rtol=0
    )
    assert len(owner.nthreads()) == 2


def test_a_killed_worker_costs_only_its_tasks(cluster, tmp_path):
    resources, seen = cluster[0], []
    victim = next(iter(resources.client.run(os.getpid).values()))

    def progress(done, total):
        seen.append((done, total))
        if done == 1:
            os.kill(victim, signal.SIGKILL)

    values = integrals(tmp_path / "cluster.h5", replace(resources, progress=progress))
    np.testing.assert_allclose(
        values, integrals(tmp_path / "here.h5", Resources(workers=1)), atol=1e-12, rtol=0
    )
    assert [done for done, _ in seen] == list(range(1, seen[0][1] + 1))
    assert victim not in resources.client.run(os.getpid).values()


@pytest.mark.parametrize(("size", "longest"), [(1, 64), (2**19, 2)])
def test_each_task_is_delivered_once_however_its_bundle_is_cut(cluster, size, longest):
    """Small results travel many to a bundle. Two of the large ones fill it, and its rest is sent again."""
    tasks, delivered = range(1000 if size == 1 else 100), []

    def work(count, task):
        return get_worker().get_current_task(), np.full(count, task)

    run_tasks(
        work, size, tasks, lambda task, result: delivered.append((task, result[0], result[1][-1])), cluster[0]
    )
    assert sorted((task, value) for task, _, value in delivered) == [(task, task) for task in tasks]
    assert max(Counter(bundle for _, bundle, _ in delivered).values()) == longest


def test_a_job_outlives_the_loss_of_all_its_workers(cluster):
    resources, delivered = cluster[0], []
    resources.client.wait_for_workers(2, timeout=60)
    victims = resources.client.run(os.getpid).values()

    def consume(task, result):
        for victim in () if delivered else victims:
            os.kill(victim, signal.SIGKILL)
        delivered.append(result)

    run_tasks(lambda step, task: time.sleep(0.01) or step * task, 3, range(200), consume, resources)
    assert sorted(delivered) == list(range(0, 600, 3))


def test_a_scheduler_that_is_not_there_is_named():
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ClusterError, match=address), resources_on(address):
            pass


def test_slurm_needs_an_allocation(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with pytest.raises(ClusterError, match="needs a Slurm allocation"), resources_on("slurm"):
        pass


def test_what_names_no_cluster_is_refused():
    with pytest.raises(InputError, match="cluster must be"), resources_on("locall"):
        pass


def test_a_worker_holds_the_shared_arrays_once_and_lets_them_go(cluster):
    resources, seen = cluster[0], []
    resources.client.wait_for_workers(2, timeout=300)
    arrays = [np.arange(n, dtype=float) for n in (3, 0, 6_000_001, 5, 6_500_000)]  # 100 MB

    def resident():
        return psutil.Process().memory_info().rss

    def work(data, _):
        return get_worker().address, resident(), [(a.sum(), a.flags.aligned, a.flags.writeable) for a in data]

    run_tasks(work, arrays[:1], range(8), lambda *_: None, resources)  # the workers' imports
    before = resources.client.run(resident)
    run_tasks(work, arrays, range(8), lambda _, result: seen.append(result), resources)
    for worker, size, facts in seen:
        assert 0.8e8 < size - before[worker] < 1.5e8
        assert facts == [(len(a) * (len(a) - 1) / 2, True, True) for a in arrays]
    assert all(size - before[worker] < 0.5e8 for worker, size in resources.client.run(resident).items())


def test_workers_whose_numbers_could_differ_are_refused(cluster, monkeypatch):
    monkeypatch.setattr("aiida_liberi.stages.parallel.release.RESULTS_VERSION", 99)
    with (
        pytest.raises(InputError, match=r"a worker of .* can differ"),
        resources_on(cluster[0].client.scheduler.address),
    ):
        pass


def test_j_and_k_on_a_cluster_are_those_of_one_thread(cluster):
    expected = jk(TWIN.system, DENSITY, workers=1)
    np.testing.assert_allclose(
        jk(TWIN.system, DENSITY, workers=cluster[0].client), expected, atol=1e-12, rtol=0
    )
