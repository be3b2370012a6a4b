"""The free memory and disk space, and errors for work that would need more."""

import os
import resource
import shutil

import psutil

from aiida_liberi.errors import NoDiskError, NoMemoryError, ResourceError
from aiida_liberi.machine.cgroups import headrooms

MAX_ATOMS = 100_000

_SMALLER = "pack the integrals, stream them to a file, or contract them with a density"


def in_units(size: float) -> str:
    """A number of bytes as text, such as ``1.5 GB``."""
    power = sum(size >= 0.9995 * 1000**n for n in range(1, 6))
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def free_memory() -> int:
    """The bytes that this process can still take: within the machine, its control groups and `ulimit -v`."""
    limits = [psutil.virtual_memory().available, *headrooms()]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(addresses - psutil.Process().memory_info().vms)
    return max(min(limits), 0)


def check_atoms(count: int) -> None:
    """Raise `ResourceError` for more than `MAX_ATOMS` atoms."""
    if count > MAX_ATOMS:
        raise ResourceError(
            f"the structure has {count:,} atoms, and the limit is {MAX_ATOMS:,}: "
            "take a smaller cell, or a part of the molecule"
        )


def require_memory(size: float, subject: str = "the job", advice: str = _SMALLER) -> None:
    """Raise `NoMemoryError` unless so many bytes are free."""
    if size > (free := free_memory()):
        raise NoMemoryError(
            f"{subject} needs {in_units(size)} of memory, but {in_units(free)} is free: {advice}"
        )


def require_disk(size: float, directory: str | os.PathLike, subject: str = "the job") -> None:
    """Raise `NoDiskError` unless so many bytes are free in `directory`."""
    if size > (free := shutil.disk_usage(directory).free):
        raise NoDiskError(
            f"{subject} needs {in_units(size)} of disk, but {in_units(free)} is free in {directory}: "
            "make room, or contract the integrals with a density"
        )
