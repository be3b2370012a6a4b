"""SIESTA's block Zmatrix: atoms given by bond lengths and angles, by Cartesian coordinates, or by both."""

import math
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.structure import ANGSTROM
from aiida_liberi.formats.text.source import Line, number, quoted

# SIESTA looks for these anywhere in a line, in this order, so that `molecule_cartesian` is a molecule.
_HEADINGS = ("molecule", "cart", "scale", "frac", "constant", "variable", "constraint")
_LENGTHS = {"bohr": 1.0, "ang": ANGSTROM, "angstrom": ANGSTROM}
_ANGLES = {"rad": 1.0, "radians": 1.0, "deg": math.pi / 180, "degrees": math.pi / 180}


@dataclass(frozen=True)
class Row:
    """One atom of the block.

    Attributes
    ----------
    heading
        The line that opens its section, in lower case.
    column
        The index of the word that holds the first of its three values.
    references
        The earlier atoms, counted from 0 over the whole block, to which it has its bond, its angle and its
        torsion. The second atom of a molecule has one and the third has two. With none, its values are
        coordinates.
    """

    line: Line
    heading: str
    column: int
    references: tuple[int, ...]


def read_block(
    fdf: Fdf, lattice_constant: float, cell: FloatArray | None, origin: FloatArray
) -> tuple[list[Row], FloatArray]:
    """The atoms of the block, and their values as (atoms, 3) in bohr and radians."""
    length, angle = _unit(fdf, "ZM.UnitsLength", _LENGTHS), _unit(fdf, "ZM.UnitsAngle", _ANGLES)
    rows, symbols = _rows_and_symbols(fdf.block("Zmatrix"))
    values = np.zeros((len(rows), 3))
    for atom, row in enumerate(rows):
        given = np.array([_value(row.line, row.column + i, symbols) for i in range(3)])
        if row.references:
            values[atom] = given * [length, angle, angle]
        elif "scale" in row.heading:
            values[atom] = given * lattice_constant
        elif "frac" not in row.heading:
            values[atom] = given * length + origin
        elif cell is not None:
            values[atom] = given @ cell
        else:
            raise row.line.error("fractional coordinates need LatticeVectors or LatticeParameters")
    return rows, values


def cartesian(rows: list[Row], values: FloatArray) -> FloatArray:
    """The positions of the atoms, from their values in bohr and radians.

    The second atom of a molecule has spherical coordinates around the first. The torsion of the third is
    measured from the vertical plane through those two.
    """
    positions = values.copy()
    for atom, row in enumerate(rows):
        if not row.references:
            continue
        bond, angle, torsion = values[atom]
        start, *others = positions[list(row.references)]
        if not others:
            positions[atom] = start + bond * _direction(angle, torsion)
            continue
        axis = (start - others[0]) / np.linalg.norm(start - others[0])
        side = others[1] - others[0] if len(others) > 1 else _upward(axis, row.references, values)
        normal = np.cross(axis, side)
        if (sine := np.linalg.norm(normal)) > 1e-10:
            normal /= sine
        elif not abs(np.sin(angle)) < 1e-6:
            raise row.line.error("the reference atoms lie on one line, so the torsion has no meaning")
        frame = np.array([np.cross(normal, axis), normal, -axis])
        positions[atom] = start + bond * _direction(angle, torsion) @ frame
    return positions


def _direction(polar: float, azimuth: float) -> FloatArray:
    return np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])


def _upward(axis: FloatArray, references: tuple[int, ...], values: FloatArray) -> FloatArray:
    """The unit vector at a right angle to a molecule's first bond that points most nearly along z.

    For a bond along z the azimuth that the second atom was given decides.
    """
    second = max(references)
    given = values[second, 2] - (0 if references[0] == second else math.pi)
    azimuth = math.atan2(axis[1], axis[0]) if np.abs(axis[:2]).max() > 1e-8 else given
    return _direction(np.arccos(axis[2].clip(-1, 1)) - math.pi / 2, azimuth)


def _rows_and_symbols(lines: list[Line]) -> tuple[list[Row], dict[str, float]]:
    """The atoms, and the value of each constant, variable and constrained symbol."""
    rows: list[Row] = []
    symbols: dict[str, float] = {}
    section, heading, first = "", "", 0
    for line in lines:
        text = " ".join(line.words).lower()
        if found := next((name for name in _HEADINGS if name in text), None):
            section, heading, first = found, text, len(rows)
        elif not section:
            raise line.error("expected a heading such as molecule, cartesian, scaled or fractional")
        elif section == "molecule":
            rank = len(rows) - first
            references = [
                first + line.whole(1 + i, "a reference atom", 1, rank) - 1 for i in range(min(rank, 3))
            ]
            if len(set(references)) < len(references):
                raise line.error("the reference atoms must differ")
            rows.append(Row(line, heading, 4, tuple(references)))
        elif section in ("cart", "scale", "frac"):
            rows.append(Row(line, heading, 1, ()))
        elif line.key in symbols:
            raise line.error(f"the symbol {quoted(line.words[0])} is defined a second time")
        elif section == "constraint":
            symbols[line.key] = line.real(2) * _value(line, 1, symbols) + line.real(3)
        else:
            symbols[line.key] = line.real(1)
    return rows, symbols


def _value(line: Line, index: int, symbols: dict[str, float]) -> float:
    """The number at `index`, or the value of the symbol there."""
    word = line.word(index, "a number or a symbol")
    if (value := symbols.get(word.lower(), number(word))) is None:
        raise line.error(f"{quoted(word)} is neither a number nor a symbol that has a value")
    return value


def _unit(fdf: Fdf, label: str, units: dict[str, float]) -> float:
    """The size of the unit that a label names. The first of `units` is the default."""
    if (name := fdf.word(label, next(iter(units))).lower()) not in units:
        raise fdf[label].error(f"{label} must be one of {', '.join(units)}, not {quoted(name)}")
    return units[name]
