"""The files of a job's work directory, by which AiiDA and the stage program talk to each other."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1  # of the job and of its report

JOB = "job.json"
REPORT = "report.json"
LOG = "liberi.log"
RESULT = "result.h5"
CHECKPOINT = "checkpoint.h5"
TRANSFORMS = "transforms.h5"
OVERLAPS = "overlaps.h5"
DENSITY = "density.h5"
PARENT = "parent"  # a link to the directory of the job that this one resumes

_ROOM = 4096  # bytes of the report that are claimed at the start


def basis_file(number: int) -> str:
    """The file of the job's n-th basis, or auxiliary basis."""
    return f"basis_{number}.h5"


def fitted_file(number: int | str) -> str:
    """The file of the n-th auxiliary basis that the job made by itself."""
    return f"auxiliary_{number}.h5"


def write_report(directory: Path, report: dict[str, Any]) -> None:
    """Write the job's report over the previous one.

    The file is padded with spaces and never shrinks, so a failure can be reported even on a full disk.
    """
    content = json.dumps({"format_version": FORMAT_VERSION, **report}).encode()
    with open(os.open(directory / REPORT, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.write(content.ljust(max(_ROOM, os.fstat(file.fileno()).st_size)))


def read_report(directory: Path) -> dict[str, Any]:
    """The report of a running job. It is empty if it cannot be read just now."""
    try:
        return dict(json.loads((directory / REPORT).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def checkpoint_stamps(directory: Path) -> set[tuple[str, int, int]]:
    """The name, time and size of each file of the checkpoint. They change whenever work is saved."""
    stamps = set()
    for path in directory.glob(f"{CHECKPOINT}*"):
        with suppress(OSError):
            stamps.add((path.name, path.stat().st_mtime_ns, path.stat().st_size))
    return stamps


def adopt_checkpoints(directory: Path) -> None:
    """Move the checkpoint files of the job that this one resumes into `directory`.

    They are moved because a copy would need the disk space twice. If that job was stopped before it could
    do the same, the files are still with the job before it, so the whole chain of parents is searched.
    """
    parent = directory / PARENT
    while parent.is_dir():
        # A finished file serves too: the job may have failed while AiiDA fetched the result.
        names = {path.name: path.name for path in parent.glob(f"{CHECKPOINT}*")} or {RESULT: CHECKPOINT}
        for theirs, ours in names.items():
            if not (directory / ours).exists():
                with suppress(OSError):  # not ours to take, or taken by another job: the tasks are run again
                    (parent / theirs).rename(directory / ours)
        parent /= PARENT
