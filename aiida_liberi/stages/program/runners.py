"""How the job's program runs each stage.

A runner reads its inputs from the work directory, writes its result there, and returns its entries for the
job's report. Each imports its stage itself, so that a job loads only what it needs.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import CorruptFileError, InputWarning
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.failures import OutOfTime

JobDescription = dict[str, Any]

ORBITALS_FILE = "orbitals.h5"  # the chosen orbitals of an integrate job
RUN_FILE = "run.h5"  # the finished DFT run of a hybrid job


def _input(path: Path) -> Path:
    """The path of an input file, which must exist."""
    if not path.is_file():
        raise CorruptFileError(f"{path.name} is missing from the work directory")
    return path


def _bases(directory: Path, labels: list[str]) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.inputs import read_basis

    return {label: read_basis(_input(directory / workdir.basis_file(n))) for n, label in enumerate(labels)}


def _transform_orbitals(
    directory: Path, job: JobDescription, settings: Settings, _: Resources
) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.inputs import write_transforms
    from aiida_liberi.stages.transform import transform_orbitals

    transforms = transform_orbitals(_bases(directory, job["bases"]), settings)
    write_transforms(directory / workdir.RESULT, transforms)
    return {}


def _build_overlaps(
    directory: Path, job: JobDescription, settings: Settings, resources: Resources
) -> dict[str, Any]:
    from aiida_liberi.engine.system import System
    from aiida_liberi.formats.hdf5.inputs import read_transforms
    from aiida_liberi.formats.hdf5.overlaps import write_overlaps
    from aiida_liberi.stages.overlaps import build_overlaps

    transforms = read_transforms(_input(directory / workdir.TRANSFORMS))
    system = System(bases={label: one.basis for label, one in transforms.bases.items()}, **job["geometry"])
    overlaps = build_overlaps(system, transforms, settings, resources)
    write_overlaps(directory / workdir.RESULT, overlaps)
    return overlaps.summary()


def _integrate(
    directory: Path, job: JobDescription, settings: Settings, resources: Resources
) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.arrays import read_array, write_arrays
    from aiida_liberi.formats.hdf5.overlaps import read_overlaps
    from aiida_liberi.stages.integrate.jk import contract
    from aiida_liberi.stages.integrate.stored import write_integrals

    overlaps = read_overlaps(_input(directory / workdir.OVERLAPS))
    checkpoint, target = directory / workdir.CHECKPOINT, directory / workdir.RESULT
    if job["result"] == "integrals":
        # Only a finished file gets the name that AiiDA fetches.
        report = write_integrals(checkpoint, overlaps, settings, resources, job["derivatives"], job["blocks"])
        checkpoint.rename(target)
        return {**report.to_dict(), "result": "integrals"}
    if job["result"] == "orbital_integrals":
        return _orbital_integrals(directory, overlaps, settings, resources)
    density: Any = None
    if job["result"] == "jk":
        density = read_array(_input(directory / workdir.DENSITY), "density")
    result: Any
    if job["auxiliary"] is None:
        result = contract(
            overlaps, density, settings, resources, job["kmesh"], job["forces"], checkpoint, job["stress"]
        )
        extras: dict[str, Any] = {}
    else:
        result, extras = _fit(directory, job["auxiliary"], overlaps, density, settings, resources)
    metadata = {**result.report.lasting(), **extras, "kmesh": job["kmesh"]}
    write_arrays(target, job["result"], result.arrays, metadata, overlaps.system)
    return {**result.report.to_dict(), **extras, "result": job["result"]}


def _orbital_integrals(
    directory: Path, overlaps: Any, settings: Settings, resources: Resources
) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.arrays import read_array, write_arrays
    from aiida_liberi.stages.integrate.transformed import transformed_integrals

    system, orbitals = overlaps.system, read_array(_input(directory / ORBITALS_FILE), "orbitals")
    packed, report = transformed_integrals(
        system, orbitals, settings, resources, overlaps, directory / workdir.CHECKPOINT
    )
    extras, arrays = {"orbitals": orbitals[..., 0, :].size}, {"orbitals": orbitals, "packed": packed}
    write_arrays(
        directory / workdir.RESULT, "orbital_integrals", arrays, {**report.lasting(), **extras}, system
    )
    return {**report.to_dict(), **extras, "result": "orbital_integrals"}


def _fit(
    directory: Path,
    labels: list[str] | str,
    overlaps: Any,
    density: Any,
    settings: Settings,
    resources: Resources,
) -> tuple[Any, dict[str, Any]]:
    """Run the resolution of the identity. Returns its result, and report entries that name its bases."""
    from aiida_liberi.formats.hdf5.inputs import write_basis
    from aiida_liberi.stages.integrate.ri.fit import fit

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


def _hybrid(directory: Path, job: JobDescription, _: Settings, resources: Resources) -> dict[str, Any]:
    from aiida_liberi.formats.hdf5.overlaps import read_overlaps
    from aiida_liberi.formats.hdf5.runs import predates_ingredients, read_stored_run, write_hybrid
    from aiida_liberi.machine.safe_write import replacing
    from aiida_liberi.stages.hybrid.options import HybridOptions
    from aiida_liberi.stages.hybrid.planning import completed
    from aiida_liberi.stages.hybrid.solve import solve, stored_spectra

    resources.say("reading the run")
    run = read_stored_run(_input(directory / RUN_FILE))
    plan = completed(run, HybridOptions.from_dict(job["parameters"]), resources)
    if plan.self_consistent and run.system.periodic and predates_ingredients(directory / RUN_FILE):
        warnings.warn(
            f"{run.name} was stored by an earlier release, without its own density and k mesh. The self-consistent "
            "result therefore keeps the error of the run's k mesh, which its error estimate does not include: "
            "read the run again from the code's files",
            InputWarning,
            stacklevel=1,
        )
    overlaps = None
    if plan.uses_overlaps and job.get("overlaps", True):  # the first releases always sent them
        overlaps = read_overlaps(_input(directory / workdir.OVERLAPS))
    # The checkpoint outlives this job, so that a failure from here to the parser does not repeat the loop.
    result = solve(run, plan, resources, overlaps, directory / workdir.CHECKPOINT)
    bands, dos = stored_spectra(result, resources)
    with suppress(OutOfTime):  # only the write is left, for which the margin before the walltime is kept
        resources.say("writing the result")
    with replacing(directory / workdir.RESULT) as temporary:
        write_hybrid(temporary, result, bands, dos)
    return {"converged": result.findings.converged, "steps": len(result.findings.steps)}


RUNNERS: dict[str, Callable[[Path, JobDescription, Settings, Resources], dict[str, Any]]] = {
    "transform_orbitals": _transform_orbitals,
    "build_overlaps": _build_overlaps,
    "integrate": _integrate,
    "hybrid": _hybrid,
}
