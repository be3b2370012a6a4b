import subprocess
import sys

import pytest

from aiida_liberi.machine.cgroups import headrooms

JOB = "slurm/job_7"


def tree(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("membership", "mount", "limit", "none", "stat"),
    [
        ("0::", "", "memory.max", "max", "anon 300\nfile 650\nshmem 20\n"),
        (
            "3:cpu:/\n4:memory:",
            "memory",
            "memory.limit_in_bytes",
            str(2**63),
            "total_rss 320\ntotal_cache 650\n",
        ),
    ],
)
def test_the_limit_of_the_jobs_group_binds_a_process_below_it(tmp_path, membership, mount, limit, none, stat):
    files = {"proc/self/cgroup": f"{membership}/{JOB}/step_batch\n"}
    for group, most in (("", none), (JOB, "1000"), (f"{JOB}/step_batch", none), ("slurm/job_8", "500")):
        files[f"sys/fs/cgroup/{mount}/{group}/{limit}"] = f"{most}\n"
        files[f"sys/fs/cgroup/{mount}/{group}/memory.stat"] = stat
    assert min(headrooms(tree(tmp_path, files))) == 680


def test_a_container_sees_its_own_group_as_the_root(tmp_path):
    files = {
        "proc/self/cgroup": "0::/docker/abc\n",
        "sys/fs/cgroup/memory.max": "900\n",
        "sys/fs/cgroup/memory.stat": "anon 100\n",
    }
    assert list(headrooms(tree(tmp_path, files))) == [800]
    assert list(headrooms(tmp_path / "no Linux")) == []


def test_a_limit_on_the_address_space_counts():
    script = "from aiida_liberi.machine.capacity import free_memory; print(free_memory())"
    command = ["sh", "-c", 'ulimit -v 300000; exec "$0" -c "$1"', sys.executable, script]
    assert 0 < int(subprocess.check_output(command)) < 300_000 * 1024
