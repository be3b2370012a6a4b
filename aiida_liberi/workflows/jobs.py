"""What WorkChains that run the three stages share: their ports, and how they look after their jobs."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.orm.utils.remote import clean_remote

from aiida_liberi.calculations import (
    BuildOverlapsCalculation,
    IntegrateCalculation,
    TransformOrbitalsCalculation,
)
from aiida_liberi.calculations.base import StageCalculation, validate_job, validator
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError
from aiida_liberi.workflows.inputs import stage_inputs

JOBS = (TransformOrbitalsCalculation, BuildOverlapsCalculation, IntegrateCalculation)
NO_PROGRESS = 405  # the exit status of `ResumingWorkChain` for jobs that get nowhere

_NOT_CLEANED = "liberi_not_cleaned"  # an extra of a process: why its work directories are still there


def define_jobs(spec: Any, jobs: Sequence[type[StageCalculation]] = JOBS) -> None:
    """Add the structure, its bases, `settings`, `code`, `clean_workdir`, and the `metadata` of each of `jobs`."""
    spec.expose_inputs(BuildOverlapsCalculation, include=("structure",))
    spec.expose_inputs(TransformOrbitalsCalculation, include=("bases",))
    spec.input(
        "settings",
        valid_type=orm.Dict,
        default=lambda: orm.Dict(),
        validator=validator(lambda node: Settings.from_dict(node.get_dict())),
        help="The settings of all three stages, by name.",
    )
    spec.input("code", valid_type=orm.AbstractCode, help="A Python that has aiida-liberi.")
    spec.input(
        "structure_file",
        valid_type=orm.SinglefileData,
        required=False,
        help="The file that the structure was read from. It is kept for the record, and no job reads it.",
    )
    spec.input(
        "clean_workdir",
        valid_type=orm.Bool,
        default=lambda: orm.Bool(True),
        help="Remove the jobs' work directories after a success. They hold a second copy of each result.",
    )
    for job in jobs:
        options = {"validator": None, "required": False, "help": f"How the job {job.STAGE} is run."}
        spec.expose_inputs(job, namespace=job.STAGE, include=("metadata",), namespace_options=options)
    spec.inputs.validator = None


def check_jobs(inputs: Mapping[str, Any], jobs: Sequence[type[StageCalculation]] = JOBS) -> None:
    """Raise `InputError` unless the code's scheduler takes the options of each stage."""
    for job in jobs:
        if message := validate_job(stage_inputs(inputs, job.STAGE, Settings()), job.spec().inputs):
            raise InputError(f"{job.STAGE}: {message}")


def jobs_of(node: orm.ProcessNode) -> list[orm.CalcJobNode]:
    """The jobs that a process ran, oldest first; or the job itself."""
    jobs = [job for job in [node, *node.called_descendants] if isinstance(job, orm.CalcJobNode)]
    return sorted(jobs, key=lambda job: job.pk or 0)


def warnings_of(node: orm.ProcessNode) -> list[str]:
    """What the jobs of a process warned of, each once."""
    reports = [job.outputs.report for job in jobs_of(node) if "report" in job.outputs]
    return list(dict.fromkeys(warning for report in reports for warning in report["warnings"]))


def cause_of(node: orm.ProcessNode) -> str:
    """Why a process failed, in one line, from its last job."""
    last = next((job for job in jobs_of(node)[-1:] if not job.is_finished_ok), node)
    if last.is_excepted:
        return f"process {last.pk} raised {(last.exception or 'an exception').strip().splitlines()[-1]}"
    if not last.is_finished:
        return f"process {last.pk} was killed" + (f": {last.process_status}" if last.process_status else "")
    names = (name for name, code in last.process_class.exit_codes.items() if code.status == last.exit_status)
    cause = f"process {last.pk} ended with {next(names, 'status')} ({last.exit_status}). {last.exit_message}"
    resumer = last.caller  # a WorkChain that resumes the job says why it gave up
    if resumer is not None and resumer.exit_status == NO_PROGRESS:
        return f"{cause.rstrip('.')}. {resumer.exit_message}"
    return cause


def clean_workdirs(node: orm.ProcessNode) -> None:
    """Remove the work directories of the jobs that a process ran or resumed, over one connection.

    A failure, such as a refused login, does not undo the work: it is only noted, for `cleaning_warning`.
    """
    folders = [
        job.outputs.remote_folder
        for job in jobs_of(node)
        if "remote_folder" in job.outputs and not job.base.caching.is_created_from_cache
    ]
    folders += [job.inputs.parent_folder for job in jobs_of(node) if "parent_folder" in job.inputs]
    if not folders:
        return
    try:
        with folders[0].get_authinfo().get_transport() as transport:
            for folder in folders:
                clean_remote(transport, folder.get_remote_path())
                folder.base.extras.set(folder.KEY_EXTRA_CLEANED, True)
    except Exception as error:  # each SSH library has errors of its own
        warning = (
            f"the work directories on {folders[0].computer.label} were not removed: {one_line(error)}. "
            f"Remove them with `verdi calcjob cleanworkdir {' '.join(str(job.pk) for job in jobs_of(node))}`"
        )
        node.base.extras.set(_NOT_CLEANED, warning)
        node.logger.warning(warning)


def cleaning_warning(node: orm.ProcessNode) -> str | None:
    """Why the work directories of a process could not be removed, if that is so."""
    return node.base.extras.get(_NOT_CLEANED, None)


def one_line(error: BaseException) -> str:
    """The message of an exception on one line. If it has none, that of its cause, or else its type."""
    text = " ".join(str(error).split())[:400]
    return text or (one_line(error.__cause__) if error.__cause__ else type(error).__name__)
