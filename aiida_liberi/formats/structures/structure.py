"""What a structure file holds."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM
from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import Line, quoted, warn
from aiida_liberi.machine.capacity import check_atoms

ANGSTROM = 1 / BOHR_IN_ANGSTROM  # in bohr
_MAX_LENGTH = 1e7


@dataclass(frozen=True)
class Species:
    """One kind of atom, as a structure file describes it.

    Attributes
    ----------
    ghost
        Whether it has orbitals but no nucleus.
    files, select
        The names that its orbital file may have, and the shells to take from it, such as ``s2p2d1``.
    pseudopotential
        The name of its pseudopotential file.
    no_files_reason
        Why `files` is empty although the structure file names orbitals.
    """

    element: str | None
    ghost: bool = False
    files: tuple[str, ...] = ()
    select: str | None = None
    pseudopotential: str | None = None
    no_files_reason: str | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """The atoms of a structure file, before they have bases. Lengths are in bohr.

    Attributes
    ----------
    name
        What messages call the file.
    symbols
        The label of each atom's species. `species` keeps only the labels that some atom has.
    folders
        Where the file's own code looks for orbital files, relative to the file.
    wrapped
        The positions after the file's own code has moved the atoms into the cell, or None if it leaves them.
        The code's matrices of a crystal belong to these.
    """

    name: str
    symbols: list[str]
    positions: FloatArray
    species: dict[str, Species]
    cell: FloatArray | None = None
    pbc: tuple[bool, ...] = (True, True, True)
    folders: tuple[Path, ...] = ()
    wrapped: FloatArray | None = None

    def __post_init__(self) -> None:
        if not self.symbols:
            raise InputError(f"{self.name}: there are no atoms")
        check_atoms(len(self.symbols))
        for what, values in (
            ("positions", self.positions),
            ("cell vectors", self.cell),
            ("positions", self.wrapped),
        ):
            if values is not None and not (np.abs(values) < _MAX_LENGTH).all():
                raise InputError(f"{self.name}: the {what} must be finite, and below {_MAX_LENGTH:g} bohr")
        object.__setattr__(self, "species", {label: self.species[label] for label in self.symbols})


def lattice(opening: Line, rows: list[Line]) -> FloatArray:
    """The three lattice vectors in `rows`, one to a line. An error about their number points at `opening`."""
    if len(rows) != 3:
        raise opening.error(f"expected 3 lattice vectors, but there are {len(rows)}")
    return np.array([row.reals(0, 3, "a component of a lattice vector") for row in rows])


def cell_of_parameters(line: Line, values: list[float]) -> FloatArray:
    """The vectors of the lengths a, b, c and the angles α, β, γ in degrees: a along x, and b in the xy plane."""
    from ase.geometry import cellpar_to_cell

    cosines = np.cos(np.radians(values[3:]))
    sound = len(values) == 6 and min(values) > 0 and max(values[3:]) < 360
    if not sound or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-8:
        raise line.error("expected the three lengths and three angles of a cell")
    return np.asarray(cellpar_to_cell(values))


def warn_of_frames(name: str) -> None:
    """Say which structure of a trajectory is taken."""
    warn(f"{name} holds several structures; the last one is used")


def known_label(line: Line, index: int, species: Collection[str]) -> str:
    """The species that a word names. Letter case matters only where it tells two species apart."""
    word = line.word(index, "a species")
    matches = [word] if word in species else [label for label in species if label.lower() == word.lower()]
    if len(matches) != 1:
        raise line.error(f"the species {quoted(word)} is not one of those defined: {', '.join(species)}")
    return matches[0]


def define(species: dict[str, Species], line: Line, label: str, kind: Species) -> None:
    """Add a species, which must be new."""
    if species.setdefault(label, kind) is not kind:
        raise line.error(f"the species {quoted(label)} is defined a second time")


def check_count(declared: Line, name: str, found: int) -> None:
    """Compare a line such as ``Atoms.Number 5`` with what the file lists."""
    if (count := declared.whole(1, name)) != found:
        raise declared.error(f"{name} is {count}, but {found} are listed")
