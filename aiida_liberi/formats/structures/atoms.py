"""Structures from `ase.Atoms`, and from the file formats that are left to ASE."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aiida_liberi.formats.structures.structure import ANGSTROM, Species, Structure, warn_of_frames
from aiida_liberi.formats.text.markup import refuse_entities
from aiida_liberi.formats.text.source import Source, warn

if TYPE_CHECKING:
    from ase import Atoms


def from_atoms(atoms: "Atoms", name: str = "the structure", tagged: bool = False) -> Structure:
    """The structure of an `ase.Atoms`, whose dummy atom X is a ghost. With `tagged`, tags make species."""
    elements = atoms.get_chemical_symbols()
    symbols = tagged_labels(atoms) if tagged else elements
    species = {
        symbol: Species(None, ghost=True) if element == "X" else Species(element)
        for symbol, element in zip(symbols, elements, strict=True)
    }
    cell = np.array(atoms.cell) * ANGSTROM if np.array(atoms.cell).any() else None
    return Structure(name, symbols, atoms.positions * ANGSTROM, species, cell, tuple(atoms.pbc.tolist()))


def tagged_labels(atoms: "Atoms") -> list[str]:
    """Each atom's element and then its tag unless that is 0, such as ``H2``: AiiDA names its kinds so."""
    pairs = zip(atoms.get_chemical_symbols(), atoms.get_tags(), strict=True)
    return [f"{element}{tag or ''}" for element, tag in pairs]


def read_with_ase(source: Source, format: str | None = None) -> Structure:
    """The last structure of any file that ASE reads. ASE is given a copy that is unzipped and decoded."""
    refuse_entities(source)
    frames = _frames(source, format)
    if not frames:
        raise source.error("ASE finds no structure in the file")
    if len(frames) > 1:
        warn_of_frames(source.name)
    if any(
        len(site) > 1 or min(site.values()) < 0.99 for site in frames[-1].info.get("occupancy", {}).values()
    ):
        warn(f"{source.name} has partly occupied sites; each is filled with its main element")
    return from_atoms(frames[-1], source.name, tagged=format == "extxyz")


def _frames(source: Source, format: str | None) -> list["Atoms"]:
    """All the structures that ASE finds in a file. With `format` None, ASE tells the format."""
    import ase.io
    from ase.io.formats import UnknownFileTypeError, filetype

    causes = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / source.basename
        for content in _spellings(source):
            copy.write_bytes(content)
            try:
                found = format or filetype(str(copy))
                if format is None and found == "extxyz":
                    # ASE takes any leading number for a count, and reads that many lines past the end.
                    raise UnknownFileTypeError
                return list(ase.io.read(copy, ":", found, parallel=False, do_not_split_by_at_sign=True))
            except UnknownFileTypeError:
                raise source.error(
                    "this is no structure file that is known here: expected OpenMX .dat, SIESTA .fdf, "
                    "ABACUS STRU, or a format of ASE with its usual suffix"
                ) from None
            except Exception as error:  # ASE's readers raise whatever their parsing runs into.
                causes.append(f"{type(error).__name__}: {error}".replace(str(copy), source.name))
    cause = " ".join(causes[0].split())[:200]
    raise source.error(f"ASE cannot read the file, which may be cut off or damaged ({cause})")


def _spellings(source: Source) -> Iterator[bytes]:
    """The contents to try in turn: the file itself, then without Fortran's exponents, blank lines and odd case."""
    if source.is_binary:
        yield source.data
        return
    text = source.text.rstrip("\n") + "\n"
    plain = re.sub(r"(?<=[\d.])[Dd](?=[+-]?\d)", "E", text)
    compact = re.sub(r"\n\s*\n", "\n", plain)
    symbols = re.sub(r"(?m)^[ \t]*(?:[A-Za-z]{1,2}\b[ \t]*)+$", lambda line: line[0].title(), compact)
    for spelling in dict.fromkeys((text, plain, compact, symbols, symbols.lstrip("\n"))):
        yield spelling.encode()
