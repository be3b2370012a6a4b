"""The points of a study as rows: for the terminal, for CSV, and for the page."""

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aiida_liberi.report.terminal import aligned

Study = Mapping[str, Any]

MEASURES = {
    "all": "the largest change over all integrals",
    "sample": "the largest change over a telling sample of blocks",
    "quartets": "the largest change over the chosen integrals",
    "energy": "the change of the exchange energy",
}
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


def value_names(study: Study) -> list[str]:
    """A heading for each of a point's `values`: the chosen integrals, or the exchange energies."""
    count = max((len(row.get("values", ())) for row in rows_of(study)), default=0)
    energies = [f"½ tr(DK) {n + 1}" for n in range(count)] if count > 1 else ["½ tr(DK)"] * count
    return study["quartets"] or energies


def rows_of(study: Study) -> Iterator[dict[str, Any]]:
    """Each point of a study, with the keys `sweep` (that sweep's name) and `best` (whether it won) added."""
    for sweep in study["sweeps"]:
        for n, point in enumerate(sweep["points"]):
            yield {**point, "sweep": sweep_name(sweep), "best": n == sweep["best"]}
    for point in study["joint"]:
        value = " ".join(str(point["settings"].get(name)) for name in varied(study))
        yield {**point, "sweep": _JOINT, "value": value, "best": point == study["recommended"]}


def verdict_of(row: Mapping[str, Any]) -> str:
    """How a point fared: ``confirmed``, ``cheapest``, ``meets``, or nothing if it misses the tolerance."""
    if row["best"]:
        return "confirmed" if row["sweep"] == _JOINT else "cheapest"
    return "meets" if row["meets"] else ""


def text_table(study: Study) -> str:
    """The points, for a terminal."""
    lines = [["sweep", "value", *value_names(study), "change", "error", "work", "CPU (s)", ""]]
    for row in rows_of(study):
        values = [f"{value:.9f}" for value in row.get("values", ())]
        figures = [*(f"{row[name]:.1e}" for name in ("change", "error", "work")), f"{row['cpu_seconds']:.1f}"]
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
