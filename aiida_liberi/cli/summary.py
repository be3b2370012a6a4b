"""What the commands print when a run or a study has ended, as text or as JSON."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.errors import CorruptFileError, LiberiError
from aiida_liberi.report.terminal import aligned, as_text

if TYPE_CHECKING:
    from aiida import orm

_FACTS = ("formula", "functions", "integrals", "blocks", "error_estimate", "tolerance", "omega", "settings")
_OPTIONAL = (
    "orbitals",
    "kmesh",
    "coulomb_energy",
    "exchange_energy",
    "auxiliary",
    "auxiliary_functions",
    "ri_error",
    "dropped",
)


def summary_of(workchain: "orm.ProcessNode", kind: str) -> dict[str, Any]:
    """The facts that `run` prints, from a finished WorkChain whose result is the output named `kind`."""
    node = workchain.outputs[kind]
    attributes = node.base.attributes.all
    return {
        "result": kind,
        **{name: attributes[name] for name in (*_FACTS, *_OPTIONAL) if name in attributes},
        "node": node.pk,
        "uuid": node.uuid,
        "workchain": workchain.pk,
        "cached": was_cached(workchain),
    }


def was_cached(workchain: "orm.ProcessNode") -> bool:
    """Whether the cache supplied every job of a WorkChain."""
    from aiida_liberi.workflows.jobs import jobs_of

    return all(job.base.caching.is_created_from_cache for job in jobs_of(workchain))


@contextmanager
def kept_on_failure(result: "orm.Node") -> Iterator[None]:
    """If writing the files of a stored result fails, add to the error that the result is not lost."""
    try:
        yield
    except CorruptFileError:
        raise
    except LiberiError as error:
        raise LiberiError(
            f"{error}. The result is safe in the node {result.pk}: export it from there"
        ) from None


def print_summary(summary: Mapping[str, Any], as_json: bool, profile: str | None) -> None:
    """Print a run's facts, and what to type next."""
    if as_json:
        return print_json(summary)
    rows = {
        "system": f"{summary['formula']}, {summary['functions']} functions",
        "integrals": f"{summary['integrals']:,} unique, in {summary['blocks']:,} blocks",
        "error estimate": f"{summary['error_estimate']:.1e} hartree (tolerance {summary['tolerance']:g})",
    }
    if "orbitals" in summary:
        rows["integrals"] = f"(pq|rs) of {summary['orbitals']} orbitals, from {summary['blocks']:,} blocks"
    if summary.get("kmesh"):
        rows["k mesh"] = as_text(summary["kmesh"])
    if "ri_error" in summary:
        rows["RI error"] = (
            f"{summary['ri_error']:.1e} hartree ({summary['dropped']} auxiliary functions dropped)"
        )
    for name, label in (("coulomb_energy", "½ tr(DJ)"), ("exchange_energy", "½ tr(DK)")):
        if name in summary:
            values = summary[name] if isinstance(summary[name], list) else [summary[name]]
            rows[label] = f"{', '.join(f'{value:.10f}' for value in values)} hartree"
    rows |= _closing_rows(summary)
    node = _as_typed(summary["node"], profile)
    rows["next"] = f"aiida-liberi show {node}"
    if not summary["files"]:
        suffix = {"jk": "npz", "orbital_integrals": "npy"}.get(summary["result"], "h5")
        rows[""] = f"aiida-liberi export {node} --output {summary['result']}.{suffix}"
    _print_rows(rows)


def print_hybrid(facts: Mapping[str, Any], as_json: bool, profile: str | None) -> None:
    """Print the gap before and after a hybrid, and how it was computed. `facts` are those of `facts_of`."""
    from aiida_liberi.report.hybrid_facts import comparison, details

    if as_json:
        return print_json(facts)
    rows = dict(details(facts)) | _closing_rows(facts)
    if not facts.get("files"):
        rows["next"] = f"aiida-liberi export {_as_typed(facts['node'], profile)} --output report.html"
    click.echo(f"{aligned(comparison(facts))}\n")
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


def print_hybrid_estimate(estimate: Mapping[str, Any], as_json: bool) -> None:
    """Print the figures of a hybrid's dry run."""
    from aiida_liberi.machine.capacity import in_units

    if as_json:
        return print_json(estimate)
    screening = f"ω = {estimate['omega']:g}/bohr" if estimate["omega"] else "unscreened"
    source = "corrected by exact integrals" if estimate["exact_integrals"] else "from the pair-local fit"
    rows = {
        "run": f"{estimate['name']}: {_counted(estimate['atoms'], 'atom')}, {estimate['functions']:,} functions",
        "functional": f"{100 * estimate['fraction']:g}% exact exchange, {screening}",
        "method": "self-consistent" if estimate["self_consistent"] else "one-shot",
        "symmetry": _counted(estimate["operations"], "operation") if estimate["symmetry"] else "off",
    }
    if estimate["periodic"]:
        rows["k mesh"] = (
            f"{as_text(estimate['kmesh'])}, {_counted(estimate['k_points'], 'irreducible point')}"
        )
    rows["grid"] = f"{estimate['grid_points']:,} points, {estimate['grid_step']:.3g} bohr apart"
    rows["tolerance"] = f"{estimate['tolerance']:g} hartree, with K {source}"
    peak = f"about {in_units(estimate['memory_bytes'])} at the peak, on {_counted(estimate['workers'], 'worker')}"
    free = in_units(estimate["free_memory_bytes"])
    verdict = f"{free} is free here" if estimate["fits"] else f"DOES NOT FIT in the {free} that is free here"
    rows["memory"] = f"{peak}: {verdict}"
    parts = sorted(estimate["memory_parts_bytes"].items(), key=lambda item: -item[1])
    click.echo(aligned([*rows.items(), *(("", f"{part}: {in_units(size)}") for part, size in parts)]))


def print_study(node: "orm.ProcessNode", as_json: bool, profile: str | None) -> None:
    """Print the table of a study, and its recommendation."""
    from aiida_liberi.report import table

    study = node.outputs.study.get_dict()
    chosen, unit = study["recommended"], table.unit_of(study)
    if as_json:
        return print_json(
            {"workchain": node.pk, "uuid": node.uuid, "settings": chosen and chosen["settings"], **study}
        )
    rows = {"measure": f"{table.MEASURES[study['measure']]}, in {unit}", "study": f"{node.pk} ({node.uuid})"}
    if study["message"]:
        rows[study["status"].replace("_", " ")] = study["message"]
    if caveat := study["reference"].get("caveat"):
        rows["reference"] = caveat
    if chosen is not None:
        picks = (f"{name} = {as_text(chosen['settings'][name])}" for name in table.varied(study))
        rows["recommended"] = ", ".join(picks)
        rows["error"] = f"{chosen['error']:.1e} {unit} (tolerance {study['tolerance']:g})"
        rows["settings"] = json.dumps(table.essential_settings(study))
        rows["next"] = table.next_command(study, _as_typed(node.pk, profile))
    click.echo(f"{table.text_table(study)}\n")
    _print_rows(rows)
    if sentence := table.against_automatic(study):
        click.echo(f"\n{sentence}")


def print_json(values: Mapping[str, Any]) -> None:
    """Print `values` as JSON, with the warnings that the command has given so far under `warnings`."""
    click.echo(json.dumps({**values, "warnings": warnings_so_far()}, indent=2))


def warnings_so_far() -> list[str]:
    """The warnings that this command has printed."""
    return click.get_current_context().meta.get("warnings", [])


def _closing_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    """The time that a command took, if it ran jobs; its result's node; and the files that it wrote."""
    rows = {}
    if "seconds" in summary:
        rows["time"] = f"{summary['seconds']:.1f} s{', from the cache' * summary['cached']}"
    rows["node"] = f"{summary['node']} ({summary['uuid']})"
    if summary.get("files"):
        rows["wrote"] = ", ".join(summary["files"])
    return rows


def _as_typed(pk: int | None, profile: str | None) -> str:
    """The words that name this node in a later command, with `--profile` if that was given."""
    return f"{pk} --profile {shlex.quote(profile)}" if profile else str(pk)


def _print_rows(rows: Mapping[str, str]) -> None:
    click.echo(aligned(list(rows.items())))


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _duration(seconds: float) -> str:
    unit, size = next(
        ((u, s) for u, s in (("days", 86400), ("h", 3600), ("min", 60)) if seconds >= 2 * s), ("s", 1)
    )
    return f"{seconds / size:.{int(seconds < 10 * size)}f} {unit}"
