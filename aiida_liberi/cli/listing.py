"""The tables that ``aiida-liberi list`` prints."""

from collections.abc import Iterable, Mapping
from typing import Any

from aiida_liberi.engine.settings import Settings
from aiida_liberi.report.terminal import aligned, as_text, run_title

Row = Mapping[str, Any]


def tables(rows: Iterable[Row]) -> str:
    """The rows of a `Query` as text. Kinds of node that have different columns get a table each."""
    by_columns: dict[tuple[str, ...], list[list[str]]] = {}
    for row in rows:
        own = {"basis": _basis_line, "run": _run_line, "hybrid": _hybrid_line}.get(row["kind"], _result_line)
        line = {"PK": row["pk"], "created": row["created"][:16].replace("T", " "), **own(row)}
        by_columns.setdefault(tuple(line), []).append(list(map(str, line.values())))
    return "\n\n".join(aligned([columns, *lines]) for columns, lines in by_columns.items())


def _result_line(row: Row) -> dict[str, Any]:
    """A result's line in `list`, by column. The notes name the settings that are not at their default."""
    given = {name: value for name, value in row["settings"].items() if value != getattr(Settings, name, None)}
    notes = [f"{name}={value}" for name, value in given.items() if name not in ("tolerance", "omega")]
    notes += [name for name in ("derivatives", "partial", "periodic") if row.get(name)]
    notes += [f"orbitals={row['orbitals']}"] if "orbitals" in row else []
    return {
        "kind": row["kind"],
        "formula": row["formula"],
        "functions": row["functions"],
        "omega": f"{row['omega']:g}",
        "tolerance": f"{row['tolerance']:g}",
        "error": f"{max(row['error_estimate'], row.get('ri_error', 0)):.1e}",
        "bases": ", ".join([*row["basis_names"], *row.get("auxiliary_names", ())]),
        "notes": " ".join(filter(None, [*notes, row["label"]])),
    }


def _hybrid_line(row: Row) -> dict[str, Any]:
    notes = [f"{name}={row[name]:g}" for name in ("fraction", "omega") if row["functional"] == "custom"]
    notes += [
        "one-shot" * (not row["self_consistent"]),
        "" if row.get("symmetry", True) else "no-symmetry",
        "doped" if row["findings"]["after"].get("carriers") else "",
        "NOT CONVERGED" * (not row["converged"]),
        row["label"],
    ]
    return {
        "kind": row["kind"],
        "formula": row["formula"],
        "functional": row["functional"],
        "gap (eV)": f"{row['gap_ev']:.3f}",
        f"{run_title(row)} (eV)": f"{row['gap_before_ev']:.3f}",
        "k mesh": as_text(row["kmesh"]) if row["periodic"] else "",
        "grid": f"{row['grid_step']:g}",
        "tolerance": f"{row['tolerance']:g}",
        "run": row["name"],
        "notes": " ".join(filter(None, notes)),
    }


def _run_line(row: Row) -> dict[str, Any]:
    names = ("formula", "name", "functions", "electrons", "spins", "convention")
    return {**{name: row[name] for name in names}, "functional": run_title(row, prefix="")}


def _basis_line(row: Row) -> dict[str, Any]:
    return {name: row[name] or "" for name in ("element", "name", "shells", "functions")}
