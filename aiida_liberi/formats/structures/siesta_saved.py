"""The geometries that SIESTA saves and restarts from: ``.XV``, ``.STRUCT_OUT``, ``.STRUCT_IN`` and ``.ZM``."""

import re
from dataclasses import dataclass, field

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.formats.structures.structure import ANGSTROM, Species, Structure, lattice
from aiida_liberi.formats.text.source import Line, Source

_BESSEL = -100  # the atomic number of SIESTA's floating Bessel functions, which belong to no element


@dataclass(frozen=True, eq=False)
class NumberedAtoms:
    """Atoms whose species are known by SIESTA's numbers. Lengths are in bohr.

    `atomic_numbers` has one entry for each atom, negative for a ghost, or none if the file lacks them.
    """

    numbers: list[int]
    positions: FloatArray
    cell: FloatArray | None
    atomic_numbers: list[int] = field(default_factory=list)


def is_saved(source: Source) -> bool:
    """Whether the suffix is that of a saved geometry. The content is only numbers, and cannot tell."""
    return re.search(r"(?i)\.(xv|struct_(in|out|next_iter))$", source.basename) is not None


def read_saved(source: Source) -> Structure:
    """The structure of an ``.XV`` or a ``.STRUCT_*`` file on its own."""
    return by_element(
        source.name, read_xv(source) if source.basename.lower().endswith(".xv") else read_struct(source)
    )


def by_element(name: str, atoms: NumberedAtoms) -> Structure:
    """The structure whose species are labelled by element: ``O``, ``ghost-O``, or ``X3`` if there is none."""
    symbols, species = [], {}
    for number, z in zip(atoms.numbers, atoms.atomic_numbers, strict=True):
        kind = species_of_number(z)
        symbols.append("ghost-" * kind.ghost + kind.element if kind.element else f"X{number}")
        species[symbols[-1]] = kind
    return Structure(name, symbols, atoms.positions, species, atoms.cell)


def species_of_number(z: int) -> Species:
    """The species of one of SIESTA's atomic numbers: negative for a ghost, above 200 for a mixed atom."""
    return Species(None if z == _BESSEL else element_of_number(abs(z)), ghost=z < 0)


def read_xv(source: Source) -> NumberedAtoms:
    """An ``.XV`` file: the cell and Cartesian positions in bohr, each followed by velocities."""
    cell, rows = _cell_and_atoms(source)
    return _atoms(rows, np.eye(3), cell)


def read_struct(source: Source) -> NumberedAtoms:
    """A ``.STRUCT_*`` file: the cell in ångström, and fractional positions."""
    cell, rows = _cell_and_atoms(source)
    return _atoms(rows, cell * ANGSTROM, cell * ANGSTROM)


def read_zm(source: Source, atoms: int) -> tuple[FloatArray, FloatArray]:
    """The cell of a ``.ZM`` file, and the three values of each row of the Z-matrix in bohr and radians."""
    lines = source.lines()
    if len(lines) < 3 + atoms:
        raise source.cut_off(f"the last of its {atoms} atoms")
    return lattice(lines[0], lines[:3]), np.array([line.reals(0, 3) for line in lines[3 : 3 + atoms]])


def _cell_and_atoms(source: Source) -> tuple[FloatArray, list[Line]]:
    """The three lattice vectors at the top, and the lines of the atoms that the fourth line counts."""
    lines = source.lines()
    if len(lines) < 4:
        raise source.cut_off("the number of atoms")
    cell, count, rows = lattice(lines[0], lines[:3]), lines[3].whole(0, "the number of atoms", 1), lines[4:]
    if len(rows) < count:
        raise source.cut_off(f"atom {len(rows) + 1} of the {count} that line {lines[3].number} announces")
    if len(rows) > count:
        raise rows[count].error("more atoms follow than the count above says")
    return cell, rows


def _atoms(rows: list[Line], axes: FloatArray, cell: FloatArray) -> NumberedAtoms:
    """The atoms of lines with a species number, an atomic number and three multiples of `axes`."""
    return NumberedAtoms(
        [row.whole(0, "the number of a species") for row in rows],
        np.array([row.reals(2, 3, "a coordinate") for row in rows]) @ axes,
        cell,
        [row.whole(1, "an atomic number", -1000, 1000) for row in rows],
    )
