"""The points of a study as rows: for the terminal, for CSV, and for the page."""

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aiida_liberi.engine.settings import Settings
from aiida_liberi.report.terminal import aligned, as_text
from aiida_liberi.stages.hybrid.options import FUNCTIONALS, HybridOptions

Study = Mapping[str, Any]

_TURNED_OFF = {"self_consistent": "--one-shot", "symmetry": "--no-symmetry"}  # options that are on by default
MEASURES = {
    "all": "the largest change over all integrals",
    "sample": "the largest change over a telling sample of blocks",
    "quartets": "the largest change over the chosen integrals",
    "energy": "the change of the exchange energy",
    "gap": "the change of the hybrid's gap",
}
_FASTER = 0.85  # one measured time beats another if it is at most this share of it,
_NOISE = 0.5  # and at least this many seconds less
_JOINT = "together"
_NUMBERS = ("change", "error", "meets", "work", "cpu_seconds", "result", "comparison")


def sweep_name(sweep: Mapping[str, Any]) -> str:
    """A sweep's setting and what it holds fixed, such as ``lmax_gl`` or ``lmax_gl, C2``."""
    fixed = (value if name == "centers" else f"{name} = {value}" for name, value in sweep["fixed"].items())
    return ", ".join([sweep["setting"], *fixed])


def varied(study: Study) -> list[str]:
    """The names of the settings that the study varies."""
    return list(
        dict.fromkeys(name for sweep in study["sweeps"] for name in (sweep["setting"], *sweep["fixed"]))
    )


def unit_of(study: Study) -> str:
    """The unit of a study's errors and of its tolerance."""
    return "eV" if study.get("measure") == "gap" else "hartree"


def essential_settings(study: Study) -> dict[str, Any]:
    """The recommended settings without those at their defaults. The studied ones and the tolerance stay."""
    settings, kept = study["recommended"]["settings"], ("tolerance", *varied(study))
    defaults = Settings().to_dict()
    if study["measure"] == "gap":
        fraction, omega = FUNCTIONALS[settings["functional"]]
        defaults = HybridOptions(fraction=fraction, omega=omega).to_dict() | {"kmesh": [1, 1, 1]}
    return {name: value for name, value in settings.items() if name in kept or value != defaults.get(name)}


def next_command(study: Study, source: str) -> str:
    """The command that uses the recommendation. `source` is what `run --settings` is given."""
    if study["measure"] != "gap":
        return f"aiida-liberi run ... {'--auxiliary ... ' * study['fitted']}--settings {source}"
    flags = [
        _TURNED_OFF.get(name) or f"--{name.replace('_', '-')} {as_text(value).replace('×', ' ')}"
        for name, value in essential_settings(study).items()
    ]
    return f"aiida-liberi hybrid ... {' '.join(flags)}"


def against_automatic(study: Study) -> str | None:
    """A sentence on whether the recommendation beats doing nothing. None if the study did not try that."""
    automatic, chosen = study.get("automatic"), study["recommended"]
    if automatic is None:
        return None
    theirs, seconds = (
        "starting options" if study["measure"] == "gap" else "automatic cut-offs",
        automatic["cpu_seconds"],
    )
    error = f"an error of {automatic['error']:.1e} {unit_of(study)}"
    if not automatic["meets"]:
        return (
            f"The {theirs} miss the tolerance, with {error}{', so the recommendation wins' * bool(chosen)}."
        )
    if chosen is None:
        return f"The {theirs} meet the tolerance, with {error}."
    ours = chosen["cpu_seconds"]
    if ours < min(_FASTER * seconds, seconds - _NOISE):
        return f"The recommendation wins: it took {ours:.1f} CPU-seconds, and the {theirs} {seconds:.1f}."
    return (
        f"The {theirs} do as well, so you can keep them: they meet the tolerance, with {error}, and took "
        f"{seconds:.1f} CPU-seconds against {ours:.1f}."
    )


def value_names(study: Study) -> list[str]:
    """A heading for each of a point's `values`: the chosen integrals, the exchange energies or the gap."""
    count = max((len(row.get("values", ())) for row in rows_of(study)), default=0)
    energies = [f"½ tr(DK) {n + 1}" for n in range(count)] if count > 1 else ["½ tr(DK)"] * count
    return ["gap"] if study.get("measure") == "gap" else study["quartets"] or energies


def rows_of(study: Study) -> Iterator[dict[str, Any]]:
    """Each point of a study, with the keys `sweep` (that sweep's name) and `best` (whether it won) added."""
    for sweep in study["sweeps"]:
        for n, point in enumerate(sweep["points"]):
            yield {**point, "sweep": sweep_name(sweep), "best": n == sweep["best"]}
    for point in study["joint"]:
        value = " ".join(as_text(point["settings"].get(name)) for name in varied(study))
        yield {**point, "sweep": _JOINT, "value": value, "best": point == study["recommended"]}
    if automatic := study.get("automatic"):
        gap = study["measure"] == "gap"
        value = " ".join(as_text(automatic["settings"].get(name, "auto")) for name in varied(study))
        yield {**automatic, "sweep": "start" if gap else "automatic", "value": value, "best": False}


def verdict_of(row: Mapping[str, Any]) -> str:
    """How a point fared: ``confirmed``, ``cheapest``, ``meets``, or nothing if it misses the tolerance."""
    if row["best"]:
        return "confirmed" if row["sweep"] == _JOINT else "cheapest"
    return "meets" if row["meets"] else ""


def number_columns(study: Study) -> tuple[tuple[str, ...], int]:
    """The keys of the numbers that a table shows for each point, and the decimals of its `values`."""
    return (("change", "error"), 4) if study["measure"] == "gap" else (("change", "error", "work"), 9)


def text_table(study: Study) -> str:
    """The points, for a terminal."""
    columns, digits = number_columns(study)
    lines = [["sweep", "value", *value_names(study), *columns, "CPU (s)", ""]]
    for row in rows_of(study):
        values = [f"{value:.{digits}f}" for value in row.get("values", ())]
        figures = [*(f"{row[name]:.1e}" for name in columns), f"{row['cpu_seconds']:.1f}"]
        lines.append([row["sweep"], str(row["value"]), *values, *figures, verdict_of(row)])
    return aligned(lines)


def write_csv(path: Path, study: Study, title: str) -> None:
    """Write a CSV file with a line for each point."""
    bases = "; ".join(study["bases"].values())
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["study", "bases", "sweep", "value", "best", *_NUMBERS, *value_names(study)])
        for row in rows_of(study):
            own = [row[name] for name in ("sweep", "value", "best", *_NUMBERS)]
            writer.writerow(map(_inert, [title, bases, *own, *row.get("values", ())]))


def _inert(cell: Any) -> Any:
    """A cell that stays text: a spreadsheet runs one that starts like a formula, unless `'` comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
