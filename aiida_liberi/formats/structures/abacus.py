"""ABACUS's ``STRU`` files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.formats.structures.structure import (
    ANGSTROM,
    Species,
    Structure,
    define,
    known_label,
    lattice,
)
from aiida_liberi.formats.text.source import Line, Source, quoted

_SECTIONS = (
    "atomic_species",
    "numerical_orbital",
    "lattice_constant",
    "lattice_vectors",
    "atomic_positions",
    "lattice_parameters",
    "abfs_orbital",
    "numerical_descriptor",
    "paw_files",
)


def is_stru(source: Source) -> bool:
    """Quantum ESPRESSO has ATOMIC_SPECIES too, but after its namelists."""
    return source.has_line("ATOMIC_SPECIES") and not source.has_line("&system")


def read_stru(source: Source) -> Structure:
    """The atoms, the cell, and each species' ``.orb`` file."""
    sections = _sections(source)

    def section(name: str) -> list[Line]:
        if len(sections.get(name.lower(), [])) < 2:
            raise source.cut_off(f"the section {name}")
        return sections[name.lower()]

    species = _species(section("ATOMIC_SPECIES")[1:], sections.get("numerical_orbital"))
    _, constant, *_ = section("LATTICE_CONSTANT")
    if (scale := constant.real(0, "the lattice constant")) <= 0:
        raise constant.error("the lattice constant must be positive")
    _, kind, *rows = section("ATOMIC_POSITIONS")
    if "lattice_vectors" not in sections:
        raise source.error("there are no LATTICE_VECTORS; a cell that INPUT names with latname is not read")
    opening, *vectors = section("LATTICE_VECTORS")
    cell = lattice(opening, vectors) * scale
    units = {"cartesian": scale, "cartesian_au": 1.0, "cartesian_angstrom": ANGSTROM}
    # The forms ending in _center_xy and so on shift all atoms alike, which changes no integral.
    name = kind.key.partition("_center_")[0]
    if name != "direct" and name not in units:
        raise kind.error(f"expected one of direct, {', '.join(units)}, but found {quoted(kind.words[0])}")
    symbols, positions = _atoms(source, iter(rows), species)
    axes = cell if name == "direct" else np.eye(3) * units[name]
    coordinates = np.reshape(positions, (-1, 3)) @ axes
    return Structure(source.name, symbols, coordinates, species, cell, folders=_orbital_dir(source))


def _sections(source: Source) -> dict[str, list[Line]]:
    """Each section's heading and lines."""
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for line in source.lines(comment=r"#|(?<![^\s\d])//"):
        if line.key in sections:
            raise line.error(f"the section {line.words[0]} comes a second time")
        if line.key in _SECTIONS:
            current = sections[line.key] = []
        current.append(line)
    return sections


def _species(lines: list[Line], orbitals: list[Line] | None) -> dict[str, Species]:
    if orbitals is not None and len(orbitals) - 1 != len(lines):
        raise orbitals[0].error(f"there are {len(lines)} species, but {len(orbitals) - 1} orbital files")
    species: dict[str, Species] = {}
    for i, line in enumerate(lines, 1):
        files = (" ".join(orbitals[i].words),) if orbitals else ()
        element = element_of_label(line.key.replace("empty", "").strip("_"))
        define(species, line, line.words[0], Species(element, "empty" in line.key, files))
    return species


def _atoms(
    source: Source, rows: Iterator[Line], species: dict[str, Species]
) -> tuple[list[str], list[list[float]]]:
    """Each species has its label, a magnetic moment, a count, and then its atoms."""

    def following(what: str) -> Line:
        if (line := next(rows, None)) is None:
            raise source.cut_off(what)
        return line

    symbols, positions = [], []
    waiting = dict(species)
    while waiting:
        label = known_label(following(f"the atoms of {next(iter(waiting))}"), 0, waiting)
        del waiting[label]
        following(f"the magnetic moment of {label}").real(0, "a magnetic moment")
        count = following(f"the number of {label} atoms").whole(0, "the number of atoms")
        for i in range(count):
            positions.append(following(f"atom {i + 1} of the {count} of {label}").reals(0, 3, "a coordinate"))
            symbols.append(label)
    if extra := next(rows, None):
        raise extra.error("there are more lines than the counts of atoms allow for")
    return symbols, positions


def _orbital_dir(source: Source) -> tuple[Path, ...]:
    """The directory that the file INPUT next to this one names."""
    path = Path(source.name).with_name("INPUT")
    lines = Source.read(path).lines() if path.is_file() and path.stat().st_size else []
    return tuple(Path(line.words[1]) for line in lines if line.key == "orbital_dir" and len(line.words) > 1)
