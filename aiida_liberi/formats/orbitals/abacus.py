"""ABACUS's ``.orb`` files."""

import re

import numpy as np

from aiida_liberi.engine.basis import LETTERS, MAX_AUXILIARY_L
from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.formats.orbitals.listing import Listing
from aiida_liberi.formats.orbitals.shells import MAX_SHELLS, tabulated
from aiida_liberi.formats.text.source import Line, Source


def is_orb(source: Source) -> bool:
    """Whether the file has a line of an ABACUS header. One line is enough, since the file may be cut off."""
    return source.has_line(r"SUMMARY[ \t]+END|Number[ \t]+of[ \t]+Sorbital|Energy[ \t]+Cutoff\(")


def read_orb(source: Source) -> Listing:
    """The functions that the header declares, by l and then by N. A file may hold more."""
    lines = source.lines()
    starts = [i for i, line in enumerate(lines) if line.key == "type"]
    if not starts:
        raise source.cut_off("its first table")
    header = lines[: starts[0]]

    def entry(name: str, pattern: str) -> Line:
        for line in header:
            if match := re.fullmatch(rf"{pattern} ?(\S.*)", " ".join(line.words), re.IGNORECASE):
                return Line(line.file, line.number, match[1].split())
        raise lines[starts[0]].error(f"the header above has no {name!r}")

    points, step = entry("Mesh", "mesh ").whole(0, "Mesh", 4), entry("dr", "dr ").real(0)
    tables: dict[tuple[int, int], list[Line]] = {}
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        if rows := lines[start + 1 : end]:
            key = rows[0].whole(1, "L"), rows[0].whole(2, "N")
            if tables.setdefault(key, rows) is not rows:
                raise rows[0].error(f"a second table has L = {key[0]} and N = {key[1]}")
    shells = []
    for l in range(entry("Lmax", "lmax ").whole(0, "Lmax", high=MAX_AUXILIARY_L) + 1):
        name = f"Number of {LETTERS[l].upper()}orbital"
        for n in range(entry(name, f"{name} ?-+>").whole(0, name, high=MAX_SHELLS)):
            if (l, n) not in tables:
                raise source.cut_off(f"the table with L = {l} and N = {n}, which its header declares")
            heading, *rows = tables[l, n]
            f = [value for row in rows for value in row.reals()]
            if len(f) < points and tables[l, n][-1] is lines[-1]:
                raise source.cut_off(
                    f"the last {points - len(f)} values of the table with L = {l} and N = {n}"
                )
            if len(f) != points:
                raise heading.error(f"the table has {len(f)} values, but Mesh is {points}")
            shells.append(tabulated(heading.place, l, step * np.arange(points), f))
    if not shells:
        raise source.error("the header declares no functions")
    return Listing(shells, element=element_of_label(entry("Element", "element ").key), pseudo=True, holds="f")
