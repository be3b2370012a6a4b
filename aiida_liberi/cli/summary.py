"""What the commands print when a run or a study has ended, as text or as JSON."""

import json
import shlex
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.report.terminal import aligned

if TYPE_CHECKING:
    from aiida import orm

_FACTS = ("formula", "functions", "integrals", "blocks", "error_estimate", "tolerance", "omega", "settings")
_OPTIONAL = ("coulomb_energy", "exchange_energy", "auxiliary", "auxiliary_functions", "ri_error", "dropped")


def summary_of(workchain: "orm.ProcessNode", kind: str) -> dict[str, Any]:
    """The facts that `run` prints, from a finished WorkChain whose result is the output named `kind`."""
    from aiida_liberi.workflows.jobs import jobs_of

    node = workchain.outputs[kind]
    attributes = node.base.attributes.all
    return {
        "result": kind,
        **{name: attributes[name] for name in (*_FACTS, *_OPTIONAL) if name in attributes},
        "node": node.pk,
        "uuid": node.uuid,
        "workchain": workchain.pk,
        "cached": all(job.base.caching.is_created_from_cache for job in jobs_of(workchain)),
    }


def print_summary(summary: Mapping[str, Any], as_json: bool, profile: str | None) -> None:
    """Print a run's facts, and what to type next."""
    if as_json:
        return print_json(summary)
    rows = {
        "system": f"{summary['formula']}, {summary['functions']} functions",
        "integrals": f"{summary['integrals']:,} unique, in {summary['blocks']:,} blocks",
        "error estimate": f"{summary['error_estimate']:.1e} hartree (tolerance {summary['tolerance']:g})",
    }
    if "ri_error" in summary:
        rows["RI error"] = (
            f"{summary['ri_error']:.1e} hartree ({summary['dropped']} auxiliary functions dropped)"
        )
    for name, label in (("coulomb_energy", "½ tr(DJ)"), ("exchange_energy", "½ tr(DK)")):
        if name in summary:
            values = summary[name] if isinstance(summary[name], list) else [summary[name]]
            rows[label] = f"{', '.join(f'{value:.10f}' for value in values)} hartree"
    rows["time"] = f"{summary['seconds']:.1f} s{', from the cache' * summary['cached']}"
    rows["node"] = f"{summary['node']} ({summary['uuid']})"
    if summary["files"]:
        rows["wrote"] = ", ".join(summary["files"])
    node = _as_typed(summary["node"], profile)
    rows["next"] = f"aiida-liberi show {node}"
    if not summary["files"]:
        suffix = "npz" if summary["result"] == "jk" else "h5"
        rows[""] = f"aiida-liberi export {node} --output {summary['result']}.{suffix}"
    _print_rows(rows)


def print_estimate(estimate: Mapping[str, Any], as_json: bool) -> None:
    """Print the figures of a dry run."""
    from aiida_liberi.machine.capacity import in_units

    if as_json:
        return print_json(estimate)
    _print_rows(
        {
            "functions": f"{estimate['functions']:,}",
            "pairs of atoms": f"{estimate['pairs']:,}",
            "quartets": f"about {estimate['blocks']:,} of atoms, and {estimate['integrals']:,} of orbitals",
            "CPU time": f"about {_duration(estimate['cpu_seconds'])} on this machine, over all workers",
            "memory": f"about {in_units(estimate['memory_bytes'])}",
            "disk": f"about {in_units(estimate['disk_bytes'])}",
        }
    )


def print_study(node: "orm.ProcessNode", as_json: bool, profile: str | None) -> None:
    """Print the table of a study, and its recommendation."""
    from aiida_liberi.report.table import MEASURES, text_table, varied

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
        facts += [
            ["recommended", ", ".join(f"{name} = {chosen['settings'][name]}" for name in varied(study))],
            ["error", f"{chosen['error']:.1e} hartree (tolerance {study['tolerance']:g})"],
            ["settings", json.dumps(chosen["settings"])],
            ["next", f"aiida-liberi run ... --settings {_as_typed(node.pk, profile)}"],
        ]
    click.echo(f"{text_table(study)}\n\n{aligned(facts)}")


def print_json(values: Mapping[str, Any]) -> None:
    """Print `values` as JSON, with the warnings that the command has given so far under `warnings`."""
    click.echo(
        json.dumps({**values, "warnings": click.get_current_context().meta.get("warnings", [])}, indent=2)
    )


def _as_typed(pk: int | None, profile: str | None) -> str:
    """The words that name this node in a later command, with `--profile` if that was given."""
    return f"{pk} --profile {shlex.quote(profile)}" if profile else str(pk)


def _print_rows(rows: Mapping[str, str]) -> None:
    click.echo(aligned(list(rows.items())))


def _duration(seconds: float) -> str:
    unit, size = next(
        ((u, s) for u, s in (("days", 86400), ("h", 3600), ("min", 60)) if seconds >= 2 * s), ("s", 1)
    )
    return f"{seconds / size:.{int(seconds < 10 * size)}f} {unit}"
