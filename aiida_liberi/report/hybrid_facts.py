"""The numbers of a hybrid calculation in eV: for JSON, and as the rows that the terminal and the page show."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

from aiida_liberi.data import HybridData
from aiida_liberi.data.runs import CUSTOM, HARTREE_IN_EV
from aiida_liberi.report.terminal import as_text, run_title
from aiida_liberi.stages.hybrid.options import OPTIONS

Facts = Mapping[str, Any]

_OWN = ("name", "formula", "functions", "electrons", "spins", "periodic", "kmesh", *OPTIONS)
_ENERGIES = (
    "gap",
    "direct_gap",
    "valence",
    "conduction",
    "fermi",
    "change",
    "gap_error",
    "energy_correction",
)
_TITLES = {CUSTOM: "Hybrid", "hsesol": "HSEsol"}
_CAUSES = {"kmesh": "k mesh", "grid_step": "grid", "tolerance": "tolerance of K", "max_steps": "loop"}


def facts_of(node: HybridData) -> dict[str, Any]:
    """What is told of a result, as plain values. The keys of energies in eV end in ``_ev``."""
    attributes = node.base.attributes.all
    findings = _in_ev(attributes["findings"])
    before, after = (_in_ev({"carriers": 0.0, **findings[side]}) for side in ("before", "after"))
    same = ("energy_correction_ev", "exact_exchange", "semilocal_exchange", "converged", "missing_cores")
    return {
        "result": node.KIND,
        **{name: attributes.get(name) for name in _OWN},
        "symmetry": attributes.get("symmetry", True),  # results from before this option all used it
        "run_functional": attributes.get("run_functional", "pbe"),  # as were all runs before this attribute
        "run_hubbard": attributes.get("run_hubbard", False),
        "run_check": _stored_verdict(node),
        "gap_ev": after["gap_ev"],
        "gap_before_ev": before["gap_ev"],
        "gap_error_ev": findings["gap_error_ev"],
        "gap_errors_ev": {cause: part * HARTREE_IN_EV for cause, part in findings["gap_errors"].items()},
        "direct": after["direct"],
        "carriers": after["carriers"],
        "moment": after["moment"],
        "moment_before": before["moment"],
        **{name: findings[name] for name in same},
        "before": before,
        "after": after,
        "steps": [_in_ev(step) for step in findings["steps"]],
        "node": node.pk,
        "uuid": node.uuid,
    }


def stored_warnings(node: HybridData) -> list[str]:
    """The warnings that reading the run gave, and those of the job that made this result."""
    if (job := node.creator) is None:
        return []
    return list(
        dict.fromkeys([*job.inputs.run.base.attributes.get("warnings"), *job.outputs.report["warnings"]])
    )


def functional_name(facts: Facts) -> str:
    """The functional as a heading, such as ``HSE06``."""
    name = facts["functional"]
    return _TITLES.get(name, name.upper())


def doping(edges: Facts) -> str:
    """The carriers of a doped semiconductor, such as ``n-type, 0.02 electrons per cell``."""
    count = f"{abs(edges['carriers']):.4g}"
    kind, noun = ("n", "electron") if edges["carriers"] > 0 else ("p", "hole")
    return f"{kind}-type, {count} {noun}{'' if count == '1' else 's'} per cell"


def fermi_place(edges: Facts) -> str:
    """Where a doped semiconductor's Fermi level lies, from the edge of the band that holds the carriers."""
    edge, name = ("conduction_ev", "band bottom") if edges["carriers"] > 0 else ("valence_ev", "band top")
    height = edges["fermi_ev"] - edges[edge]
    return f"{abs(height):.3f} eV {'above' if height > 0 else 'below'} the {name}"


def has_level_error(facts: Facts) -> bool:
    """Whether the error is that of a metal's levels. The metals of earlier releases have no estimate."""
    return not facts["gap_ev"] and facts["gap_error_ev"] > 0


def gap_kind(edges: Facts, periodic: bool) -> str:
    """Whether a gap is direct and where it is, or that there is none. `edges` is `before` or `after`."""
    if not edges["gap_ev"]:
        return "metal" if periodic else "partly filled level"
    if not periodic:
        return "HOMO to LUMO"
    if edges["direct"]:
        return f"direct, at {edges['valence_at']}"
    return f"indirect, {edges['valence_at']} → {edges['conduction_at']}"


def comparison(facts: Facts) -> list[list[str]]:
    """A table with a column for the run and one for the hybrid. The first row is the heading."""
    sides = facts["before"], facts["after"]
    periodic = facts["periodic"]

    def row(label: str, text: Callable[[Facts], str], is_shown: Callable[[Facts], Any]) -> list[list[str]]:
        cells = [text(side) if is_shown(side) else "" for side in sides]
        return [[label, *cells]] if any(cells) else []

    def energy(key: str) -> Callable[[Facts], str]:
        return lambda side: f"{side[key]:.3f} eV"

    has_gap = itemgetter("gap_ev")
    is_doped = itemgetter("carriers")
    gaps = [f"{side['gap_ev']:.3f} eV" for side in sides]
    if facts["gap_ev"]:
        gaps[1] = f"{facts['gap_ev']:.3f} ± {max(facts['gap_error_ev'], 1e-3):.3f} eV"
    rows = [["", run_title(facts), functional_name(facts)], ["gap", *gaps]]
    if periodic or not all(side["gap_ev"] for side in sides):
        rows.append(["", *(gap_kind(side, periodic) for side in sides)])
    if periodic and any(side["gap_ev"] and not side["direct"] for side in sides):
        rows += row("smallest direct gap", energy("direct_gap_ev"), has_gap)
    rows += row("valence band top" if periodic else "HOMO", energy("valence_ev"), has_gap)
    rows += row("conduction band bottom" if periodic else "LUMO", energy("conduction_ev"), has_gap)
    rows += row("doping", doping, is_doped)
    rows += row("Fermi level", energy("fermi_ev"), lambda side: is_doped(side) or not has_gap(side))
    rows += row("", fermi_place, is_doped)
    if has_level_error(facts):
        rows.append(["levels from it", "", f"± {max(facts['gap_error_ev'], 1e-3):.3f} eV"])
    if facts["spins"] == 2:
        rows.append(["magnetic moment", *(f"{side['moment']:z.3f} μB" for side in sides)])
    per_cell = " per cell" * periodic
    return [*rows, ["total energy", "", f"changes by {facts['energy_correction_ev']:+z.4f} eV{per_cell}"]]


def details(facts: Facts) -> list[list[str]]:
    """What was computed, and how, as rows of a label and a text."""
    spins = ", two spins" * (facts["spins"] == 2)
    system = f"{facts['formula']}, {facts['functions']} functions, {facts['electrons']:g} electrons{spins}"
    screening = f"ω = {facts['omega']:g}/bohr" if facts["omega"] else "unscreened"
    mesh = [f"k mesh {as_text(facts['kmesh'])}"] * facts["periodic"]
    numerics = [*mesh, f"grid step {facts['grid_step']:.3g} bohr", f"tolerance {facts['tolerance']:g}"]
    if not facts["symmetry"]:
        numerics.append("no symmetry")
    rows = [
        ["run", f"{facts['name']}: {system}"],
        ["run's check", _check_outcome(facts)],
        ["functional", f"{functional_name(facts)}: {100 * facts['fraction']:g}% exact exchange, {screening}"],
        ["method", loop_outcome(facts)],
        ["numerics", ", ".join(numerics)],
    ]
    parts = sorted(facts["gap_errors_ev"].items(), key=lambda item: -item[1])
    if causes := [f"{_CAUSES.get(cause, cause)} {1000 * part:.1f} meV" for cause, part in parts if part]:
        rows.append(["gap's error" if facts["gap_ev"] else "levels' error", ", ".join(causes)])
    if facts["missing_cores"]:
        rows.append(["core density", f"unknown for {', '.join(facts['missing_cores'])}, and taken as zero"])
    return rows


def loop_outcome(facts: Facts) -> str:
    """Whether the result is one-shot or self-consistent, or how far the loop was from converging."""
    steps = facts["steps"]
    if not facts["self_consistent"]:
        return f"one-shot, on the run's own density{_dependence_on_start(facts)}"
    count = f"{len(steps)} step{'s' * (len(steps) != 1)}"
    if facts["converged"]:
        return f"self-consistent after {count}"
    return f"NOT CONVERGED after {count}: this is the last, which moved a level by {steps[-1]['change_ev']:.2g} eV"


def _dependence_on_start(facts: Facts) -> str:
    """What to add of a one-shot result, unless it is a hybrid of PBE on top of PBE itself."""
    start = run_title(facts)
    if start == "PBE" and facts["functional"] != "hsesol":
        return ""
    return f": it depends on the {start} start, which a self-consistent result does not"


def _check_outcome(facts: Facts) -> str:
    """What the check of the run's Hamiltonian found, in one line."""
    if (verdict := facts["run_check"]) is None:
        return f"its Hamiltonian was not checked, and is taken as {run_title(facts)}"
    if verdict["difference"] is None:
        found = "its Hamiltonian was not rebuilt"
    else:
        found = (
            f"its Hamiltonian, rebuilt in {run_title(facts)}, agrees to {verdict['difference']:.1e} hartree"
        )
    return "; ".join([found, *verdict["unchecked"]])


def _stored_verdict(node: HybridData) -> dict[str, Any] | None:
    """The `Verdict` of the run as plain values, or None if it has none. No matrix is read."""
    from aiida_liberi.formats.hdf5.container import get_json, has_ingredients, reading

    with node.open_hdf5() as handle, reading(handle, node.KIND) as file:
        return get_json(file["ingredients"], "metadata")["verdict"] if has_ingredients(file) else None


def _in_ev(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with each of the `_ENERGIES` turned into eV and renamed to say so."""
    return dict(
        (f"{name}_ev", value * HARTREE_IN_EV) if name in _ENERGIES else (name, value)
        for name, value in values.items()
    )
