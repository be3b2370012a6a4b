"""Plain columns: r, and then one column for each shell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from aiida_liberi.engine.basis import LETTERS
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.orbitals.listing import Listing
from aiida_liberi.formats.orbitals.shells import MAX_SHELLS, check_ascending, tabulated
from aiida_liberi.formats.text.columns import numeric_rows
from aiida_liberi.formats.text.source import Source, quoted, table

HOLDS = ("f", "rf", "f/r^l")
_UNITS = {"bohr": 1.0, "angstrom": 1 / BOHR_IN_ANGSTROM}


@dataclass(frozen=True)
class TableLayout:
    """What the user says of a table. None leaves it to a comment in the file, such as ``# holds = rf``."""

    l: int | str | Sequence[int] | None = None
    holds: str | None = None
    unit: str | None = None


def states_layout(source: Source) -> bool:
    """Whether a comment such as ``# holds = rf`` marks the file as a plain table."""
    return "holds" in _comments(source)


def is_table(source: Source) -> bool:
    """Whether the file would load as a plain table: four or more equally long rows, with r ascending."""
    try:
        rows = numeric_rows(source)
        r = table(rows, len(rows[0].words))[:, 0] if len(rows) >= 4 and len(rows[0].words) > 1 else None
    except InputError:
        return False
    return r is not None and r[0] >= 0 and bool((np.diff(r) > 0).all())


def read_table(source: Source, layout: TableLayout) -> Listing:
    """A shell for each column after the first."""
    rows = numeric_rows(source)
    comments = _comments(source)
    given = {key: comments.get(key) if value is None else value for key, value in vars(layout).items()}
    with located(source.name):
        if given["l"] is None or given["holds"] is None:
            raise InputError(
                "this is no orbital format that is known here. If it is a plain table, say the l of each "
                f"column and whether they hold {', '.join(HOLDS)}: FILE:l=0,0,1:holds=rf"
            )
        momenta = _momenta(given["l"])
        holds = _choice("holds", re.sub(r"[*·\s]", "", str(given["holds"])), HOLDS)
        scale = _UNITS[_choice("unit", str(given["unit"] or "bohr"), tuple(_UNITS))]
    if not rows:
        raise source.error("there is no row of numbers")
    if len(rows[0].words) != len(momenta) + 1:
        rows[0].reals()
        raise rows[0].error(
            f"the row has {len(rows[0].words)} numbers, but r and the given l make {len(momenta) + 1}"
        )
    r, *columns = table(rows, len(momenta) + 1).T
    check_ascending(r, rows)
    shells = []
    for i, (l, column) in enumerate(zip(momenta, columns, strict=True), 2):
        f = _radial_function(r, column, l, holds) * scale**-1.5
        shells.append(tabulated(f"{source.name}, column {i}", l, r * scale, f))
    return Listing(shells, holds=holds)


def _comments(source: Source) -> dict[str, str]:
    """The values of ``l``, ``holds`` and ``unit`` that comments give."""
    return dict(re.findall(r"(?m)^[ \t]*#[ \t]*(l|holds|unit)[ \t]*[=:]([^#\n]*)", source.text.lower()))


def _radial_function(r: FloatArray, column: FloatArray, l: int, holds: str) -> FloatArray:
    """f, from a column that holds f, r·f or f/r^l."""
    if holds != "rf":
        return column if holds == "f" else column * r**l
    f = column / r
    if len(r) > 4 and r[0] == 0 and abs(column[0]) <= 1e-8 * np.abs(column).max():
        # 0/0 at the origin: f vanishes there for l > 0, and is otherwise the limit of the next points.
        near = r[1:7]
        lagrange = [np.prod((others := np.delete(near, i)) / (others - x)) for i, x in enumerate(near)]
        f[0] = 0 if l else f[1:7] @ lagrange
    return f


def _momenta(given: object) -> list[int]:
    """The l of each column, from a form such as 1, [0, 0, 1], "0,0,1" or "ssp"."""
    if isinstance(given, str) and re.fullmatch(rf"[{LETTERS}\s,]*|\s*\d([\s,]+\d)*[\s,]*", given.lower()):
        given = [int(c) if c.isdigit() else LETTERS.index(c) for c in re.findall(r"\w", given.lower())]
    values: list[Any] = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not 0 < len(values) <= MAX_SHELLS or not all(isinstance(l, Integral) for l in values):
        raise InputError(
            f"l must list each column's angular momentum, as 0,0,1 or ssp, not {quoted(str(given))}"
        )
    return [int(l) for l in values]


def _choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value.strip().lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {quoted(value.strip())}")
    return value.strip().lower()
