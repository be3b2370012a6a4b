"""Files of Slater functions r^(n-1) exp(-ζ r): the tables of Koga and co-workers, and ADF's basis files."""

import re
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from ase.data import atomic_numbers

from aiida_liberi.engine.basis import LETTERS, Shell
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.errors import InputWarning, located
from aiida_liberi.formats.orbitals.listing import Entry, Listing, element_named
from aiida_liberi.formats.orbitals.shells import MAX_SHELLS
from aiida_liberi.formats.text.source import Line, Source, number, quoted

_LABEL = re.compile(rf"(\d{{1,2}})([{LETTERS}])")
_COMMENT = "[#!]|::"
# Koga's coefficients have seven decimals, and give norms of 1 to about 1e-6.
_NORM_DOUBTFUL, _NORM_WRONG = 2e-5, 1e-2


def is_adf(source: Source) -> bool:
    """Whether a line ``BASIS`` is followed by a function such as ``1S 1.45``."""
    return source.has_line(
        rf"basis[ \t]*(?:(?:{_COMMENT}).*)?(?:\n[ \t]*(?:(?:{_COMMENT}).*)?)+\d+[a-z][ \t]"
    )


def read_adf(source: Source) -> Listing:
    """A shell for each line between ``BASIS`` and ``END``, in that order. The fit functions are not read."""
    lines = source.lines(_COMMENT)
    keys = [line.key if len(line.words) == 1 else "" for line in lines]
    start = keys.index("basis") + 1
    if "end" not in keys[start:]:
        raise source.cut_off("the END of its BASIS section")
    end = keys.index("end", start)
    if "basis" in keys[end:]:
        raise lines[keys.index("basis", end)].error("a second BASIS section: keep one basis in a file")
    if end - start > MAX_SHELLS:
        raise lines[start].error(f"the basis has more than the limit of {MAX_SHELLS} shells")
    for line in lines[start:end]:
        if len(line.words) > 2:
            raise line.error(
                f"expected a function and its ζ, such as 1S 1.45, but found {len(line.words)} words"
            )
    frozen = any(line.key == "core" and any(line.reals(1)) for line in lines[end:])
    if frozen:
        message = f"{source.name} is made for a frozen core, which the core Hamiltonian must supply"
        warnings.warn(message, InputWarning, stacklevel=3)
    element = _element_in(lines[: start - 1][:1])
    stem = source.basename.split(".")[0]
    return Listing(
        [_function(line) for line in lines[start:end]],
        element or (stem if element_named(stem) == stem else None),
        pseudo=frozen,
    )


def is_koga(source: Source) -> bool:
    """Whether the file has the heading of a table of orbital energies and expansion coefficients."""
    return source.has_line(r"ORBITAL[ \t]+ENERGIES[ \t]+AND[ \t]+EXPANSION|BASIS/ORB\.[ \t]*ENERGY")


@dataclass
class _Atom:
    """The lines above one atom's table, and its blocks: for each l, a heading and then the rows."""

    header: list[Line]
    blocks: list[list[Line]] = field(default_factory=list)

    @property
    def element(self) -> str | None:
        for line in self.header:
            if match := re.fullmatch(r"charge ?= ?(\S+)", " ".join(line.words).lower()):
                return element_of_number(number(match[1]) or 0)
        return _element_in([self.title])

    @property
    def title(self) -> Line:
        """The line with the atom's name and its configuration, such as ``NEON 1S(2)2S(2)2P(6), 1S``."""
        titles = (line for line in self.header if re.search(r"(?i)[spdfk]\(\d+\)", "".join(line.words)))
        return next(titles, self.header[0])


def koga_entries(source: Source, contracted: bool) -> list[Entry]:
    """An entry for each atom's table.

    Each Slater function is a shell; or, with `contracted`, each Hartree-Fock orbital is one.
    """
    atoms: list[_Atom] = []
    header: list[Line] = []
    for line in source.lines("[#!]"):
        is_heading = line.key in list(LETTERS) and all(_LABEL.fullmatch(w.lower()) for w in line.words[1:])
        if line.key == "orbital":
            atoms, header = [*atoms, _Atom([*header, line])], []
        elif not atoms or not (
            is_heading or line.key[0].isdigit() or line.key.startswith(("basis/", "cusp"))
        ):
            header.append(line)
        elif header:
            _function(header[0])
        elif is_heading:
            atoms[-1].blocks.append([line])
        elif not atoms[-1].blocks:
            raise line.error("expected the heading of a block, such as 'S 1S 2S'")
        elif line.key[0].isdigit():
            atoms[-1].blocks[-1].append(line)
    if not atoms:
        raise source.error("the heading 'ORBITAL ENERGIES AND EXPANSION COEFFICIENTS' is missing")
    for line in header[:1]:
        if any(number(word) is not None for word in line.words[1:2]):
            _function(line)
    return [
        Entry(
            atom.element, partial(_read_koga, source, atom, contracted), (atom.title.key,), atom.title.number
        )
        for atom in atoms
    ]


def _read_koga(source: Source, atom: _Atom, contracted: bool) -> Listing:
    shells, capacity = [], 0
    for heading, *rows in atom.blocks:
        l, orbitals = LETTERS.index(heading.key), heading.words[1:]
        if not 0 < len(rows) <= MAX_SHELLS:
            raise heading.error(f"the block has {len(rows)} functions; the file may be cut off")
        functions = [_function(row) for row in rows]
        for row, function in zip(rows, functions, strict=True):
            if function.l != l or len(row.reals(2)) != len(orbitals):
                raise row.error(
                    f"expected a function of {heading.key}, its ζ and {len(orbitals)} coefficients"
                )
        coefficients = np.array([row.reals(2) for row in rows]).T
        _check_norms(heading, functions, coefficients)
        n, zeta = [int(row.key[:-1]) for row in rows], [row.real(1) for row in rows]
        shells += [Shell.slater(n, l, zeta, c) for c in coefficients] if contracted else functions
        capacity += 2 * (2 * l + 1) * len(orbitals)
    ion = re.search(r"(\d*)(\++)(\d*)", atom.title.key)
    charge = int(ion[1] or ion[3] or len(ion[2])) if ion else 0
    if capacity < max(atomic_numbers[atom.element or "H"] - charge, 1):
        raise source.cut_off(f"the last orbitals of {quoted(atom.title.words[0])}")
    return Listing(shells, atom.element)


def _check_norms(heading: Line, functions: list[Shell], coefficients: np.ndarray) -> None:
    """A block's orbitals have a norm of 1, unless a row is lost or the functions are not Slater's."""
    r, step = np.linspace(-18, 9, 541, retstep=True)
    r = np.exp(r)
    norms = (coefficients @ [function(r) for function in functions]) ** 2 @ (step * r**3)
    for orbital, norm in zip(heading.words[1:], norms, strict=True):
        cause = f"the orbital {orbital} has a norm of {norm:.6g}, not 1: a row may be cut off or mistyped"
        if not abs(norm - 1) < _NORM_WRONG:
            raise heading.error(f"{cause}, or the table may be one of Gaussians, which is not read")
        if abs(norm - 1) > _NORM_DOUBTFUL:
            warnings.warn(f"{heading.place}: {cause}", InputWarning, stacklevel=5)
            return


def _function(line: Line) -> Shell:
    """The normalised function of a line that starts like ``2P 1.45``."""
    if not (label := _LABEL.fullmatch(line.key)):
        raise line.error(f"expected a Slater function such as 2P, but found {quoted(line.words[0])}")
    zeta = line.real(1, "the exponent ζ")
    with located(line.place):
        return Shell.slater(int(label[1]), LETTERS.index(label[2]), zeta)


def _element_in(titles: list[Line]) -> str | None:
    """The element that a title such as ``Carbon (TZP)`` or ``LITHIUM+`` starts with."""
    word = re.split("[^A-Za-z]", titles[0].words[0])[0] if titles else ""
    return element_named(word)
