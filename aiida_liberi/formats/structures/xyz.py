"""XYZ, extended XYZ and OpenMX's ``.md`` files.

They are not left to ASE, so that an error can give its line and labels such as ``O1`` can name species.
"""

import re
import string
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.common.elements import element_of_label, element_of_number, ghost_stem
from aiida_liberi.formats.structures import atoms
from aiida_liberi.formats.structures.structure import ANGSTROM, Species, Structure, warn_of_frames
from aiida_liberi.formats.text.source import Line, Source, number, quoted, warn
from aiida_liberi.machine.capacity import check_atoms

_EXTENDED = re.compile(r"\b(lattice|properties|pbc)\s*=", re.IGNORECASE)
_USUAL_COLUMNS = re.compile(r"properties\s*=\s*\"?species:S:1:pos:R:3", re.IGNORECASE)
_OPENMX_TITLE = re.compile(r"\s*time\s*=.*\(fs\)\s*Energy\s*=", re.IGNORECASE)
_SPELLINGS = {"lattice": "Lattice=", "properties": "Properties=", "pbc": "pbc="}


def is_xyz(source: Source) -> bool:
    """Whether the suffix is that of XYZ, or the file starts with a count, a title and an atom."""
    start = r"\s*\d+[ \t]*\n.*\n\s*[A-Za-z]\S*([ \t]+[-+.\dEeDd]+){3}(\s|$)"
    return source.basename.lower().endswith((".xyz", ".extxyz")) or bool(re.match(start, source.text))


def read_xyz(source: Source) -> Structure:
    """The last structure of the file. ASE reads the cell of the extended format, and unusual orders of columns."""
    if first := re.match(r"\s*(\d{1,9})\s", source.text):  # Splitting a million lines would take seconds.
        check_atoms(int(first[1]) if int(first[1]) <= source.text.count("\n") else 0)
    *earlier, (title, rows) = _frames(source)
    if earlier:
        warn_of_frames(source.name)
    vectors = [row for row in rows if re.fullmatch("vec[123]", row.key)]
    rows = rows[: len(rows) - len(vectors)]
    title = _EXTENDED.sub(lambda match: _SPELLINGS[match[1].lower()], title)
    if "Properties=" in title and not _USUAL_COLUMNS.search(title):
        text = "\n".join([str(len(rows)), title, *(" ".join(row.words) for row in rows)])
        return atoms.read_with_ase(Source(source.name, text.encode()), "extxyz")
    from_openmx, tags = _OPENMX_TITLE.match(title) is not None, _tag_column(title)
    species = dict(labels := [_species(row, tags, from_openmx) for row in rows])
    positions = np.array([row.reals(1, 3, "a coordinate") for row in rows]).reshape(-1, 3) * ANGSTROM
    structure = Structure(source.name, [label for label, _ in labels], positions, species)
    _warn_of_doubts(source, title, rows)
    if from_openmx and (cell := re.search(r"(?i)Cell_Vectors\s*=(.*)", title)):
        # Its fields are 8 characters wide, so a long number may touch the one before.
        line = Line(source.name, rows[0].number - 1, re.sub(r"(?<=\d)-", " -", cell[1]).split())
        return replace(
            structure, cell=np.reshape(line.reals(0, 9, "a component of the cell"), (3, 3)) * ANGSTROM
        )
    if vectors or _EXTENDED.search(title):
        lines = ["1", re.sub(r"Properties=\s*\S+", "", title), "H 0 0 0"]
        lines += [" ".join([row.key.upper(), *map(str, row.reals(1, 3))]) for row in vectors]
        box = atoms.read_with_ase(Source(source.name, "\n".join([*lines, ""]).encode()), "extxyz")
        return replace(structure, cell=box.cell, pbc=box.pbc)
    return structure


def _frames(source: Source) -> Iterator[tuple[str, list[Line]]]:
    """The title of each structure in the file, and its lines of atoms and of ``VEC1`` to ``VEC3``."""
    lines, raw, start = source.lines(), source.text.split("\n"), 0
    if not lines:
        raise source.error("there are no atoms")
    while start < len(lines):
        head = lines[start]
        if _is_atom(head):
            cause = (
                "more atoms follow than the count above says"
                if start
                else "the first line must count the atoms"
            )
            raise head.error(cause)
        count = head.whole(0, "the number of atoms", 1)
        start += 1
        # The title may be blank or missing. A title of numbers looks like an atom, and shows by a line too many.
        title = raw[head.number] if head.number < len(raw) else ""
        crowded = start + count < len(lines) and _is_atom(lines[start + count])
        if start < len(lines) and (not _is_atom(lines[start]) or (crowded and lines[start].key.isdigit())):
            title, start = raw[lines[start].number - 1], start + 1
        end = start + count
        if end > len(lines):
            raise source.cut_off(
                f"atom {len(lines) - start + 1} of the {count} that line {head.number} announces"
            )
        while end < len(lines) and re.fullmatch("vec[123]", lines[end].key):
            end += 1
        yield title, lines[start:end]
        start = end


def _is_atom(line: Line) -> bool:
    """Whether a line has something like a species, and then three numbers."""
    word = line.words[0]
    named = len(word) < 3 or element_of_label(word) or ghost_stem(word)
    return bool(named) and [number(value) is not None for value in line.words[1:4]] == [True] * 3


def _tag_column(title: str) -> int | None:
    """The index of the column that the extended format's Properties call ``tags``, if there is one."""
    listed = re.search(r'Properties=\s*"?(\S*)', title)
    column = 0
    for name, count in re.findall(r"(\w+):\w:(\d{1,6})", listed[1] if listed else ""):
        if name.lower() == "tags":
            return column
        column += int(count)
    return None


def _species(row: Line, tag_column: int | None, from_openmx: bool) -> tuple[str, Species]:
    """The label and the species of an atom. A tag other than 0 is added to a label that is a bare element."""
    label, kind = _named_species(row, from_openmx)
    tag = 0 if tag_column is None else row.whole(tag_column, "a tag", -(10**9), 10**9)
    return label + (str(tag) if tag and label.isalpha() else ""), kind


def _named_species(row: Line, from_openmx: bool) -> tuple[str, Species]:
    """The species that the first word names: an element, its number, a label or a ghost (E in OpenMX)."""
    word = row.words[0]
    if re.fullmatch(r"(x|bq)\d*", row.key) or (from_openmx and row.key == "e"):
        return word.capitalize(), Species(None, ghost=True)
    stem = ghost_stem(word)
    element = (
        element_of_number(int(word)) if re.fullmatch("[0-9]{1,3}", word) else element_of_label(stem or word)
    )
    if element is None:
        raise row.error(f"expected an element, or a label such as O1 or ghost-O, but found {quoted(word)}")
    if stem:
        return f"ghost-{stem.capitalize()}", Species(element, ghost=True)
    return element + ("" if word.isdigit() else word.lstrip(string.ascii_letters)), Species(element)


def _warn_of_doubts(source: Source, title: str, rows: list[Line]) -> None:
    """Warn if the title speaks of bohr, or the file seems to be cut off within its last number."""
    if re.search(r"(?i)\bbohrs?\b|\bunits?\s*[=:]?\s*\"?a\.?u\b|\bin a\.?u\b", title):
        warn(f"{source.name}: the title speaks of bohr, but XYZ coordinates are read in ångström")
    *others, last = (len(word.partition(".")[2]) for row in rows for word in row.words[1:4])
    if source.text.endswith(rows[-1].words[3]) and len(set(others)) == 1 and last < others[0]:
        warn(f"{rows[-1].place}: the last number has fewer digits than the others; the file may be cut off")
