"""What a structure file holds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM
from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import Line, quoted

ANGSTROM = 1 / BOHR_IN_ANGSTROM
_MAX_LENGTH = 1e7


@dataclass(frozen=True)
class Species:
    """One kind of atom. `files` are the names that its orbital file may have."""

    element: str | None
    ghost: bool = False
    files: tuple[str, ...] = ()
    select: str | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms, in bohr, before they have bases. `folders` are where the file's own code looks for orbitals."""

    name: str
    symbols: list[str]
    positions: FloatArray
    species: dict[str, Species]
    cell: FloatArray | None = None
    pbc: tuple[bool, ...] = (True, True, True)
    folders: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if not self.symbols:
            raise InputError(f"{self.name}: there are no atoms")
        for what, values in (("positions", self.positions), ("cell vectors", self.cell)):
            if values is not None and not (np.abs(values) < _MAX_LENGTH).all():
                raise InputError(f"{self.name}: the {what} must be finite, and below {_MAX_LENGTH:g} bohr")
        object.__setattr__(self, "species", {label: self.species[label] for label in self.symbols})


def lattice(opening: Line, rows: list[Line]) -> FloatArray:
    """Three lattice vectors, one to a line."""
    if len(rows) != 3:
        raise opening.error(f"expected 3 lattice vectors, but there are {len(rows)}")
    return np.array([row.reals(0, 3, "a component of a lattice vector") for row in rows])


def known_label(line: Line, index: int, species: dict[str, Species]) -> str:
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
