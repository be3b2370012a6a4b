import os
import socket

import pytest

from aiida_liberi.stages.parallel.cluster import ClusterError, resources_on
from aiida_liberi.stages.parallel.slurm import Allocation, reachable_address


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        ({"TASKS_PER_NODE": "16(x3),8", "JOB_NUM_NODES": "4"}, (16, 16, 16, 8)),
        ({"NTASKS_PER_NODE": "4", "JOB_NUM_NODES": "2"}, (4, 4)),
        ({"NTASKS": "5", "JOB_NUM_NODES": "2"}, (3, 2)),
        ({}, (1,)),
    ],
)
def test_the_tasks_are_counted_with_or_without_slurm_ntasks(variables, tasks):
    environment = {f"SLURM_{name}": value for name, value in {"JOB_ID": "7", **variables}.items()}
    assert Allocation.of(environment).tasks == tasks


@pytest.mark.parametrize(("cores", "tasks", "threads"), [(None, 8, 4), (32, 8, 4), (9, 2, 4), (1, 1, 1)])
def test_fewer_workers_leave_each_node_fewer_processes(cores, tasks, threads):
    words = Allocation((8, 8), 4).within(cores).srun()
    assert {f"--ntasks={2 * tasks}", f"--ntasks-per-node={tasks}", f"--cpus-per-task={threads}"} <= set(words)


def test_a_host_name_on_loopback_gives_way_to_the_address_that_the_other_nodes_see(tmp_path, monkeypatch):
    """The addresses are only returned: nothing listens on them or connects to them."""
    (tmp_path / "srun").write_text("#!/bin/sh\necho 127.0.0.1; echo 192.0.2.7\n")
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for named, expected in (("127.0.1.1", "192.0.2.7"), ("192.0.2.1", "192.0.2.1")):
        monkeypatch.setattr(socket, "gethostbyname", lambda _, named=named: named)
        assert reachable_address(Allocation((1, 1), 1), None) == expected


def test_an_interface_is_chosen_by_its_name():
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    assert reachable_address(Allocation((1, 1), 1), loopback) == "127.0.0.1"
    with pytest.raises(ClusterError, match=f"no network interface 'ib9', only .*{loopback}"):
        reachable_address(Allocation((1, 1), 1), "ib9")


def test_of_slots_on_several_nodes_only_those_of_the_first_are_used(tmp_path, monkeypatch):
    def threads():
        with resources_on(workers=4096, slots=True) as resources:
            return resources.threads

    monkeypatch.delenv("PE_HOSTFILE", raising=False)
    monkeypatch.delenv("LSB_MCPU_HOSTS", raising=False)
    assert threads() <= os.cpu_count()
    monkeypatch.setenv("LSB_MCPU_HOSTS", "node7 12 node9 52 ")
    assert threads() == 12
    (tmp_path / "hosts").write_text("node1 16 all.q@node1 UNDEFINED\nnode2 48 all.q@node2 UNDEFINED\n")
    monkeypatch.setenv("PE_HOSTFILE", str(tmp_path / "hosts"))
    assert threads() == 16
