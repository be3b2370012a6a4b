"""The program that a job runs: ``python -m aiida_liberi.stages.program`` in a directory with a job.json.

It leaves the result and a report. The report says "running" until the end, so a kill shows as that.
The stages are imported late: each job loads only what it needs, and starts its report first.
"""

import errno
import json
import math
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from aiida_liberi import __version__
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import AccuracyWarning, CorruptFileError, InputError, InputWarning, ResourceError
from aiida_liberi.stages import workdir
from aiida_liberi.stages.cluster import ClusterError, described, resources_on
from aiida_liberi.stages.resources import Resources

Job = dict[str, Any]

_PROGRESS_INTERVAL = 0.2  # seconds
_MESSAGE = 600  # characters, so that a failure fits in the room that the report has claimed


class OutOfTime(Exception):
    """The job stops by itself, a little before the scheduler would stop it."""


def main(directory: Path = Path()) -> int:
    """Run the job in a directory, and return the exit status."""
    workdir.write_report(directory, {"status": "running"})
    start, cpu_start = time.monotonic(), time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            for category in (AccuracyWarning, InputWarning):
                warnings.simplefilter("always", category)
            report = _run(directory, start)
        ours = [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning | InputWarning)]
        report |= {"seconds": time.monotonic() - start, "cpu_seconds": time.process_time() - cpu_start}
        report |= {"status": "finished", "version": __version__, "warnings": list(dict.fromkeys(ours))}
        workdir.write_report(directory, report)
    except Exception as error:
        message = (str(error) or type(error).__name__)[:_MESSAGE]
        workdir.write_report(directory, {"status": failure_of(error), "message": message})
        traceback.print_exc()
        return 1
    return 0


def failure_of(error: BaseException) -> str:
    """The name of a failure, for the parser."""
    if isinstance(error, ResourceError):
        return "out_of_memory" if "of memory" in str(error) else "disk_full"
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "disk_full"
    # Dask raises KilledWorker when one task takes several workers with it, as the kernel's OOM killer does.
    if isinstance(error, MemoryError) or type(error).__name__ == "KilledWorker":
        return "out_of_memory"
    names = {
        OutOfTime: "out_of_time",
        ClusterError: "no_cluster",
        CorruptFileError: "corrupt_input",
        InputError: "invalid_input",
    }
    return next((name for kind, name in names.items() if isinstance(error, kind)), "failed")


def _run(directory: Path, start: float) -> dict[str, Any]:
    job = _read_job(directory / workdir.JOB)
    settings = Settings.from_dict(job["settings"], job["stage"])
    progress = _Progress(directory, start, job.get("wallclock_seconds"))
    with closing(progress), resources_on(**job["resources"], progress=progress) as resources:
        used = described(resources)
        return {**_STAGES[job["stage"]](directory, job, settings, resources), **used}


def _read_job(path: Path) -> Job:
    try:
        job = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise CorruptFileError(f"{path.name} is missing, cut off or damaged: {error}") from None
    if job.get("format_version") != workdir.FORMAT_VERSION:
        raise InputError(
            f"{path.name} has format version {job.get('format_version')}, but aiida-liberi {__version__} "
            f"on this computer reads {workdir.FORMAT_VERSION}: install the same release on both sides"
        )
    return job


class _Progress:
    """Puts the progress in the report, and stops the job when its time is nearly up."""

    def __init__(self, directory: Path, start: float, limit: float | None) -> None:
        self._directory, self._due, self._lock = directory, start, threading.Lock()
        self._deadline = math.inf if limit is None else start + limit - min(limit / 10, 60)

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if now > self._deadline and done < total:
            raise OutOfTime(f"stopped after {done} of {total} tasks")
        with self._lock:
            if now >= self._due:
                self._due = now + _PROGRESS_INTERVAL
                workdir.write_report(self._directory, {"status": "running", "progress": [done, total]})

    def close(self) -> None:
        """Write no more: after one task has failed, others still finish, and must not hide the failure."""
        with self._lock:
            self._due = math.inf


def _input(path: Path) -> Path:
    if not path.is_file():
        raise CorruptFileError(f"{path.name} is missing from the work directory")
    return path


def _bases(directory: Path, labels: list[str]) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.inputs import read_basis

    return {label: read_basis(_input(directory / workdir.basis_file(n))) for n, label in enumerate(labels)}


def _transform_orbitals(directory: Path, job: Job, settings: Settings, _: Resources) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.inputs import write_transforms
    from aiida_liberi.stages.transform import transform_orbitals

    transforms = transform_orbitals(_bases(directory, job["bases"]), settings)
    write_transforms(directory / workdir.RESULT, transforms)
    return {}


def _build_overlaps(directory: Path, job: Job, settings: Settings, resources: Resources) -> dict[str, Any]:
    from aiida_liberi.engine.system import System
    from aiida_liberi.formats.hdf5.inputs import read_transforms
    from aiida_liberi.formats.hdf5.overlaps import write_overlaps
    from aiida_liberi.stages.overlaps import build_overlaps

    transforms = read_transforms(_input(directory / workdir.TRANSFORMS))
    system = System(bases={label: one.basis for label, one in transforms.bases.items()}, **job["geometry"])
    overlaps = build_overlaps(system, transforms, settings, resources)
    write_overlaps(directory / workdir.RESULT, overlaps)
    return overlaps.summary()


def _integrate(directory: Path, job: Job, settings: Settings, resources: Resources) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.arrays import read_array, write_arrays
    from aiida_liberi.formats.hdf5.overlaps import read_overlaps
    from aiida_liberi.stages.contract import contract
    from aiida_liberi.stages.integrate import write_integrals

    workdir.adopt_checkpoints(directory)
    overlaps = read_overlaps(_input(directory / workdir.OVERLAPS))
    checkpoint, target = directory / workdir.CHECKPOINT, directory / workdir.RESULT
    if job["result"] == "integrals":
        # Only a finished file gets the name that AiiDA fetches.
        report = write_integrals(checkpoint, overlaps, settings, resources, job["derivatives"], job["blocks"])
        checkpoint.rename(target)
        return {**report.to_dict(), "result": "integrals"}
    density: Any = None
    if job["result"] == "jk":
        density = read_array(_input(directory / workdir.DENSITY), "density")
    result: Any
    if job["auxiliary"] is None:
        result = contract(overlaps, density, settings, resources, job["kmesh"], job["forces"], checkpoint)
        extras: dict[str, Any] = {}
    else:
        result, extras = _fit(directory, job["auxiliary"], overlaps, density, settings, resources)
    metadata = {**result.report.lasting(), **extras, "kmesh": job["kmesh"]}
    write_arrays(target, job["result"], result.arrays, metadata, overlaps.system)
    return {**result.report.to_dict(), **extras, "result": job["result"]}


def _fit(
    directory: Path,
    labels: list[str] | str,
    overlaps: Any,
    density: Any,
    settings: Settings,
    resources: Resources,
) -> tuple[Any, dict[str, Any]]:
    """The result of the RI mode, and what describes its auxiliary bases."""
    from aiida_liberi.formats.hdf5.inputs import write_basis
    from aiida_liberi.stages.ri import fit

    auxiliary = labels if isinstance(labels, str) else _bases(directory, labels)
    result = fit(overlaps, auxiliary, settings, resources, density)
    bases = dict(sorted(result.auxiliary.items()))
    for n, basis in enumerate(bases.values() if isinstance(labels, str) else ()):
        write_basis(directory / workdir.fitted_file(n), basis)
    return result, {
        "auxiliary": {label: basis.name for label, basis in bases.items()},
        "auxiliary_names": sorted({basis.name for basis in bases.values()}),
        "auxiliary_digests": sorted({basis.digest for basis in bases.values()}),
    }


_STAGES: dict[str, Callable[[Path, Job, Settings, Resources], dict[str, Any]]] = {
    "transform_orbitals": _transform_orbitals,
    "build_overlaps": _build_overlaps,
    "integrate": _integrate,
}

if __name__ == "__main__":
    sys.exit(main())
