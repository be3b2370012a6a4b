"""Refuse what cannot fit, before it starts."""

import os
import shutil
from pathlib import Path

import psutil

from aiida_liberi.errors import ResourceError


def in_units(size: float) -> str:
    """A number of bytes, for people."""
    power = sum(size >= 1000**n for n in range(1, 6))
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def free_memory() -> int:
    """The bytes that this process can still take, within its control group's limit if it has one."""
    free = psutil.virtual_memory().available
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)


def require_room(memory_bytes: float = 0, disk_bytes: float = 0, directory: str | os.PathLike = ".") -> None:
    """Raise `ResourceError` unless this much memory, and this much disk in `directory`, are free."""
    if memory_bytes and memory_bytes > (free := free_memory()):
        raise ResourceError(
            f"the job needs {in_units(memory_bytes)} of memory, but {in_units(free)} is free: "
            "pack the integrals, stream them to a file, or contract them with a density"
        )
    if disk_bytes and disk_bytes > (free := shutil.disk_usage(directory).free):
        raise ResourceError(
            f"the job needs {in_units(disk_bytes)} of disk, but {in_units(free)} is free in {directory}: "
            "make room, or contract the integrals with a density"
        )
