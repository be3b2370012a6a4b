"""The exit codes that every stage's job has."""

from enum import Enum

from aiida_liberi.stages.program.failures import Status


class Failure(Enum):
    """An exit code: its number, its message, and the `Status` by which the program reports it, if any."""

    ERROR_PROGRAM_DID_NOT_START = 310, "The code must be a Python that has aiida-liberi. It said: {cause}"
    ERROR_PROGRAM_FAILED = 311, "The program failed: {cause}", Status.FAILED
    ERROR_INVALID_INPUT = 312, "The program refused its input: {cause}", Status.INVALID_INPUT
    ERROR_NO_CLUSTER = 313, "The Dask cluster could not be used: {cause}", Status.NO_CLUSTER
    ERROR_CORRUPT_INPUT = 320, "An input file is cut off or damaged: {cause}", Status.CORRUPT_INPUT
    ERROR_CORRUPT_OUTPUT = 321, "The result is missing, cut off or damaged: {cause}"
    ERROR_DISK_FULL = 330, "The disk is full: {cause}", Status.DISK_FULL
    ERROR_OUT_OF_MEMORY = 340, "The job ran out of memory: {cause}", Status.OUT_OF_MEMORY
    ERROR_OUT_OF_WALLTIME = 341, "The job ran out of time: {cause}", Status.OUT_OF_TIME
    ERROR_JOB_KILLED = 342, "The job was killed: {cause}"

    def __init__(self, number: int, message: str, reported_as: Status | None = None) -> None:
        self.number, self.message, self.reported_as = number, message, reported_as

    @classmethod
    def of(cls, status: str) -> "Failure":
        """The exit code for the status in a failed job's report."""
        return next((failure for failure in cls if failure.reported_as == status), cls.ERROR_PROGRAM_FAILED)
