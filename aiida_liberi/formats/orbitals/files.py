"""Tell the format of an orbital file from its content, and choose among the bases that it holds."""

import re

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals import abacus, analytic, gpaw, openmx, siesta, slater, tables
from aiida_liberi.formats.orbitals.gaussian.files import gaussian_entries
from aiida_liberi.formats.orbitals.listing import Entry, Listing
from aiida_liberi.formats.orbitals.request import Request
from aiida_liberi.formats.text.source import Source, quoted

# The XML form of a SIESTA file has the same preamble as the text form, so it is tried first.
_READERS = (
    (siesta.is_ion_nc, siesta.read_ion_nc),
    (siesta.is_ion_xml, siesta.read_ion_xml),
    (siesta.is_ion, siesta.read_ion),
    (gpaw.is_gpaw, gpaw.read_gpaw),
    (openmx.is_pao, openmx.read_pao),
    (abacus.is_orb, abacus.read_orb),
    (slater.is_adf, slater.read_adf),
    (analytic.is_toml, analytic.read_toml),
)
# Files that are often given by mistake, by how one of their lines starts.
_FOREIGN = {
    r"<UPF|<PP_(?:INFO|HEADER)|<psml|<paw_(?:setup|dataset)|Down Pseudopotential": "a pseudopotential",
    r"version https://git-lfs": "a pointer of Git LFS, not the file itself",
    r"<!doctype html|<html": "a web page, not the file itself",
    r"\[Molden Format\]|Number of atoms +I ": "a wave function: save its basis in Gaussian 94's format",
    r"(?:radial_base|cut_pot|hydro) +\d": "a species of FHI-aims, which has only recipes for its orbitals",
    r"%block +PAO\.Basis": "a recipe for SIESTA's orbitals: give the .ion file that SIESTA writes",
}


def file_entries(source: Source, request: Request) -> list[Entry]:
    """The bases in a file: one for most formats, and any number for Koga's tables and Gaussian files."""
    is_koga = slater.is_koga(source)
    if request.contracted and not is_koga:
        raise source.error("contracted is for Koga's tables of Slater functions")
    has_layout = request.layout != tables.TableLayout()
    read = next((read for recognises, read in _READERS if recognises(source)), None)
    if (read or is_koga) and has_layout:
        raise source.error("l, holds and unit are for plain tables, but this file states its own")
    # An absurd number may overflow on its way into a table, which is then refused.
    with np.errstate(all="ignore"):
        if is_koga:
            return slater.koga_entries(source, request.contracted)
        if read:
            return [_entry_of(read(source))]
        if not source.is_binary:
            if not has_layout and not tables.states_layout(source) and (found := gaussian_entries(source)):
                return found
            if has_layout or tables.states_layout(source) or tables.is_table(source):
                return [_entry_of(tables.read_table(source, request.layout))]
    foreign = next((what for start, what in _FOREIGN.items() if source.has_line(start)), None)
    raise source.error(
        "this is no orbital file that is known here: "
        + (
            f"it is {foreign}"
            if foreign
            else "expected one of OpenMX, SIESTA, ABACUS or GPAW, Slater functions of Koga or ADF, Gaussians of "
            "NWChem, Gaussian 94, CP2K, Turbomole or the like, a TOML of shells, or columns of r and values"
        )
    )


def chosen_entry(entries: list[Entry], request: Request, element: str | None) -> Entry:
    """The entry for an element. A file of one element serves whatever `element` is."""
    elements = list(dict.fromkeys(entry.element for entry in entries))
    if len(elements) > 1:
        entries = [entry for entry in entries if entry.element == request.needed(element)]
        if not entries:
            held = ", ".join(map(str, elements[:12])) + ", ..." * (len(elements) > 12)
            raise InputError(f"{request.source} has no functions for {element}, only for {held}")
    names = ", ".join(dict.fromkeys(quoted(entry.names[0]) for entry in entries if entry.names))
    whose = f" for {entries[0].element}" if entries[0].element else ""
    # NWChem's inputs call the orbitals "ao basis", beside their fitting sets.
    wanted = request.set_name or "ao basis"
    named = [entry for entry in entries if _plain(wanted) in map(_plain, entry.names)]
    if request.set_name and not named:
        raise InputError(
            f"{request.source} has no set {quoted(wanted)}{whose}" + (names and f", only {names}")
        )
    entries = named or entries
    if len({entry.names for entry in entries}) > 1 and not named:
        example = f"{request.source}:set={next(entry.names[0] for entry in entries if entry.names)}"
        raise InputError(f"{request.source} has several sets{whose}: {names}. Choose one, as in {example}")
    if len(entries) > 1 and not _all_equal([entry.read() for entry in entries]):
        lines = " and ".join(str(entry.line) for entry in entries[:2])
        other = "choose one by another of its names, or keep one" if named else "keep one"
        raise InputError(f"{request.source} has different bases{whose} on the lines {lines}: {other}")
    return entries[0]


def _entry_of(listing: Listing) -> Entry:
    return Entry(listing.element, lambda: listing)


def _all_equal(listings: list[Listing]) -> bool:
    """Whether the listings have the same shells, as when an input repeats a basis for each atom."""
    tables = [[(s.l, getattr(s, "f", np.zeros(0)).tobytes()) for s in one.shells] for one in listings]
    return all(table == tables[0] for table in tables)


def _plain(name: str) -> str:
    return re.sub(r"\s", "", name.lower())
