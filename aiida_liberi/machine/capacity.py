"""The free memory and disk space, and errors for work that would need more."""

import os
import shutil
from pathlib import Path

import psutil

from aiida_liberi.errors import NoDiskError, NoMemoryError

_SMALLER = "pack the integrals, stream them to a file, or contract them with a density"


def in_units(size: float) -> str:
    """A number of bytes as text, such as ``1.5 GB``."""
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


def require_memory(size: float, subject: str = "the job", advice: str = _SMALLER) -> None:
    """Raise `NoMemoryError` unless so many bytes are free."""
    if size > (free := free_memory()):
        raise NoMemoryError(
            f"{subject} needs {in_units(size)} of memory, but {in_units(free)} is free: {advice}"
        )


def require_disk(size: float, directory: str | os.PathLike) -> None:
    """Raise `NoDiskError` unless so many bytes are free in `directory`."""
    if size > (free := shutil.disk_usage(directory).free):
        raise NoDiskError(
            f"the job needs {in_units(size)} of disk, but {in_units(free)} is free in {directory}: "
            "make room, or contract the integrals with a density"
        )
