"""The commands that find, read and export stored results: list, show and export."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.listing import tables
from aiida_liberi.cli.options import gathered, json_option, profile_option
from aiida_liberi.cli.options.hybrid import kpoints_option, read_kpoints, refuse_to_replace
from aiida_liberi.cli.options.output import OutputChoice, output_options
from aiida_liberi.cli.options.reading import Reading, reading_options
from aiida_liberi.cli.options.settings import setting_value
from aiida_liberi.cli.summary import print_hybrid, print_study
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.report.suffixes import STUDY
from aiida_liberi.report.terminal import aligned

if TYPE_CHECKING:
    from aiida_liberi.data.query import Query

_HIDDEN = ("uuid", "elements", "composition", "basis_names", "auxiliary_names", "tasks", "format_version")


def _query(settings: tuple[str, ...], **filters: Any) -> "Query":
    """A `Query` from the values of `filter_options`. Each of `settings` is a text NAME=VALUE."""
    from aiida_liberi.data.query import Query

    values = {}
    for text in settings:
        name, equals, value = text.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or name in values:
            raise InputError(f"--setting {text}: give each setting once, as in centers=C2 or lmax_gl=auto")
        values[name] = setting_value(name, value)
    return Query(settings=values, **filters)


filter_options = gathered(
    "query",
    _query,
    {
        "kind": click.option(
            "--kind",
            type=click.Choice(["integrals", "orbital_integrals", "jk", "factor", "hybrid", "basis", "run"]),
            help="Only this kind of node.  [default: all but the last two]",
        ),
        "elements": click.option(
            "--element",
            "-e",
            "elements",
            multiple=True,
            metavar="SYMBOL",
            help="With this element. Repeat it for more.",
        ),
        "formula": click.option("--formula", metavar="H2O", help="With just these atoms, in any order."),
        "basis": click.option("--basis", "-b", metavar="TEXT", help="With this in the name of a basis."),
        "omega": click.option(
            "--omega", type=float, help="With this ω: of erfc, unless --setting names a kernel. 0 is 1/r."
        ),
        "accuracy": click.option(
            "--accuracy", type=float, help="With an error estimate up to this, in hartree."
        ),
        "settings": click.option(
            "--setting",
            "settings",
            multiple=True,
            metavar="NAME=VALUE",
            help="Run with this setting, or `auto`.",
        ),
        "functional": click.option(
            "--functional", metavar="hse06|hsesol|pbe0|custom", help="Hybrids with this functional."
        ),
        "gap_ev": click.option(
            "--gap",
            "gap_ev",
            nargs=2,
            type=float,
            metavar="MIN MAX",
            help="Hybrids with a gap in this range, in eV.",
        ),
        "group": click.option("--group", "-g", metavar="LABEL", help="In this AiiDA group."),
        "since": click.option(
            "--since", metavar="DATE", help="Made on or after this date, such as 2026-03-31."
        ),
        "until": click.option("--until", metavar="DATE", help="Made on or before this date."),
    },
)


@click.command("list")
@filter_options
@click.option("--all", "everything", is_flag=True, help="Also the cache's copies, and studies' partial sets.")
@click.option("--limit", "-n", type=click.IntRange(min=0), help="Only so many, the newest.")
@profile_option
@json_option
def list_command(
    query: "Query", everything: bool, limit: int | None, profile: str | None, as_json: bool
) -> None:
    """List the stored results, the newest first.

    \b
    aiida-liberi list --element O --accuracy 1e-6 --since 2026-01-01
    aiida-liberi list --formula H2O --setting centers=C2 --json
    aiida-liberi list --functional hse06 --gap 1 2
    """
    from aiida_liberi.cli.profile import load_profile

    load_profile(profile)
    rows = replace(query, partial=everything).rows(limit, repeats=everything)
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    elif rows:
        click.echo(tables(rows))
    else:
        click.echo("Nothing is stored that fits.", err=True)


@click.command()
@click.argument("node")
@reading_options
@profile_option
@json_option
def show(node: str, reading: Reading, profile: str | None, as_json: bool) -> None:
    """Describe a stored result or a study, or read integrals without loading the set.

    NODE is the number or the UUID of a result, or of the run or study that gave it.

    \b
    aiida-liberi show 42 --integral O1:2px H1:1s O1:2px H2:1s
    aiida-liberi show 42 --block O1 O1 H1 H2 --json
    aiida-liberi show 42 --largest 10
    """

    found = _load(node, profile)
    if _is_study(found) and not reading.wanted:
        return print_study(found, as_json, profile)
    found = _result_of(found)
    if reading.wanted:
        return reading.print(found, as_json)
    if found.KIND == "hybrid":
        return _show_hybrid(found, as_json, profile)
    facts = _facts(found)
    if as_json:
        return click.echo(json.dumps(facts, indent=2))
    shown = {name: value for name, value in facts.items() if name not in _HIDDEN and "digest" not in name}
    shown["pk"] = f"{found.pk} ({found.uuid})"
    click.echo(
        aligned([[name, _text(value)] for name, value in shown.items() if value not in (None, "", {}, [])])
    )


@click.command()
@click.argument("node")
@output_options
@kpoints_option
@profile_option
def export(node: str, output: OutputChoice, kpoints: str | None, profile: str | None) -> None:
    """Write a stored result to a file, or a study as .html, .csv or .png.

    A hybrid calculation is written as its report (.html), its plot (.png, .svg, .pdf), its bands (.txt, .npz),
    H and S for sisl (.TSHS), or the stored file (.h5).

    \b
    aiida-liberi export 42 --output eri.npy --convention pyscf
    aiida-liberi export 57 --output bands.txt --kpoints points.txt
    """
    from pathlib import Path

    from aiida_liberi.report.study import write_report

    if output.output is None and output.derivatives_output is None:
        raise InputError("name the file to write, as in --output eri.npy")
    found = _load(node, profile)
    if _is_study(found) and output.output and Path(output.output).suffix.lower() in STUDY:
        write_report(found, output.output)
        return click.echo(f"Wrote {output.output}")
    found = _result_of(found)
    if found.KIND == "hybrid":
        return _export_hybrid(found, output, kpoints)
    facts, output = found.base.attributes.all, output.with_default("standard")
    if (kind := found.KIND) in ("basis", "run"):
        raise InputError(
            f"node {found.pk} is a {kind}, and not a result: read it with get_{kind}() in Python"
        )
    if kpoints is not None:
        raise InputError(f"--kpoints is for the bands of a hybrid calculation, but node {found.pk} is none")
    if output.derivatives_output is not None and not facts.get("derivatives"):
        raise InputError(f"node {found.pk} holds no derivatives of integrals: run again with --derivatives")
    forces = "dK" in facts.get("shapes", ())
    orbitals = found.get_orbitals() if kind == "orbital_integrals" else None
    if orbitals is not None and output.orbitals is not None:
        raise InputError(f"node {found.pk} holds the integrals of its own orbitals: leave out --orbitals")
    writer = output.checked(found.get_system(), kind, Settings(**facts["settings"]), forces, orbitals)
    click.echo(f"Wrote {', '.join(writer.write(found))}")


def _show_hybrid(node: Any, as_json: bool, profile: str | None) -> None:
    """Print a hybrid calculation as its command did, with the warnings that it gave."""
    from aiida_liberi.report.hybrid_facts import facts_of, stored_warnings

    for warning in stored_warnings(node):
        warnings.warn(warning, InputWarning, stacklevel=2)
    print_hybrid(facts_of(node), as_json, profile)


def _export_hybrid(node: Any, output: OutputChoice, kpoints: str | None) -> None:
    from aiida_liberi.report.hybrid import write_files

    others = [
        name
        for name, value in vars(output).items()
        if name != "output" and str(value) not in ("None", "False", "")
    ]
    if others or output.output is None:
        raise InputError(
            f"--{others[0].replace('_', '-')} is for integrals, but node {node.pk} is a hybrid calculation"
        )
    refuse_to_replace(node.base.attributes.get("name"), [output.output])
    write_files(node, output.output, kpoints=read_kpoints(kpoints, node.get_system()))
    click.echo(f"Wrote {output.output}")


def _load(identifier: str, profile: str | None) -> Any:
    from aiida_liberi.cli.profile import load_node, load_profile

    load_profile(profile)
    return load_node(identifier)


def _is_study(node: Any) -> bool:
    return "study" in getattr(node, "outputs", ())


def _result_of(node: Any) -> Any:
    """The result that a node stands for: a data node is its own, and a process has it as an output."""
    from aiida import orm

    from aiida_liberi.data.query import ANY_RESULT, KINDS

    if isinstance(node, tuple(KINDS.values())):
        return node
    if not isinstance(node, orm.ProcessNode):
        raise InputError(f"node {node.pk} is a {type(node).__name__}, and no result: see `aiida-liberi list`")
    for name in (*ANY_RESULT, "result"):
        if name in node.outputs and isinstance(node.outputs[name], tuple(ANY_RESULT.values())):
            return node.outputs[name]
    state = node.exit_message or (node.process_state.value if node.process_state else "not started")
    raise InputError(f"process {node.pk} has no result ({state}): see `verdi process report {node.pk}`")


def _facts(node: Any) -> dict[str, Any]:
    """What `show` prints: the node's attributes, its job, and that job's auxiliary basis nodes."""
    own = {"pk": node.pk, "uuid": node.uuid, "kind": node.KIND, "label": node.label}
    created = node.ctime.astimezone().isoformat(timespec="seconds")
    facts = {**own, "created": created, **dict(sorted(node.base.attributes.all.items()))}
    if (job := node.creator) is not None:
        links = [*job.base.links.get_incoming().all(), *job.base.links.get_outgoing().all()]
        bases = (link for link in links if link.link_label.startswith("auxiliary__"))
        facts["job"] = job.pk
        facts["auxiliary_nodes"] = {link.link_label.partition("__")[2]: link.node.pk for link in bases}
    return facts


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {_text(item)}" for name, item in value.items())
    return f"{value:.10g}" if isinstance(value, float) else str(value)
