"""The command that prepares an installation, so that its first calculation is as quick as any other."""

import sys
import time

import click

from aiida_liberi.cli.options import profile_option, read_json
from aiida_liberi.errors import InputError


@click.command()
@profile_option
@click.option("--no-profile", is_flag=True, help="Only compile, as on a cluster, where AiiDA keeps nothing.")
@click.option("--code", metavar="LABEL@COMPUTER", help="Compile in a job of this code, on a compute node.")
@click.option("--job-options", metavar="JSON|FILE", help="That job's options: queue_name, account and so on.")
@click.option(
    "--integrals-only", is_flag=True, help="Leave out the kernels that only hybrid functionals need."
)
def setup(
    profile: str | None, no_profile: bool, code: str | None, job_options: str | None, integrals_only: bool
) -> None:
    """Make the AiiDA profile, and compile the kernels once.

    The kernels are compiled for the processor that runs them. On a cluster that is a compute node's and not the
    login node's, so compile in a job, once for each queue that has its own kind of processor.

    \b
    aiida-liberi setup
    aiida-liberi setup --code liberi@cluster --job-options '{"queue_name": "normal"}'
    srun aiida-liberi setup --no-profile
    """
    if no_profile and (profile or code):
        raise InputError("--no-profile only compiles here, so it takes neither --profile nor --code")
    if job_options and not code:
        raise InputError("--job-options are for the job of a --code, but none is given")
    options = read_json(job_options, "--job-options") if job_options else {}
    if not no_profile:
        from aiida_liberi.cli.profile import load_code, load_profile

        name, loaded = load_profile(profile, create=True).name, load_code(code)
        click.echo(f"The profile {name!r} and the code {loaded.full_label} are ready.")
    processor, seconds = (
        _compile_in_a_job(code, options, integrals_only) if code else _compile_here(integrals_only)
    )
    outcome = f"Compiled the kernels in {seconds:.0f} s" if seconds else "The kernels were already compiled"
    click.echo(
        f"{outcome} for the processor {processor}. They are kept, until aiida-liberi or Numba is updated."
    )


def _compile_here(integrals_only: bool) -> tuple[str, float]:
    """Returns the name of the processor, and the seconds spent compiling."""
    from tqdm import tqdm

    from aiida_liberi.api.warm_up import run_step, step_names
    from aiida_liberi.machine.compilation import processor_name, watching_compilation

    shape = "{desc:<24} |{bar:20}| {n_fmt} of {total_fmt}, {elapsed}"
    with (
        watching_compilation(lambda _: None) as compilation,
        tqdm(
            step_names(integrals_only), file=sys.stderr, leave=False, disable=None, bar_format=shape
        ) as steps,
    ):
        for name in steps:
            steps.set_description_str(name)
            start = time.monotonic()
            run_step(name)
            tqdm.write(f"{name:<24} ready in {time.monotonic() - start:.1f} s", sys.stderr)
    return processor_name(), compilation.seconds


def _compile_in_a_job(label: str, options: dict, integrals_only: bool) -> tuple[str, float]:
    """Run `_compile_here`'s steps on one core of the code's computer, and return what it does."""
    from aiida import orm

    from aiida_liberi.calculations.compile_kernels import CompileCalculation
    from aiida_liberi.cli.profile import load_code
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.workflows.inputs import builder_of, on_one_core
    from aiida_liberi.workflows.jobs import clean_workdirs

    code = load_code(label)
    assert code.computer is not None
    inputs = {
        "code": code,
        "integrals_only": orm.Bool(integrals_only),
        "metadata": {"options": on_one_core(options, code.computer)},
    }
    job = run_watched(builder_of(CompileCalculation, inputs), cache=False)
    require_success(job)
    clean_workdirs(job)
    return job.outputs.report["processor"], job.outputs.report.get("compile_seconds", 0)
