"""ABACUS's ``STRU`` files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.formats.structures.abacus_input import Parameters, named_lattice
from aiida_liberi.formats.structures.structure import (
    ANGSTROM,
    Species,
    Structure,
    known_label,
    lattice,
)
from aiida_liberi.formats.text.source import Line, Source, number, quoted

_SECTIONS = (
    "atomic_species",
    "numerical_orbital",
    "lattice_constant",
    "lattice_vectors",
    "atomic_positions",
    "lattice_parameters",
    "lattice_parameter",
    "abfs_orbital",
    "numerical_descriptor",
    "paw_files",
)
ABACUS_ANGSTROM = 1 / 0.529177  # in bohr. It decides on which side of a face of the cell an atom lies.


def is_stru(source: Source) -> bool:
    """Whether the file has ATOMIC_SPECIES, and is not Quantum ESPRESSO's, which has it after its namelists."""
    return source.has_line("ATOMIC_SPECIES") and not source.has_line("&system")


def is_input(source: Source) -> bool:
    """Whether the file is ABACUS's ``INPUT``."""
    return source.has_line("INPUT_PARAMETERS")


def read_named_stru(source: Source) -> Structure:
    """The structure of the ``STRU`` file that an ``INPUT`` names."""
    parameters = Parameters(source)
    if parameters.word("calculation", "") == "md" and parameters.flag("md_restart"):
        raise parameters.lines["md_restart"].error(
            "md_restart takes the atoms from a STRU_MD file of an earlier run: name that file"
        )
    path = Path(source.name).parent / parameters.word("stru_file", "STRU")
    return read_stru(Source.read(path), parameters)


def read_stru(source: Source, parameters: Parameters | None = None) -> Structure:
    """The atoms, the cell, and each species' ``.orb`` file. By default, `parameters` are in the INPUT beside it."""
    parameters = parameters or Parameters.read(Path(source.name).expanduser().with_name("INPUT"))
    sections = _sections(source)

    def section(name: str) -> list[Line]:
        if len(sections.get(name.lower(), [])) < 2:
            raise source.cut_off(f"the section {name}")
        return sections[name.lower()]

    types, species = _species(section("ATOMIC_SPECIES")[1:], sections.get("numerical_orbital"))
    _, constant, *_ = section("LATTICE_CONSTANT")
    if (scale := constant.real(0, "the lattice constant")) <= 0:
        raise constant.error("the lattice constant must be positive")
    _, kind, *rows = section("ATOMIC_POSITIONS")
    if "lattice_vectors" in sections:
        opening, *vectors = section("LATTICE_VECTORS")
        cell = lattice(opening, vectors) * scale
    elif parameters.word("latname", "none") not in ("none", "user_defined_lattice"):
        lines = (sections.get("lattice_parameters") or sections.get("lattice_parameter", []))[1:]
        numbers = [value for line in lines for value in map(number, line.words) if value is not None]
        cell = named_lattice(parameters.lines["latname"], numbers) * scale
    else:
        raise source.error("there are no LATTICE_VECTORS, and no INPUT next to the file has a latname")
    symbols, coordinates = _atoms(source, iter(rows), types)
    positions, wrapped = _positions(kind, np.reshape(coordinates, (-1, 3)), cell, scale)
    folders = (Path(parameters.word("orbital_dir", ".")),)
    return Structure(source.name, symbols, positions, species, cell, folders=folders, wrapped=wrapped)


def type_labels(source: Source) -> list[str]:
    """Our label for each line of ATOMIC_SPECIES. The lists in ``INPUT`` have a value for each line."""
    sections = _sections(source)
    types, _ = _species(sections.get("atomic_species", [])[1:], sections.get("numerical_orbital"))
    return [label for _, label in types]


def _positions(
    kind: Line, coordinates: FloatArray, cell: FloatArray, scale: float
) -> tuple[FloatArray, FloatArray | None]:
    """The positions in bohr as they are written, and as ABACUS holds them, with fractions in [0, 1).

    `kind` is the line that names the unit. With ``_center_xy`` and the like, ABACUS first moves the origin to
    the middle of the cell along those axes.
    """
    units = {"cartesian": scale, "cartesian_au": 1.0, "cartesian_angstrom": ANGSTROM}
    name, _, centred = kind.key.partition("_center_")
    if name != "direct" and name not in units:
        raise kind.error(f"expected one of direct, {', '.join(units)}, but found {quoted(kind.words[0])}")
    positions = coordinates @ cell if name == "direct" else coordinates * units[name]
    if not 1e-9 < abs(np.linalg.det(cell)) < np.inf:
        return positions, None
    centre = cell.sum(axis=0) / 2 * [axis in centred for axis in "xyz"]
    own = coordinates * ABACUS_ANGSTROM if name == "cartesian_angstrom" else positions
    fractions = coordinates if name == "direct" else (own + centre) @ np.linalg.inv(cell)
    # ABACUS adds 10,000 before it cuts off the whole part, so that a rounding error below 0 moves no atom.
    return positions, positions + centre - (np.floor(fractions + 10_000) - 10_000) @ cell


def _sections(source: Source) -> dict[str, list[Line]]:
    """The lines of each section, its heading first, by the heading in lower case."""
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for line in source.lines(comment=r"#|(?<![^\s\d])//"):
        if line.key in sections:
            raise line.error(f"the section {line.words[0]} comes a second time")
        if line.key in _SECTIONS:
            current = sections[line.key] = []
        current.append(line)
    return sections


def _species(
    lines: list[Line], orbitals: list[Line] | None
) -> tuple[list[tuple[str, str]], dict[str, Species]]:
    """Each line of ATOMIC_SPECIES as (its label in the file, our label), and the species by our labels.

    A label may come twice, as for the two sublattices of a magnet. The lines are one species if they name the
    same files. Otherwise the later one gets its place in the list added, as in ``Fe_2``.
    """
    if orbitals is not None and len(orbitals) - 1 != len(lines):
        raise orbitals[0].error(f"there are {len(lines)} species, but {len(orbitals) - 1} orbital files")
    types: list[tuple[str, str]] = []
    species: dict[str, Species] = {}
    for i, line in enumerate(lines, 1):
        kind = Species(
            element_of_label(line.key.replace("empty", "").strip("_")),
            "empty" in line.key,
            (" ".join(orbitals[i].words),) if orbitals else (),
            pseudopotential=line.words[2] if len(line.words) > 2 else None,
        )
        label = line.words[0]
        while species.setdefault(label, kind) != kind:
            label += f"_{i}"
        types.append((line.words[0], label))
    return types, species


def _atoms(
    source: Source, rows: Iterator[Line], types: list[tuple[str, str]]
) -> tuple[list[str], list[list[float]]]:
    """The label and the coordinates of each atom. A type has its label, a moment, a count, and its atoms."""

    def following(what: str) -> Line:
        if (line := next(rows, None)) is None:
            raise source.cut_off(what)
        return line

    symbols, positions = [], []
    waiting = list(types)
    while waiting:
        written = [name for name, _ in waiting]
        name = known_label(following(f"the atoms of {written[0]}"), 0, dict.fromkeys(written))
        _, label = waiting.pop(written.index(name))
        following(f"the magnetic moment of {name}").real(0, "a magnetic moment")
        count = following(f"the number of {name} atoms").whole(0, "the number of atoms")
        for i in range(count):
            positions.append(following(f"atom {i + 1} of the {count} of {name}").reals(0, 3, "a coordinate"))
            symbols.append(label)
    if extra := next(rows, None):
        raise extra.error("there are more lines than the counts of atoms allow for")
    return symbols, positions
