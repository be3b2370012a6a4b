"""The memory limits of Linux's control groups, by which batch systems and containers confine a process."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# For cgroup v2 and v1: the folder under /sys/fs/cgroup, the file with the limit, and the entries of memory.stat
# that count memory which the system cannot take back. The page cache is left out, since it gives way.
_VERSION_2 = "", "memory.max", ("anon", "shmem")
_VERSION_1 = "memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")


def headrooms(root: Path = Path("/")) -> Iterator[int]:
    """The bytes that are left under each limit: of this process's group, and of every group above it.

    Slurm, for one, sets the limit on the job's group, and runs the process several levels below that.
    """
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, held = _VERSION_1 if controllers else _VERSION_2
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / group
            try:
                most = int((folder / limit).read_text())
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # the group is hidden from this container, or its limit is "max"
                continue
            yield most - sum(int(usage.get(name, 0)) for name in held)
