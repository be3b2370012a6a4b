"""The command that runs a convergence study."""

import json
import shlex
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import (
    JobChoice,
    SettingsChoice,
    SystemChoice,
    gathered,
    job_options,
    json_option,
    settings_options,
    system_options,
)
from aiida_liberi.cli.output import OutputChoice
from aiida_liberi.cli.run import ModeChoice, _submit
from aiida_liberi.cli.summary import print_json
from aiida_liberi.engine.settings import DECLARATIONS, Settings
from aiida_liberi.errors import InputError, LiberiError

if TYPE_CHECKING:
    from aiida import orm


def setting_value(name: str, text: str) -> Any:
    """The value of a setting, from its text on the command line. ``auto`` is None."""
    if name not in DECLARATIONS:
        Settings.from_dict({name: text})  # says which name was meant
    declared, word = DECLARATIONS[name], text.strip().lower()
    if word == "auto" and getattr(Settings, name) is None:
        return None
    if declared.limits is None:
        choices = {str(choice).lower(): choice for choice in declared.choices or (True, False)}
        return declared.checked(name, choices.get(word, text))
    try:
        number = declared.kind(word)
    except ValueError:
        number = text
    return declared.checked(name, number)


@dataclass(frozen=True)
class StudyChoice:
    """What to vary, and what to measure."""

    over: str
    values: tuple[str, ...]
    quartets: tuple[str, ...]
    sample: bool | None
    parallel: int
    extend: tuple[str, ...]
    label: str

    def sweeps(self) -> tuple[list[str], dict[str, list[Any]]]:
        """The settings to vary, and the values that are given for some."""
        from aiida_liberi.workflows.criteria import checked_setting, checked_values

        values = {}
        for text in self.values:
            name, equals, rest = text.partition("=")
            name = checked_setting(name.strip().replace("-", "_"))
            if not equals or name in values:
                raise InputError(f"--values {text}: give each setting once, as in lmax_gl=4,8,12")
            values[name] = checked_values(name, [setting_value(name, word) for word in rest.split(",")])
        names = self.over.replace("-", "_").split(",") if self.over else list(values) or _OVER
        return [checked_setting(name.strip()) for name in names], values

    def inputs(self) -> dict[str, Any]:
        """The inputs of the WorkChain. The profile must be loaded."""
        from aiida import orm

        from aiida_liberi.cli.profile import load_node

        over, values = self.sweeps()
        inputs: dict[str, Any] = {
            "over": orm.List(over),
            "candidates": orm.Dict(values),
            "max_concurrent": orm.Int(self.parallel),
            "reuse": {f"study_{n}": _study_of(load_node(node)) for n, node in enumerate(self.extend)},
            "metadata": {"label": self.label},
        }
        if self.quartets:
            inputs["quartets"] = orm.List([_quartet(text) for text in self.quartets])
        if self.sample is not None:
            inputs["sample"] = orm.Bool(self.sample)
        return inputs


_OVER = ["lmax_gl", "ngl", "centers"]

study_options = gathered(
    "study",
    StudyChoice,
    {
        "over": click.option(
            "--over",
            default="",
            metavar="SETTING,...",
            help=f"The settings to vary.  [default: those of --values, or {','.join(_OVER)}]",
        ),
        "values": click.option(
            "--values",
            multiple=True,
            metavar="SETTING=A,B,...",
            help="The values of a setting. Without them it is raised until it converges.",
        ),
        "quartets": click.option(
            "--quartet",
            "quartets",
            multiple=True,
            metavar="I,J,K,L",
            help="Measure this integral, by indices or labels such as O1:2px. Repeat it for more.",
        ),
        "sample": click.option(
            "--sample/--all-integrals",
            default=None,
            help="Measure a telling sample of blocks, or all.  [default: all in a small molecule]",
        ),
        "parallel": click.option(
            "--parallel",
            type=click.IntRange(min=1),
            default=4,
            show_default=True,
            help="The most jobs at one time.",
        ),
        "extend": click.option(
            "--extend", multiple=True, metavar="NODE", help="Reuse this study's jobs, even with --no-cache."
        ),
        "label": click.option("--label", default="", help="A name for the study and its report."),
    },
)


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
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.data import structure_of
    from aiida_liberi.report.study import check_report, write_report
    from aiida_liberi.workflows import ConvergenceWorkChain
    from aiida_liberi.workflows.inputs import basis_nodes, builder_of, mode_inputs, option_inputs

    study.sweeps()
    chosen, loaded = settings.load(jobs.profile), system.load()
    request = ModeChoice(derivatives=False, density=density, kmesh=kmesh, forces=False, auxiliary=auxiliary)
    mode, auxiliary_files = request.load(loaded.system, system.basis_dir, _no_output(convention))
    mode.check(loaded.system, chosen.omega)
    if submit and reports:
        raise InputError(
            "--submit does not wait for the study: write its report later, with `aiida-liberi export`"
        )
    for path in reports:
        check_report(path)

    code, ports = jobs.load_code(), ConvergenceWorkChain.spec().inputs
    inputs = {
        "structure": structure_of(loaded.system),
        "bases": basis_nodes(loaded.system.bases, loaded.sources),
        "settings": settings.node(chosen),
        "code": code,
        **{name: node for name, node in mode_inputs(mode, auxiliary_files).items() if name in ports},
        **option_inputs(jobs.options, jobs.cache),
        **study.inputs(),
    }
    if submit:
        return _submit(builder_of(ConvergenceWorkChain, inputs), as_json)
    node = run_watched(builder_of(ConvergenceWorkChain, inputs), jobs.cache, warn=False)
    if "study" in node.outputs:
        print_study(node, as_json, jobs.profile)
        for path in reports:
            write_report(node, path)
            click.echo(f"Wrote {path}", err=True)
    if node.is_failed:
        raise LiberiError(f"{node.exit_message} (exit code {node.exit_status} of the study {node.pk})")
    require_success(node)


def print_study(node: "orm.ProcessNode", as_json: bool, profile: str | None) -> None:
    """Print the table of a study, and its recommendation."""
    from aiida_liberi.report.table import MEASURES, aligned, text_table, varied

    study = node.outputs.study.get_dict()
    chosen = study["recommended"]
    if as_json:
        return print_json(
            {"workchain": node.pk, "uuid": node.uuid, "settings": chosen and chosen["settings"], **study}
        )
    facts = [["measure", f"{MEASURES[study['measure']]}, in hartree"], ["study", f"{node.pk} ({node.uuid})"]]
    if study["message"]:
        facts.append([study["status"].replace("_", " "), study["message"]])
    if chosen is not None:
        where = f" --profile {shlex.quote(profile)}" if profile else ""
        facts += [
            ["recommended", ", ".join(f"{name} = {chosen['settings'][name]}" for name in varied(study))],
            ["error", f"{chosen['error']:.1e} hartree (tolerance {study['tolerance']:g})"],
            ["settings", json.dumps(chosen["settings"])],
            ["next", f"aiida-liberi run ... --settings {node.pk}{where}"],
        ]
    click.echo(f"{text_table(study)}\n\n{aligned(facts)}")


def _no_output(convention: str) -> OutputChoice:
    nothing: dict[str, Any] = dict.fromkeys(OutputChoice.__dataclass_fields__)
    return OutputChoice(**{**nothing, "convention": convention})


def _quartet(text: str) -> list[int | str]:
    words = [word.strip() for word in text.split(",")]
    return [int(word) if word.removeprefix("-").isdecimal() else word for word in words]


def _study_of(node: "orm.Node") -> "orm.Node":
    outputs = getattr(node, "outputs", ())
    if "study" not in outputs:
        raise InputError(f"--extend {node.pk}: this is not a study that has ended with a table")
    return outputs["study"]  # type: ignore[call-overload]
