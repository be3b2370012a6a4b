"""Files of Gaussian bases: tell the format from the content, and give an entry for each basis in it."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals.gaussian import formats
from aiida_liberi.formats.orbitals.gaussian.exchange import exchange, listing_of
from aiida_liberi.formats.orbitals.gaussian.formats import SHELL
from aiida_liberi.formats.orbitals.gaussian.section import Section, element_of
from aiida_liberi.formats.orbitals.listing import Entry, Listing
from aiida_liberi.formats.text.source import Source

_REAL = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?"
# Each format's name, lines that only it has, and what cuts it into sections. The first that matches is taken.
_FORMATS: tuple[tuple[str, str, Callable[[Source], Iterator[Section]]], ...] = (
    ("Turbomole", r"\$\w*bas(?:is)?\b.*\n\*$", formats.turbomole),
    ("Gaussian 94", rf"(?:-?[a-z]{{1,2}} )*-?[a-z]{{1,2}}(?: 0)?\n{SHELL} \d+ {_REAL}", formats.gaussian94),
    ("GAMESS or ORCA", rf"[a-z].*\n{SHELL} \d+\n1 {_REAL} {_REAL}", formats.gamess),
    ("CP2K", r"[a-z]{1,2}(?: .*)?\n\d+\n\d+ \d+ \d+ \d+ \d+\b", formats.cp2k),
    ("Molpro", rf"(?:.*[;{{] ?)?[spdfghik] ?, ?[a-z]{{1,2}} ?, ?{_REAL}", formats.molpro),
    ("Molcas", r"/[a-z]{1,2}\.", formats.molcas),
    ("CFOUR", r"[a-z]{1,2}:\S+\n(?:.*\n)?\d+\n\d+(?: \d+)*$", formats.cfour),
    ("Dalton", r"a \d+\n(?:\$.*\n)*(?:h )?\d+ \d+", formats.dalton),
    ("deMon2k", r"o-[a-z]+ .*\(.+\)$", formats.demon2k),
    ("CRYSTAL", rf"\d{{1,3}} \d+\n(?:[a-z]+\n(?:.*\n){{0,60}}?)?0 \d \d+ {_REAL} {_REAL}$", formats.crystal),
    ("NWChem", rf"[a-z]\S* {SHELL}\n{_REAL} {_REAL}|basis\b.*\n\S+ library ", formats.nwchem),
)
# How the formats give the number of electrons that an effective core potential stands for.
_CORES = (
    r"^(?P<element>[a-z]{1,2}) nelec (?P<core>\d+)$",
    r"^-?(?P<element>[a-z]{1,2}) 0\n(?!" + SHELL + r" )\S+ \d+ (?P<core>\d+)$",
    r"^(?P<element>[a-z]{1,2})[ :].*\n(?:\*\n)?ncore ?= ?(?P<core>\d+)",
    r"^(?P<element>[a-z]{1,2})-\S+ gen (?P<core>\d+) \d+$",
    r"^newecp (?P<element>\w+)\sn_core (?P<core>\d+)",
    r"\becp ?, ?(?P<element>[a-z]{1,2}) ?, ?(?P<core>\d+) ?,",
    r"^a (?P<element>\d+)\n(?:\$.*\n)+\d+ (?P<core>\d+)\n\d+$",
)
# What the parsers of basis-set-exchange raise on text that they do not expect.
_PARSER_ERRORS = (
    RuntimeError,
    LookupError,
    ValueError,
    TypeError,
    AssertionError,
    AttributeError,
    StopIteration,
)


def gaussian_entries(source: Source) -> list[Entry]:
    """An entry for each basis in the file. The list is empty if the file is of no Gaussian format."""
    if source.text.lstrip().startswith("{") and '"electron_shells"' in source.text:
        return _json_entries(source)
    text = "\n".join(" ".join(line.words) for line in source.lines("[#!]"))
    if _is_gamess_uk(text):
        raise source.error(
            "this looks like a basis of GAMESS-UK, which is not read: save it in NWChem's format"
        )
    for name, mark, sections_of in _FORMATS:
        if re.search(rf"(?im)^(?:{mark})", text):
            entries = [
                Entry(s.element, partial(_read, source, text, name, s), s.names, s.head.number)
                for s in sections_of(source)
                if s.element
            ]
            if not entries:
                raise source.error(f"the file looks like one of {name}, but has no basis of any element")
            return entries
    return []


def _is_gamess_uk(text: str) -> bool:
    """Its headings, such as ``S H``, are NWChem's reversed, and would pass for shells of sulfur."""
    headings = re.findall(rf"(?im)^([a-z]{{1,2}}) ([a-z]{{1,2}})\n{_REAL} {_REAL}", text.lower())
    sulfur = {second for first, second in headings if first == "s"}
    if not headings or headings[0][0] != "s" or not element_of(headings[0][1]):
        return False
    return headings[0][1] != "s" or (sulfur.isdisjoint(("p", "sp", "l")) and headings[-1][0] != "s")


def _read(source: Source, text: str, name: str, section: Section) -> Listing:
    """Parse one section. `text` is the whole file without its comments, and `name` that of its format."""
    library = exchange(f"{source.name}: a basis file of {name}")
    if not section.closed:
        raise source.cut_off(f"the end of the basis of {section.element}")
    format, lines = section.restate(section)
    try:
        (data,) = library.read_formatted_basis_str("\n".join(lines), format)["elements"].values()
        groups = [group for group in data["electron_shells"] if group["coefficients"]]
    except _PARSER_ERRORS as error:
        cause = f"the basis of {section.element} cannot be read as one of {name}: {str(error)[:200]}"
        raise section.head.error(cause) from None
    if re.search(r"(?im)^(?:basis\b.* )?cartesian\b", text):
        groups = [
            g | {"function_type": "gto_cartesian"} if max(g["angular_momentum"]) > 1 else g for g in groups
        ]
    pseudo, core = formats.valence_marks(section)
    for match in (match for pattern in _CORES for match in re.finditer(f"(?im){pattern}", text)):
        core = int(match["core"]) if element_of(match["element"]) == section.element else core
    data = {"ecp_electrons": core} | data | {"electron_shells": groups}
    return listing_of(source.name, section.element, data, pseudo)


def _json_entries(source: Source) -> list[Entry]:
    """The entries of basis-set-exchange's own JSON form."""

    def read(element: str, data: dict[str, Any]) -> Listing:
        try:
            if any(not group["function_type"].startswith("gto") for group in data.get("electron_shells", [])):
                raise source.error(f"the functions of {element} are not Gaussians")
            return listing_of(source.name, element, data)
        except InputError:
            raise
        except _PARSER_ERRORS as error:
            raise source.error(f"the shells of {element} are damaged: {error!r}") from None

    try:
        elements = [(element_of(z), data) for z, data in json.loads(source.text)["elements"].items()]
    except _PARSER_ERRORS as error:
        raise source.error(f"the JSON is cut off, or not that of basis-set-exchange: {error}") from None
    return [Entry(element, partial(read, element, data)) for element, data in elements if element]
