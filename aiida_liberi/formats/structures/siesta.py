"""SIESTA's input files."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.structure import (
    ANGSTROM,
    Species,
    Structure,
    check_count,
    define,
    lattice,
)
from aiida_liberi.formats.text.source import Source, quoted

_LENGTHS = {"bohr": 1.0, "ang": ANGSTROM, "angstrom": ANGSTROM, "nm": 10 * ANGSTROM, "pm": ANGSTROM / 100}


def is_fdf(source: Source) -> bool:
    """Whether the file has SIESTA's blocks or labels."""
    return source.has_line(r"%block\s+(Chemical|Atomic[-_.]?Coord)|%include|System[-_]?Label")


def read_fdf(source: Source) -> Structure:
    """The atoms, the cell if there is one, and the names of each species' ``.ion`` files."""
    fdf = Fdf(source)
    for label in ("Zmatrix", "SuperCell"):
        if label in fdf:
            raise fdf[label].error(
                f"{label} is not read: list every atom in AtomicCoordinatesAndAtomicSpecies"
            )
    species: dict[str, Species] = {}
    labels: dict[int, str] = {}
    for line in fdf.block("ChemicalSpeciesLabel"):
        z, label = line.whole(1, "an atomic number", -1000, 1000), line.word(2, "a label")
        files = tuple(f"{label}.ion{suffix}" for suffix in ("", ".xml", ".nc"))
        define(species, line, label, Species(element_of_number(abs(z)), z < 0, files))
        if labels.setdefault(line.whole(0, "the number of a species"), label) != label:
            raise line.error(f"the species number {line.words[0]} is used a second time")
    atoms, symbols = fdf.block("AtomicCoordinatesAndAtomicSpecies"), []
    positions = np.array([line.reals(0, 3, "a coordinate") for line in atoms]).reshape(-1, 3)
    for line in atoms:
        if (number := line.whole(3, "the number of a species")) not in labels:
            raise line.error(f"species {number} is not in ChemicalSpeciesLabel")
        symbols.append(labels[number])
    if "NumberOfAtoms" in fdf:
        check_count(fdf["NumberOfAtoms"], "NumberOfAtoms", len(atoms))
    cell = _cell(fdf)
    return Structure(source.name, symbols, positions @ _axes(fdf, cell), species, cell)


def _lattice_constant(fdf: Fdf) -> float:
    if "LatticeConstant" not in fdf:
        return ANGSTROM
    line = fdf["LatticeConstant"]
    value, unit = line.real(1, "a length"), line.word(2, "a unit such as Ang or Bohr").lower()
    if unit not in _LENGTHS or value <= 0:
        raise line.error(f"LatticeConstant must be a positive length in one of {', '.join(_LENGTHS)}")
    return value * _LENGTHS[unit]


def _cell(fdf: Fdf) -> FloatArray | None:
    if "LatticeVectors" in fdf and "LatticeParameters" in fdf:
        raise fdf["LatticeParameters"].error("the cell is also given as LatticeVectors; keep one")
    if "LatticeVectors" in fdf:
        return lattice(fdf["LatticeVectors"], fdf.block("LatticeVectors")) * _lattice_constant(fdf)
    if "LatticeParameters" in fdf:
        from ase.geometry import cellpar_to_cell

        values = [value for line in fdf.block("LatticeParameters") for value in line.reals()]
        cosines = np.cos(np.radians(values[3:]))
        if len(values) != 6 or min(values) <= 0 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-8:
            raise fdf["LatticeParameters"].error("expected the three lengths and three angles of a cell")
        return np.asarray(cellpar_to_cell(values)) * _lattice_constant(fdf)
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
