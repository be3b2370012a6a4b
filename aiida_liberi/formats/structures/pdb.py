"""Protein Data Bank files, whose records have fixed columns."""

from itertools import pairwise

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.formats.structures.structure import (
    ANGSTROM,
    Species,
    Structure,
    cell_of_parameters,
    warn_of_frames,
)
from aiida_liberi.formats.text.source import Line, Source, quoted, warn

_COORDINATES = (30, 38, 46, 54)  # the columns, from 0, at which the fields start and the last one ends
_CELL = (6, 15, 24, 33, 40, 47, 54)


def is_pdb(source: Source) -> bool:
    """Whether the suffix is that of a PDB file, or a line is an atom in its columns."""
    atom = r"(ATOM  |HETATM).{24}([ \d-]{4}\.\d{3}){3}"
    return source.basename.lower().endswith((".pdb", ".ent")) or source.has_line(atom)


def read_pdb(source: Source) -> Structure:
    """The last model of the file, with the first of each atom's alternative locations."""
    models: list[list[tuple[int, str]]] = [[]]
    crystal = None
    for place, text in enumerate(source.text.split("\n"), 1):
        record = (text := text.lstrip()).upper()
        if record.startswith(("ATOM", "HETATM")):
            models[-1].append((place, text))
        elif record.startswith(("END", "MODEL")):
            models.append([])
        elif record.startswith("CRYST1"):
            crystal = place, text
    *earlier, records = [model for model in models if model] or [[]]
    if earlier:
        warn_of_frames(source.name)
    # Column 17 marks an alternative location, and columns 22 to 27 name the chain and the residue.
    first: dict[str, str] = {}
    kept = [
        (i, text)
        for i, text in records
        if text[16:17] in ("", " ") or first.setdefault(text[21:27], text[16]) == text[16]
    ]
    if len(kept) < len(records):
        warn(f"{source.name} gives some atoms several locations; the first is used")
    positions = [_fields(source, *record, _COORDINATES, "a coordinate") for record in kept]
    symbols = [_element(source, *record) for record in kept]
    species = {symbol: Species(None, ghost=True) if symbol == "X" else Species(symbol) for symbol in symbols}
    cell = _cell(source, *crystal) if crystal else None
    return Structure(source.name, symbols, np.reshape(positions, (-1, 3)) * ANGSTROM, species, cell)


def _fields(source: Source, place: int, text: str, edges: tuple[int, ...], what: str) -> list[float]:
    """The numbers between the columns `edges` of a line."""
    if len(text) < edges[-1] or "\t" in text[: edges[-1]]:
        raise Line(source.name, place, []).error(
            f"expected {what} in each field of the columns {edges[0] + 1} to {edges[-1]}: "
            "the line is cut off, or does not keep the columns of a PDB file"
        )
    return Line(source.name, place, [text[a:b].strip() for a, b in pairwise(edges)]).reals(what=what)


def _element(source: Source, place: int, text: str) -> str:
    """The element in the columns 77 and 78, or else the one that the atom's name implies.

    A name holds its element in the columns 13 and 14, so `` CA `` is a carbon and ``CA  `` is calcium. A
    hydrogen's name of four characters starts in column 13 too.
    """
    column, name = text[76:78].strip(), text[12:16]
    if column.upper() == "X" or (not column and name.strip().upper() == "X"):
        return "X"
    letters = name.lstrip(" 0123456789")
    one_letter = letters != name or (name[0] in "Hh" and " " not in name)
    guesses = [column, *([letters[:1], letters[:2]] if one_letter else [letters[:2], letters[:1]])]
    if (
        one_letter and letters[1:2].islower() and letters[0].isupper()
    ):  # as in " Cl ", which some programs write
        guesses.insert(1, letters[:2])
    if (element := next(filter(None, map(element_of_label, guesses)), None)) is None:
        raise Line(source.name, place, []).error(
            f"the atom {quoted(name)} has no element in the columns 77 and 78"
        )
    return element


def _cell(source: Source, place: int, text: str) -> FloatArray | None:
    """The cell of the record CRYST1, or None if it is a placeholder or the atoms do not fill it."""
    values = _fields(source, place, text, _CELL, "a length or an angle")
    if set(values[:3]) <= {0, 1}:
        return None
    if (group := text[55:66].strip()).replace(" ", "").upper() not in ("", "P1", "1", "P11"):
        warn(f"{source.name}: the space group {quoted(group)} is not applied, so the cell is ignored")
        return None
    return cell_of_parameters(Line(source.name, place, []), values) * ANGSTROM
