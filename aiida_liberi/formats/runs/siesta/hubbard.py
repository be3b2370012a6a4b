"""SIESTA's DFT+U: the values of U in its input, its log and its ``.ion`` files, and the projectors that it made."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from aiida_liberi.dft.ingredients import Hubbard, HubbardShell
from aiida_liberi.engine.basis import Shell
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.pseudopotentials.ion_tables import Radial, sections_of, titled_tables
from aiida_liberi.formats.runs.siesta.matrices import HARTREES_IN_EV
from aiida_liberi.formats.runs.sparse import RYDBERG
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import Line, Source, number

_LARGEST_L = 4
_SPECIES = re.compile(r"(?m)^(\S+) +Z= *-?\d+ +Mass=")
_SHELL = re.compile(r"(?m)^ *L= *(\d) +n= *\d+\s+U: *(\S+)\s+J: *(\S+)")


@dataclass(frozen=True)
class AskedShell:
    """A shell that has a Hubbard term. `u` is U - J, in hartree."""

    species: str
    l: int
    u: float


Asked = tuple[AskedShell, ...]


def asked_by_input(fdf: Fdf) -> Asked:
    """The shells of the block DFTU.Proj.

    A species has a line with its label and its number of shells. A shell has a line with n and l, one with U and J
    in eV, one with its radius, and perhaps one with a scale factor.
    """
    label = next((label for label in ("LDAU.Proj", "DFTU.Proj") if label in fdf), None)
    rows = list(reversed(fdf.block(label))) if label else []
    shells = []
    while rows:
        species = rows.pop()
        for _ in range(species.whole(1, "the number of shells", 0, 100)):
            if len(rows) < 3:
                raise species.error("each shell needs a line with n and l, one with U and J, and one with rc")
            l = _l_of(rows.pop())
            u, j = rows.pop().reals(0, 2, "U and J")
            rows.pop()
            if rows and _is_scale_factor(rows[-1]):
                rows.pop()
            shells.append(AskedShell(species.words[0].strip("'\""), l, (u - j) / HARTREES_IN_EV[-1]))
    return tuple(shells)


def _l_of(line: Line) -> int:
    """The l of ``n=3 2``, ``3 2`` or ``2``, which a soft confinement ``E 50.0 2.5`` may follow."""
    numbers = re.match(r"(?i)(?:n ?=? ?)?(?:\d+ )?(\d)(?: E\b.*)?$", " ".join(line.words))
    if numbers is None or int(numbers[1]) > _LARGEST_L:
        raise line.error("expected the n and l of a shell, as in 'n=3 2'")
    return int(numbers[1])


def _is_scale_factor(line: Line) -> bool:
    return len(line.words) == 1 and not line.key.isdigit() and number(line.key) is not None


def asked_by_specs(text: str) -> Asked:
    """The shells in the ``<basis_specs>`` of a log or an ``.ion`` file, where U and J are in rydberg."""
    shells = []
    specs = "".join(part.partition("</basis_specs>")[0] for part in text.split("<basis_specs>")[1:])
    _, *pieces = _SPECIES.split(specs)
    for species, own in dict(zip(pieces[::2], pieces[1::2], strict=True)).items():
        for l, *words in _SHELL.findall(own):
            u, j = map(number, words)
            if u is not None and j is not None:
                shells.append(AskedShell(species, int(l), (u - j) * RYDBERG))
    return tuple(shells)


def hubbard_of(asked: Asked, labels: Sequence[str], folders: Sequence[Path]) -> Hubbard:
    """The Hubbard term of the species `labels`. An `InputError` says which projectors are missing."""
    return tuple(shell for label in labels for shell in _shells_of(label, asked, folders))


def _shells_of(label: str, asked: Asked, folders: Sequence[Path]) -> Iterator[HubbardShell]:
    own = [shell for shell in asked if shell.species.lower() == label.lower()]
    if not any(shell.u for shell in own):
        return
    names = [f"{label}.dftu_proj", f"{label}.ldau_proj"]
    if (path := find_file(names, folders)) is None:
        raise InputError(
            f"its Hubbard term (DFT+U) cannot be taken out without the projectors of {label}: "
            f"{not_found(names, folders)}. Give its directory with --basis-dir; SIESTA 4.1 writes no such file, "
            "so run that again without U or with a later version"
        )
    projectors = _read_projectors(Source.read(path))
    if sorted(each.l for each in projectors) != sorted(shell.l for shell in own):
        raise InputError(f"{path} does not hold the projectors that its Hubbard term (DFT+U) has for {label}")
    for shell in own:
        projector = next(each for each in projectors if each.l == shell.l)
        projectors.remove(projector)
        if shell.u:
            yield HubbardShell(label, projector, shell.u)


def _read_projectors(source: Source) -> list[Shell]:
    lines = [line for section in sections_of(source).values() for line in section]
    radials = [Radial(line.whole(0, "l", 0, _LARGEST_L), 1.0, table) for line, table in titled_tables(lines)]
    with located(source.name):
        return [radial.shell() for radial in radials]
