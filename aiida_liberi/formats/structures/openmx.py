"""OpenMX's input files."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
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
from aiida_liberi.formats.text.source import Line, Source, quoted, warn

_UNITS = {"ang": ANGSTROM, "au": 1.0}


def is_dat(source: Source) -> bool:
    """Whether the file has OpenMX's keywords, even if it is cut off before its atoms."""
    return source.has_line(
        r"<Atoms\.SpeciesAndCoordinates|<Definition\.of\.Atomic|Species\.Number|System\.Name"
    )


def read_dat(source: Source) -> Structure:
    """The atoms, the cell if there is one, and each species' ``.pao`` file and selection."""
    return structure_of(Keywords(source))


def structure_of(keys: Keywords) -> Structure:
    """What `read_dat` gives, for a file that has been split into its keys."""
    source = keys.source
    species: dict[str, Species] = {}
    optimised = keys.word("orbitalOpt.Method", "off").lower() != "off"
    for line in keys.block("Definition.of.Atomic.Species"):
        define(species, line, line.words[0], _species(line, optimised))
    transport = keys.word("scf.EigenvalueSolver", "").lower() == "negf"
    regions = ("LeftLeadAtoms", "Atoms", "RightLeadAtoms") if transport else ("Atoms",)
    atoms = [line for region in regions for line in _atom_lines(keys, region)]
    symbols = [known_label(line, 1, species) for line in atoms]
    coordinates = np.array([line.reals(2, 3, "a coordinate") for line in atoms]).reshape(-1, 3)
    cell = wrapped = None
    if transport:
        warn(
            f"{source.name} is a transport input: it is taken as a molecule of the left lead, the centre and "
            "the right lead, since its cell is only in the leads' .hks files"
        )
    elif "<Atoms.UnitVectors" in keys or "Atoms.UnitVectors>" in keys:
        rows = keys.block("Atoms.UnitVectors")
        cell = lattice(keys["<Atoms.UnitVectors"], rows) * _UNITS[_unit(keys, "Atoms.UnitVectors.Unit")]
    unit = _unit(keys, "Atoms.SpeciesAndCoordinates.Unit", "frac")
    if unit != "frac":
        positions = coordinates * _UNITS[unit]
    elif cell is not None:
        positions = coordinates @ cell
        wrapped = None if keys.flag("geoopt.restart") else _into_cell(coordinates) @ cell
    else:
        raise keys["Atoms.SpeciesAndCoordinates.Unit"].error("FRAC needs the block <Atoms.UnitVectors")
    folder = Path(keys.word("DATA.PATH", "../DFT_DATA19")) / "PAO"
    return Structure(source.name, symbols, positions, species, cell, folders=(folder,), wrapped=wrapped)


def _atom_lines(keys: Keywords, region: str) -> list[Line]:
    """The atoms of a lead, or with the region ``Atoms`` the ordinary ones."""
    atoms = keys.block(f"{region}.SpeciesAndCoordinates")
    if (count := f"{region}.Number") in keys:
        check_count(keys[count], count, len(atoms))
    return atoms


def _into_cell(fractions: FloatArray) -> FloatArray:
    """Fractions as OpenMX moves them into [0, 1], with both ends: 1 stays, 2 becomes 0, and -1 becomes 1."""
    inside = (fractions >= 0) & (fractions <= 1)
    return np.where(inside, fractions, fractions - np.trunc(fractions) + (fractions < 0))


def _species(line: Line, optimised: bool) -> Species:
    """The species of a line such as ``C  C5.0-s2p2d1  C_PBE19``. The pseudopotential E marks a ghost.

    `optimised` says that OpenMX varies the orbitals during the run, so that the ``.pao`` file does not hold them.
    """
    stem, dash, select = line.word(1, "a basis such as C5.0-s2p2d1").rpartition("-")
    # s2>2 contracts two functions to two, which leaves them as they are.
    select = re.sub(r"(?<=\D)(\d+)>\1(?!\d)", r"\1", select)
    if not dash or not select:
        raise line.error(f"expected a basis such as C5.0-s2p2d1, but found {quoted(line.words[1])}")
    potential = line.words[2] if len(line.words) > 2 else ""
    element = element_of_label(potential) or element_of_label(stem) or element_of_label(line.words[0])
    kind = Species(
        element, potential.upper() == "E", pseudopotential=f"{potential}.vps" if potential else None
    )
    if ">" in select or optimised:
        cause = quoted(select) if ">" in select else "orbitalOpt.Method"
        reason = f"{line.place}: {cause} contracts orbitals during the run; name the .pao that it wrote"
        return replace(kind, no_files_reason=reason)
    return replace(kind, files=(f"{stem}.pao",), select=select)


def _unit(keys: Keywords, key: str, *others: str) -> str:
    """The unit that a key names, in lower case: ``ang`` (the default), ``au`` or one of `others`."""
    unit = keys.word(key, "ang").lower()
    if unit not in (*_UNITS, *others):
        raise keys[key].error(f"{key} must be one of {', '.join((*_UNITS, *others))}, not {quoted(unit)}")
    return unit
