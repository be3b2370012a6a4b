"""Tables for a terminal, in which a user's text stays text."""

from collections.abc import Mapping, Sequence
from typing import Any

from tabulate import tabulate

from aiida_liberi.dft.functionals import title_of


def aligned(lines: Sequence[Sequence[str]], last: str = "left") -> str:
    """Rows of text as a table with no rules. The columns are aligned left, and the last one as `last` says."""
    cells = [[printable(cell) for cell in line] for line in lines]
    sides = [*["left"] * (len(cells[0]) - 1), last] if cells else None
    return tabulate(cells, tablefmt="plain", disable_numparse=True, colalign=sides)


def as_text(value: object) -> str:
    """A setting's value for a table. A k mesh reads 4×4×2."""
    return "×".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def run_title(values: Mapping[str, Any], prefix: str = "run_") -> str:
    """A run's functional, such as ``LDA+U``, from a node's attributes. Those of earlier releases are all PBE."""
    title = title_of(values.get(f"{prefix}functional", "pbe"))
    return f"{title}+U" if values.get(f"{prefix}hubbard") else title


def printable(text: str) -> str:
    """The text with its control characters spelled out, since they could start a line or steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
