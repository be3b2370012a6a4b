"""What a run needs of a pseudopotential in the UPF format, versions 1 and 2."""

import re
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.runs.assembly import CoreTable
from aiida_liberi.formats.text.source import Line, Source

# Version 1 has one entry a line in its header, in this order.
_HEADER_LINES = ("version", "element", "pseudo_type", "core_correction", "functional", "z_valence")


@dataclass(frozen=True, eq=False)
class Upf:
    """A pseudopotential. `augmented` is true of PAW and ultrasoft ones, and `core` is None if there is none."""

    functional: str
    valence: float
    augmented: bool
    core: CoreTable | None


def read_upf(source: Source) -> Upf:
    """Read a file. Many are not well-formed XML, so the sections are found by their tags alone."""
    header = _header(source)
    core = None
    if header["core_correction"].flag(0):
        core = _numbers(source, "PP_R"), _numbers(source, "PP_NLCC")
        if len(core[0]) != len(core[1]):
            raise source.error(f"PP_NLCC has {len(core[1])} values, but PP_R has {len(core[0])}")
    functional = re.sub(r"(?i)\s*exchange.correlation.*", "", " ".join(header["functional"].words))
    augmented = header["pseudo_type"].key in ("us", "uspp", "paw")
    return Upf(functional, header["z_valence"].real(0, "the valence charge"), augmented, core)


def _header(source: Source) -> dict[str, Line]:
    """The value of each entry of PP_HEADER."""
    if tag := re.search(r"""(?i)<PP_HEADER((?:\s+\w+\s*=\s*(?:"[^"]*"|'[^']*'))+)""", source.text):
        place = source.text.count("\n", 0, tag.start()) + 1
        entries = re.findall(r"""(\w+)\s*=\s*("[^"]*"|'[^']*')""", tag[1])
        header = {key.lower(): Line(source.name, place, value[1:-1].split()) for key, value in entries}
    else:
        header = dict(zip(_HEADER_LINES, _section(source, "PP_HEADER"), strict=False))
    for key in _HEADER_LINES[2:]:
        if key not in header or not header[key].words:
            raise source.error(f"PP_HEADER has no {key}; the file may be cut off")
    return header


def _section(source: Source, tag: str) -> list[Line]:
    """The lines between ``<tag>`` and ``</tag>``."""
    opening = re.search(rf"(?i)<{tag}(\s[^<>]*)?>", source.text)
    closing = opening and re.compile(rf"(?i)</{tag}\s*>").search(source.text, opening.end())
    if not opening or not closing:
        raise source.cut_off(f"</{tag}>")
    first = source.text.count("\n", 0, opening.end()) + 1
    rows = enumerate(source.text[opening.end() : closing.start()].split("\n"), first)
    return [Line(source.name, place, row.split()) for place, row in rows if row.strip()]


def _numbers(source: Source, tag: str) -> FloatArray:
    return np.array([value for line in _section(source, tag) for value in line.reals()])
