"""The names by which the program tells its parser how a job failed."""

from aiida_liberi.errors import DISK_FULL, CorruptFileError, InputError, NoDiskError, NoMemoryError
from aiida_liberi.stages.cluster import ClusterError


class OutOfTime(Exception):
    """The job stops by itself, a little before the scheduler would stop it."""


def failure_of(error: BaseException) -> str:
    """The name of a failure, for the parser."""
    if isinstance(error, OSError) and error.errno in DISK_FULL:
        return "disk_full"
    # Dask raises KilledWorker when one task takes several workers with it, as the kernel's OOM killer does.
    if isinstance(error, MemoryError | NoMemoryError) or type(error).__name__ == "KilledWorker":
        return "out_of_memory"
    names = {
        NoDiskError: "disk_full",
        OutOfTime: "out_of_time",
        ClusterError: "no_cluster",
        CorruptFileError: "corrupt_input",
        InputError: "invalid_input",
    }
    return next((name for kind, name in names.items() if isinstance(error, kind)), "failed")
