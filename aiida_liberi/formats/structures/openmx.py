"""OpenMX's input files."""

import re
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.formats.structures.structure import (
    ANGSTROM,
    Species,
    Structure,
    check_count,
    define,
    known_label,
    lattice,
)
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import Line, Source, quoted

_UNITS = {"ang": ANGSTROM, "au": 1.0}


def is_dat(source: Source) -> bool:
    """Also true of a file that is cut off before its atoms."""
    return source.has_line(
        r"<Atoms\.SpeciesAndCoordinates|<Definition\.of\.Atomic|Species\.Number|System\.Name"
    )


def read_dat(source: Source) -> Structure:
    """The atoms, the cell if there is one, and each species' ``.pao`` file and selection."""
    keys = Keywords(source)
    species: dict[str, Species] = {}
    for line in keys.block("Definition.of.Atomic.Species"):
        define(species, line, line.words[0], _species(line))
    atoms = keys.block("Atoms.SpeciesAndCoordinates")
    symbols = [known_label(line, 1, species) for line in atoms]
    positions = np.array([line.reals(2, 3, "a coordinate") for line in atoms]).reshape(-1, 3)
    if "Atoms.Number" in keys:
        check_count(keys["Atoms.Number"], "Atoms.Number", len(atoms))
    cell = None
    if "<Atoms.UnitVectors" in keys or "Atoms.UnitVectors>" in keys:
        rows = keys.block("Atoms.UnitVectors")
        cell = lattice(keys["<Atoms.UnitVectors"], rows) * _UNITS[_unit(keys, "Atoms.UnitVectors.Unit")]
    unit = _unit(keys, "Atoms.SpeciesAndCoordinates.Unit", "frac")
    if unit != "frac":
        positions *= _UNITS[unit]
    elif cell is not None:
        positions = positions @ cell
    else:
        raise keys["Atoms.SpeciesAndCoordinates.Unit"].error("FRAC needs the block <Atoms.UnitVectors")
    data = keys["DATA.PATH"].word(1, "a directory") if "DATA.PATH" in keys else "../DFT_DATA19"
    return Structure(source.name, symbols, positions, species, cell, folders=(Path(data) / "PAO",))


def _species(line: Line) -> Species:
    """From a line such as ``C  C5.0-s2p2d1  C_PBE19``. The pseudopotential E marks an empty atom."""
    stem, dash, select = line.word(1, "a basis such as C5.0-s2p2d1").rpartition("-")
    # s2>2 contracts two functions to two, which leaves them as they are.
    select = re.sub(r"(?<=\D)(\d+)>\1(?!\d)", r"\1", select)
    if not dash or not select:
        raise line.error(f"expected a basis such as C5.0-s2p2d1, but found {quoted(line.words[1])}")
    if ">" in select:
        raise line.error(f"{quoted(select)} contracts orbitals during the run; name the .pao that it wrote")
    potential = line.words[2] if len(line.words) > 2 else ""
    element = element_of_label(potential) or element_of_label(stem) or element_of_label(line.words[0])
    return Species(element, potential.upper() == "E", (f"{stem}.pao",), select)


def _unit(keys: Keywords, key: str, *others: str) -> str:
    unit = keys[key].word(1, "a unit").lower() if key in keys else "ang"
    if unit not in (*_UNITS, *others):
        raise keys[key].error(f"{key} must be one of {', '.join((*_UNITS, *others))}, not {quoted(unit)}")
    return unit
