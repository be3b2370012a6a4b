"""The tables of SIESTA's ``.ion`` and ``.ion.xml`` files, in the files' own units.

Each part is read only when it is asked for, so that a file whose projectors are unusable still gives its core.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.text import markup
from aiida_liberi.formats.text.source import Line, Source, table

Table = tuple[FloatArray, FloatArray]  # r in bohr, and the values there

_HEADER_LINES = 6  # above '# PAOs:', from the atomic number on
_HEADING = re.compile(r"[ \t]*#[ \t]*([A-Za-z][\w+ ]*):")
_MESH_ERROR = 1e-4  # of the cutoff
_LARGEST_L = 9


@dataclass(frozen=True, eq=False)
class Radial:
    """A table of f/r^l. `weight` is an orbital's population, or a projector's energy in rydberg."""

    l: int
    weight: float
    table: Table
    j: float | None = None

    def shell(self) -> Shell:
        """The function f."""
        r, values = self.table
        return Shell(self.l, r, values * r**self.l)


class IonTables(Protocol):
    """One species."""

    @property
    def name(self) -> str:
        """What messages call the file."""

    @property
    def preamble(self) -> str:
        """The text that SIESTA puts first, which the netCDF files lack."""

    def valence(self) -> float:
        """The charge of the ion, which is 0 for a ghost."""

    def orbitals(self) -> list[Radial]:
        """The basis, with the populations of the free atom."""

    def projectors(self) -> list[Radial]:
        """Those of Kleinman and Bylander."""

    def function(self, name: str) -> Table | None:
        """The table "vna" or "core", if the file has it."""


def sections_of(source: Source) -> dict[str, list[Line]]:
    """The lines under each heading such as ``# KBs:``, by its name in lower case. Those above all have the name ""."""
    sections: dict[str, list[Line]] = {"": []}
    lines = sections[""]
    for number, row in enumerate(source.text.split("\n"), 1):
        if "#" in row and (heading := _HEADING.match(row)):
            lines = sections.setdefault(heading[1].lower(), [])
        elif words := row.partition("#")[0].split():
            lines.append(Line(source.name, number, words))
    return sections


def titled_tables(lines: Sequence[Line]) -> list[tuple[Line, Table]]:
    """The tables of a section in which each follows a line of quantum numbers, with that line."""
    found = []
    start = 0
    while start < len(lines):
        own = _leading_table(lines[start], lines[start + 1 :])
        found.append((lines[start], own))
        start += 2 + len(own[0])
    return found


def _leading_table(place: Line, lines: Sequence[Line]) -> Table:
    """The table at the start of some lines: its number of points, step and cutoff, and then its rows."""
    if not lines:
        raise place.error("the file is cut off before the table that belongs here")
    points = lines[0].whole(0, "the number of points", 2)
    return _checked_table(lines[0], points, lines[0].real(2, "the cutoff"), lines[1 : 1 + points])


def _checked_table(place: Line, points: int, cutoff: float, rows: Sequence[Line]) -> Table:
    if len(rows) != points:
        raise place.error(f"the table has {len(rows)} rows, but declares {points}; the file may be cut off")
    r, values = table(rows, 2).T
    if abs(r[-1] - cutoff) > _MESH_ERROR * cutoff:
        raise rows[-1].error(f"the mesh ends at {r[-1]:g}, but the table's cutoff is {cutoff:g}")
    return r, values


def _preamble(source: Source) -> str:
    return source.text.partition("</preamble>")[0] if "</preamble>" in source.text else ""


def _l_of(line: Line) -> int:
    return line.whole(0, "l", 0, _LARGEST_L)


class TextTables:
    """The `IonTables` of an ``.ion`` file."""

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self.preamble = _preamble(source)
        self._source = source
        self._sections = sections_of(source)

    def valence(self) -> float:
        atomic_number, valence, *_ = self._header()
        return 0.0 if atomic_number.real(0) < 0 else valence.real(0, "the valence charge")

    def orbitals(self) -> list[Radial]:
        tables = self._counted("PAOs", self._header()[-2])
        return [Radial(_l_of(line), line.real(4, "the population"), own) for line, own in tables]

    def projectors(self) -> list[Radial]:
        found = []
        for line, own in self._counted("KBs", self._header()[-1]):
            if len(line.words) > 3:
                found.append(Radial(_l_of(line), line.real(3, "an energy"), own, j=line.real(1, "j")))
            else:
                found.append(Radial(_l_of(line), line.real(2, "an energy"), own))
        return found

    def function(self, name: str) -> Table | None:
        if name not in self._sections:
            return None
        if not (lines := self._sections[name]):
            raise self._source.cut_off(f"the table under '# {name.capitalize()}:'")
        return _leading_table(lines[0], lines)

    def _header(self) -> list[Line]:
        if "paos" not in self._sections:
            raise self._source.cut_off("its orbitals, at '# PAOs:'")
        if len(header := self._sections[""][-_HEADER_LINES:]) < _HEADER_LINES:
            raise self._source.error("the header above '# PAOs:' is incomplete")
        return header

    def _counted(self, heading: str, declaration: Line) -> list[tuple[Line, Table]]:
        tables = titled_tables(self._sections.get(heading.lower(), []))
        if len(tables) != (count := declaration.whole(1, "the number of tables")):
            raise declaration.error(f"the header declares {count} {heading}, but the file has {len(tables)}")
        return tables


class XmlTables:
    """The `IonTables` of an ``.ion.xml`` file."""

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self.preamble = _preamble(source)
        self._root = markup.parse(source, free_text="preamble")

    def valence(self) -> float:
        return 0.0 if self._line("z").real(0) < 0 else self._line("valence").real(0, "the valence charge")

    def orbitals(self) -> list[Radial]:
        return [self._radial(each, "population") for each in self._root.one("paos").all("orbital")]

    def projectors(self) -> list[Radial]:
        return [self._radial(each, "ref_energy") for each in self._root.one("kbs").all("projector")]

    def function(self, name: str) -> Table | None:
        return self._table(self._root.one(name)) if self._root.all(name) else None

    def _line(self, tag: str) -> Line:
        return self._root.one(tag).lines()[0]

    def _radial(self, element: markup.Element, weight: str) -> Radial:
        j = element.attribute("j").real(0) if "j" in element.attributes else None
        return Radial(
            _l_of(element.attribute("l")), element.attribute(weight).real(0), self._table(element), j
        )

    @staticmethod
    def _table(element: markup.Element) -> Table:
        function = element.one("radfunc")
        points = function.one("npts").lines()[0].whole(0, "npts", 2)
        cutoff = function.one("cutoff").lines()[0].real(0)
        return _checked_table(function.start, points, cutoff, function.one("data").lines())
