"""``aiida-liberi converge``: run a convergence study, of integrals or of a hybrid's gap."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import json_option
from aiida_liberi.cli.options.hybrid import HybridRequest, hybrid_options
from aiida_liberi.cli.options.jobs import JobChoice, job_options
from aiida_liberi.cli.options.mode import ModeChoice
from aiida_liberi.cli.options.settings import SettingsChoice, settings_options
from aiida_liberi.cli.options.study import StudyChoice, study_options
from aiida_liberi.cli.options.system import SystemChoice, system_options
from aiida_liberi.cli.summary import print_study
from aiida_liberi.errors import InputError, InputWarning, LiberiError
from aiida_liberi.report.suffixes import STUDY, checked_suffix

if TYPE_CHECKING:
    from aiida.engine import ProcessBuilder

_SHARED = ("tolerance", "omega", "symmetry")  # both settings of the integrals and options of a hybrid
_OF_THE_GAP = {"kmesh", "grid_step"}


@click.command()
@system_options
@study_options
@click.option("--density", metavar="FILE|RUN", help="Measure the exchange energy of this density.")
@click.option(
    "--kmesh", nargs=3, type=int, metavar="N N N", help="The k mesh of the density, or of the hybrid."
)
@click.option("--convention", default="", metavar="CODE", help="The order and signs of the density.")
@click.option("--auxiliary", multiple=True, metavar="auto|NAME|SPECIES=FILE", help="Study the RI integrals.")
@click.option("--gap", is_flag=True, help="Measure a hybrid's gap, over kmesh, grid_step and tolerance.")
@click.option(
    "--gap-tolerance", type=float, metavar="EV", help="The error of the gap to stay below.  [default: 0.005]"
)
@hybrid_options("kmesh", *_SHARED)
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
    gap: bool,
    gap_tolerance: float | None,
    method: dict[str, Any],
    reports: tuple[str, ...],
    settings: SettingsChoice,
    jobs: JobChoice,
    submit: bool,
    as_json: bool,
) -> None:
    """Find the cheapest settings that meet a tolerance.

    Every point is compared with a run at higher settings. `run --settings` takes the result as it is.

    If STRUCTURE is a finished DFT run, the study is of its hybrid gap, unless the options ask for integrals.
    It then ends with the options to give to `hybrid`.

    \b
    aiida-liberi converge water.xyz --basis gpaw:dzp --over lmax_gl,ngl,centers --report study.html
    aiida-liberi converge water.xyz --basis gpaw:dzp --values ngl=24,32,48 --quartet O1:2px,H1:1s,O1:2px,H2:1s
    aiida-liberi converge si.scfout --gap --one-shot --values kmesh=4,6,8,10
    """
    from aiida_liberi.formats.runs import is_run

    if submit and reports:
        raise InputError(
            "--submit does not wait for the study: write its report later, with `aiida-liberi export`"
        )
    for path in reports:
        checked_suffix(path, STUDY, "a study")
    request = ModeChoice(derivatives=False, density=density, kmesh=kmesh, forces=False, auxiliary=auxiliary)
    of_integrals = _flags_of_integrals(study, request, convention, settings)
    gap = gap or gap_tolerance is not None or bool(method) or not _OF_THE_GAP.isdisjoint(study.names)
    if gap and of_integrals:
        raise InputError(f"{of_integrals[0]} is for a study of integrals, and not for one of a hybrid's gap")
    if gap or (not of_integrals and set(study.names) <= {"tolerance"} and is_run(system.structure)):
        method |= settings.given | ({} if kmesh is None else {"kmesh": kmesh})
        builder = _gap_builder(system, study, method, gap_tolerance, jobs)
    else:
        builder = _integrals_builder(system, study, request, convention, settings, jobs)

    from aiida_liberi.cli.launch import hand_to_daemon
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.report.study import write_report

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


def _flags_of_integrals(
    study: StudyChoice, request: ModeChoice, convention: str, settings: SettingsChoice
) -> list[str]:
    """The given options that only a study of integrals takes."""
    given = {
        "--density": request.density,
        "--convention": convention,
        "--auxiliary": request.auxiliary,
        "--quartet": study.quartets,
        "--sample" if study.sample else "--all-integrals": study.sample is not None,
        "--settings": settings.source,
        "--protocol": settings.protocol != "balanced",
        **{f"--{name.replace('_', '-')}": name not in _SHARED for name in settings.given},
    }
    return [flag for flag, value in given.items() if value]


def _integrals_builder(
    system: SystemChoice,
    study: StudyChoice,
    request: ModeChoice,
    convention: str,
    settings: SettingsChoice,
    jobs: JobChoice,
) -> "ProcessBuilder":
    from aiida_liberi.cli.launch import common_inputs
    from aiida_liberi.stages import limits
    from aiida_liberi.workflows import ConvergenceWorkChain
    from aiida_liberi.workflows.inputs import builder_of, mode_inputs

    over, values = study.sweeps()
    chosen, found = settings.load(jobs.profile), system.load(request.density, jobs)
    mode, auxiliary_files = request.load(found, system.basis_dir, convention or found.convention)
    mode.check(found.loaded.system, chosen)
    limits.check_atoms(len(found.loaded.system.symbols))
    if not request.auxiliary:
        limits.check_one_task(found.loaded.system, chosen)

    code, ports = jobs.load_code(), ConvergenceWorkChain.spec().inputs
    inputs = common_inputs(found.loaded, settings.node(chosen), code, jobs, found.file) | study.inputs(
        over, values
    )
    inputs |= {name: node for name, node in mode_inputs(mode, auxiliary_files).items() if name in ports}
    return builder_of(ConvergenceWorkChain, inputs)


def _gap_builder(
    system: SystemChoice, study: StudyChoice, method: dict[str, Any], tolerance: float | None, jobs: JobChoice
) -> "ProcessBuilder":
    from aiida import orm

    from aiida_liberi.workflows import GapConvergenceWorkChain, gap_criteria
    from aiida_liberi.workflows.inputs import builder_of

    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"--gap-tolerance must be a positive number of eV, not {tolerance:g}")
    system.refuse_own_orbitals()
    values = study.gap_values()
    request = HybridRequest.read(system.structure, system.basis_dir, method, jobs)
    atoms = len(request.loaded.run.system.symbols)
    plan = gap_criteria.checked_plan(study.names or None, values, request.loaded.run.system.periodic)
    _, finest = gap_criteria.values_to_try(plan, request.options.to_dict(), atoms)
    if caveat := gap_criteria.caveat(finest, atoms):
        warnings.warn(caveat, InputWarning, stacklevel=2)
    inputs = request.inputs(jobs) | study.inputs(study.names, values)
    if tolerance is not None:
        inputs["gap_tolerance_ev"] = orm.Float(tolerance)
    return builder_of(GapConvergenceWorkChain, inputs)
