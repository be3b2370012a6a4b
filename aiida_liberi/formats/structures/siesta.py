"""SIESTA's input files."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.structures import zmatrix
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.siesta_saved import (
    NumberedAtoms,
    read_struct,
    read_xv,
    read_zm,
    species_of_number,
)
from aiida_liberi.formats.structures.structure import (
    ANGSTROM,
    Species,
    Structure,
    cell_of_parameters,
    check_count,
    define,
    lattice,
)
from aiida_liberi.formats.text.source import Line, Source, quoted, warn
from aiida_liberi.machine.capacity import MAX_ATOMS

_LENGTHS = {"bohr": 1.0, "ang": ANGSTROM, "angstrom": ANGSTROM, "nm": 10 * ANGSTROM, "pm": ANGSTROM / 100}


def is_fdf(source: Source) -> bool:
    """Whether the file has SIESTA's blocks or labels."""
    return source.has_line(r"%block\s+(Chemical|Atomic[-_.]?Coord|Zmatrix)|%include|System[-_]?Label")


def read_fdf(source: Source) -> Structure:
    """The atoms and the cell that SIESTA starts from, and the names of each species' ``.ion`` files."""
    fdf = Fdf(source)
    atoms, saved = starting_atoms(fdf)
    if saved is not None:
        warn(f"{source.name}: the atoms and the cell are taken from {saved.name}, as the input asks")
    if fdf.word("MD.TypeOfRun", "").lower() in ("master", "forces", "explicit"):
        warn(f"{fdf['MD.TypeOfRun'].place}: SIESTA gets other positions from outside; the input's are used")
    return labelled(source.name, atoms, fdf)


def labelled(name: str, atoms: NumberedAtoms, fdf: Fdf) -> Structure:
    """The structure in which each species number has the label that the input gives it."""
    species, labels = species_of(fdf)
    for number in set(atoms.numbers) - set(labels):
        raise InputError(f"{name}: species {number} is not in ChemicalSpeciesLabel")
    return Structure(name, [labels[number] for number in atoms.numbers], atoms.positions, species, atoms.cell)


def species_of(fdf: Fdf) -> tuple[dict[str, Species], dict[int, str]]:
    """The species of the block ChemicalSpeciesLabel by their labels, and the label of each species number."""
    species: dict[str, Species] = {}
    labels: dict[int, str] = {}
    for line in fdf.block("ChemicalSpeciesLabel"):
        z, label = line.whole(1, "an atomic number", -1000, 1000), line.word(2, "a label")
        define(species, line, label, replace(species_of_number(z), files=ion_files(label)))
        if labels.setdefault(line.whole(0, "the number of a species"), label) != label:
            raise line.error(f"the species number {line.words[0]} is used a second time")
    return species, labels


def ion_files(label: str) -> tuple[str, ...]:
    """The names under which SIESTA writes the orbitals of a species."""
    return tuple(f"{label}.ion{suffix}" for suffix in ("", ".xml", ".nc"))


def starting_atoms(fdf: Fdf) -> tuple[NumberedAtoms, Path | None]:
    """The atoms that SIESTA starts from, and the saved file that they come from, if any.

    Each of these replaces the one before, if the input asks for it: the input's own blocks, ``.STRUCT_IN``,
    ``.ZM`` and ``.XV``. The last two are skipped if they are not there.
    """

    def path_of(suffix: str) -> Path:
        return Path(fdf.source.name).expanduser().parent / (fdf.word("SystemLabel", "siesta") + suffix)

    saved = None
    if fdf.flag("MD.UseStructFile", "UseStructFile"):
        with located(f"{fdf.source.name} has UseStructFile"):
            atoms = read_struct(Source.read(saved := path_of(".STRUCT_IN")))
    elif "Zmatrix" in fdf:
        if fdf.flag("MD.UseSaveZM", "UseSaveData") and os.path.isfile(path_of(".ZM")):
            saved = path_of(".ZM")
        atoms = _zmatrix_atoms(fdf, saved)
    else:
        atoms = _listed_atoms(fdf)
    if fdf.flag("MD.UseSaveXV", "UseSaveData") and os.path.isfile(path_of(".XV")):
        count, atoms = len(atoms.numbers), read_xv(Source.read(saved := path_of(".XV")))
        if len(atoms.numbers) != count:
            raise fdf.source.error(f"there are {count} atoms, but {saved.name} has {len(atoms.numbers)}")
    return atoms, saved


def _listed_atoms(fdf: Fdf) -> NumberedAtoms:
    """The atoms of AtomicCoordinatesAndAtomicSpecies, repeated over the SuperCell with the first axis fastest."""
    rows = fdf.block("AtomicCoordinatesAndAtomicSpecies")
    coordinates = np.array([line.reals(0, 3, "a coordinate") for line in rows]).reshape(-1, 3)
    numbers = _species_numbers(fdf, rows, 3)
    cell = _cell(fdf)
    positions = (coordinates + _origin(fdf)) @ _axes(fdf, cell)
    if "SuperCell" not in fdf:
        return NumberedAtoms(numbers, positions, cell)
    opening = fdf["SuperCell"]
    matrix = lattice(opening, fdf.block("SuperCell"))
    counts = np.diag(matrix)
    if cell is None:
        raise opening.error("SuperCell needs a cell: give LatticeConstant")
    if (matrix != np.diag(counts.round())).any() or counts.min() < 1:
        raise opening.error("SuperCell must be diagonal, as SIESTA requires, with whole numbers from 1 up")
    if counts.prod() * max(len(rows), 1) > MAX_ATOMS:
        raise opening.error(f"SuperCell makes more than the limit of {MAX_ATOMS:,} atoms")
    shifts = np.indices(counts[::-1].astype(int).tolist()).reshape(3, -1).T[:, ::-1] @ cell
    return NumberedAtoms(numbers * len(shifts), (shifts[:, None] + positions).reshape(-1, 3), matrix @ cell)


def _zmatrix_atoms(fdf: Fdf, saved: Path | None) -> NumberedAtoms:
    """The atoms of the block Zmatrix, with the values of the ``.ZM`` file `saved` if there is one."""
    if "SuperCell" in fdf and (lattice(fdf["SuperCell"], fdf.block("SuperCell")) != np.eye(3)).any():
        raise fdf["SuperCell"].error("SIESTA does not allow SuperCell together with Zmatrix")
    cell = _cell(fdf)
    rows, values = zmatrix.read_block(fdf, _lattice_constant(fdf), cell, _origin(fdf))
    if saved is not None:
        cell, values = read_zm(Source.read(saved), len(rows))
    numbers = _species_numbers(fdf, [row.line for row in rows], 0)
    return NumberedAtoms(numbers, zmatrix.cartesian(rows, values), cell)


def _species_numbers(fdf: Fdf, atoms: list[Line], column: int) -> list[int]:
    """The species number in one column of each atom's line. The lines must be as many as NumberOfAtoms."""
    numbers, (_, labels) = [], species_of(fdf)
    for line in atoms:
        if (number := line.whole(column, "the number of a species")) not in labels:
            raise line.error(f"species {number} is not in ChemicalSpeciesLabel")
        numbers.append(number)
    if "NumberOfAtoms" in fdf:
        check_count(fdf["NumberOfAtoms"], "NumberOfAtoms", len(atoms))
    return numbers


def _origin(fdf: Fdf) -> FloatArray:
    """The block AtomicCoordinatesOrigin. As a word (COM, COP, MIN) it moves all atoms alike, and is ignored."""
    label = "AtomicCoordinatesOrigin"
    rows = fdf.block(label) if label in fdf and fdf[label].key == "%block" else []
    return np.array(rows[0].reals(0, 3, "a coordinate")) if rows else np.zeros(3)


def _lattice_constant(fdf: Fdf) -> float:
    """LatticeConstant in bohr. The default is 1 Å."""
    if "LatticeConstant" not in fdf:
        return ANGSTROM
    line = fdf["LatticeConstant"]
    value, unit = line.real(1, "a length"), line.word(2, "a unit such as Ang or Bohr").lower()
    if unit not in _LENGTHS or value <= 0:
        raise line.error(f"LatticeConstant must be a positive length in one of {', '.join(_LENGTHS)}")
    return value * _LENGTHS[unit]


def _cell(fdf: Fdf) -> FloatArray | None:
    """The lattice vectors in bohr. LatticeConstant alone makes a cube, and without that there is no cell."""
    if "LatticeVectors" in fdf and "LatticeParameters" in fdf:
        raise fdf["LatticeParameters"].error("the cell is also given as LatticeVectors; keep one")
    if "LatticeVectors" in fdf:
        return lattice(fdf["LatticeVectors"], fdf.block("LatticeVectors")) * _lattice_constant(fdf)
    if "LatticeParameters" in fdf:
        values = [value for line in fdf.block("LatticeParameters") for value in line.reals()]
        return cell_of_parameters(fdf["LatticeParameters"], values) * _lattice_constant(fdf)
    return np.eye(3) * _lattice_constant(fdf) if "LatticeConstant" in fdf else None


def _axes(fdf: Fdf, cell: FloatArray | None) -> FloatArray:
    """The vectors, in bohr, that the coordinates multiply."""
    if "AtomicCoordinatesFormat" not in fdf:
        return np.eye(3)
    line = fdf["AtomicCoordinatesFormat"]
    name = line.word(1, "a format").lower().removeprefix("notscaledcartesian")
    if name in ("bohr", "ang"):
        return np.eye(3) * _LENGTHS[name]
    if name in ("scaledcartesian", "latticeconstant"):
        return np.eye(3) * _lattice_constant(fdf)
    if name not in ("fractional", "scaledbylatticevectors"):
        raise line.error(f"expected Bohr, Ang, ScaledCartesian or Fractional, not {quoted(line.words[1])}")
    if cell is None:
        raise line.error("fractional coordinates need LatticeVectors or LatticeParameters")
    return cell
