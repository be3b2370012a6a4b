"""The ways in which a job can fail, as the program reports them and as its parser reads them."""

from enum import StrEnum

from aiida_liberi.errors import (
    DISK_FULL,
    CorruptFileError,
    InputError,
    NoDiskError,
    NoMemoryError,
    ResourceError,
)
from aiida_liberi.stages.parallel.connection import ClusterError


class Status(StrEnum):
    """The `status` in a job's report. The values are written to the file, and so must never change."""

    RUNNING = "running"
    FINISHED = "finished"
    FAILED = "failed"
    INVALID_INPUT = "invalid_input"
    NO_CLUSTER = "no_cluster"
    CORRUPT_INPUT = "corrupt_input"
    DISK_FULL = "disk_full"
    OUT_OF_MEMORY = "out_of_memory"
    OUT_OF_TIME = "out_of_time"


class OutOfTime(Exception):
    """The job stops by itself, a little before the scheduler would stop it."""


def failure_of(error: BaseException) -> Status:
    """The status that tells the parser what kind of error ended the job."""
    if isinstance(error, OSError) and error.errno in DISK_FULL:
        return Status.DISK_FULL
    statuses = {
        MemoryError: Status.OUT_OF_MEMORY,
        NoMemoryError: Status.OUT_OF_MEMORY,
        NoDiskError: Status.DISK_FULL,
        OutOfTime: Status.OUT_OF_TIME,
        ClusterError: Status.NO_CLUSTER,
        CorruptFileError: Status.CORRUPT_INPUT,
        InputError: Status.INVALID_INPUT,
        ResourceError: Status.INVALID_INPUT,  # beyond a fixed limit
    }
    return next((status for kind, status in statuses.items() if isinstance(error, kind)), Status.FAILED)
