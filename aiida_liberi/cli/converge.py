"""``aiida-liberi converge``: run a convergence study."""

import click

from aiida_liberi.cli.options import json_option
from aiida_liberi.cli.options.jobs import JobChoice, job_options
from aiida_liberi.cli.options.mode import ModeChoice
from aiida_liberi.cli.options.settings import SettingsChoice, settings_options
from aiida_liberi.cli.options.study import StudyChoice, study_options
from aiida_liberi.cli.options.system import SystemChoice, system_options
from aiida_liberi.cli.summary import print_study
from aiida_liberi.errors import InputError, LiberiError


@click.command()
@system_options
@study_options
@click.option("--density", metavar="FILE", help="Measure the exchange energy of this density (.npy or text).")
@click.option("--kmesh", nargs=3, type=int, metavar="N N N", help="The k mesh of the density.")
@click.option("--convention", default="standard", metavar="CODE", help="The order and signs of the density.")
@click.option("--auxiliary", multiple=True, metavar="auto|NAME|SPECIES=FILE", help="Study the RI integrals.")
@click.option(
    "--report",
    "reports",
    multiple=True,
    metavar="FILE",
    help="Write the report (.html), its table (.csv) or its plot (.png, .svg, .pdf). Repeat it for more.",
)
@settings_options
@job_options
@click.option("--submit", is_flag=True, help="Hand the study to AiiDA's daemon, and do not wait for it.")
@json_option
def converge(
    system: SystemChoice,
    study: StudyChoice,
    density: str | None,
    kmesh: tuple[int, int, int] | None,
    convention: str,
    auxiliary: tuple[str, ...],
    reports: tuple[str, ...],
    settings: SettingsChoice,
    jobs: JobChoice,
    submit: bool,
    as_json: bool,
) -> None:
    """Find the cheapest settings that meet a tolerance.

    Every point is compared with a run at higher settings. `run --settings` takes the result as it is.

    \b
    aiida-liberi converge water.xyz --basis gpaw:dzp --over lmax_gl,ngl,centers --report study.html
    aiida-liberi converge water.xyz --basis gpaw:dzp --values ngl=24,32,48 --quartet O1:2px,H1:1s,O1:2px,H2:1s
    """
    from aiida_liberi.cli.launch import common_inputs, hand_to_daemon
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.report.study import check_report, write_report
    from aiida_liberi.workflows import ConvergenceWorkChain
    from aiida_liberi.workflows.inputs import builder_of, mode_inputs

    study.sweeps()
    chosen, loaded = settings.load(jobs.profile), system.load()
    request = ModeChoice(derivatives=False, density=density, kmesh=kmesh, forces=False, auxiliary=auxiliary)
    mode, auxiliary_files = request.load(loaded.system, system.basis_dir, convention)
    mode.check(loaded.system, chosen.omega)
    if submit and reports:
        raise InputError(
            "--submit does not wait for the study: write its report later, with `aiida-liberi export`"
        )
    for path in reports:
        check_report(path)

    code, ports = jobs.load_code(), ConvergenceWorkChain.spec().inputs
    inputs = common_inputs(loaded, settings.node(chosen), code, jobs) | study.inputs()
    inputs |= {name: node for name, node in mode_inputs(mode, auxiliary_files).items() if name in ports}
    builder = builder_of(ConvergenceWorkChain, inputs)
    if submit:
        return hand_to_daemon(builder, as_json)
    node = run_watched(builder, jobs.cache, warn=False)
    if "study" in node.outputs:
        print_study(node, as_json, jobs.profile)
        for path in reports:
            write_report(node, path)
            click.echo(f"Wrote {path}", err=True)
    if node.is_failed:
        raise LiberiError(f"{node.exit_message} (exit code {node.exit_status} of the study {node.pk})")
    require_success(node)
