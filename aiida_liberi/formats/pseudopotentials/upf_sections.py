"""The sections of a UPF file. Many files are not well-formed XML, so they are found by their tags alone."""

import re
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.text.source import Line, Source

_ATTRIBUTE = r"""(\w+)\s*=\s*("[^"]*"|'[^']*')"""
# A numbered tag is PP_BETA.1, or PP_BETA.* where Fortran had no room for the number.
_OPENING = re.compile(rf"(?i)<(PP_\w+)(?:\.[\d*]+)?((?:\s*{_ATTRIBUTE})*)(?P<end>[^<>]*>?)")


@dataclass(frozen=True, eq=False)
class Section:
    """A tag with its attributes, and the place in the text at which its content starts."""

    source: Source
    tag: str
    attributes: dict[str, Line]
    start: int
    is_empty: bool

    def attribute(self, name: str) -> Line:
        """The words of an attribute, which must be there."""
        if name not in self.attributes:
            raise self.source.error(f"{self.tag} has no {name}; the file may be cut off")
        return self.attributes[name]

    def lines(self) -> list[Line]:
        """The lines of the content that are not blank."""
        if self.is_empty:
            return []
        text = self.source.text
        closing = re.compile(rf"(?i)</{self.tag}(?:\.[\d*]+)?\s*>").search(text, self.start)
        if not closing:
            raise self.source.cut_off(f"</{self.tag}>")
        rows = enumerate(text[self.start : closing.start()].split("\n"), text.count("\n", 0, self.start) + 1)
        return [Line(self.source.name, place, words) for place, row in rows if (words := row.split())]


class Sections:
    """All the sections of a file, by their tags in upper case and without their numbers."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._found: dict[str, list[Section]] = {}
        place = 1
        last = 0
        for match in _OPENING.finditer(source.text):
            if not match["end"].endswith(">"):
                continue
            place += source.text.count("\n", last, match.start())
            last = match.start()
            attributes = {
                key.lower(): Line(source.name, place, words)
                for key, value in re.findall(_ATTRIBUTE, match[2])
                if (words := value[1:-1].split())
            }
            is_empty = match["end"].endswith("/>")
            section = Section(source, match[1].upper(), attributes, match.end(), is_empty)
            self._found.setdefault(section.tag, []).append(section)

    def all(self, tag: str) -> list[Section]:
        """The sections with a tag, of which there may be none."""
        return self._found.get(tag, [])

    def first(self, tag: str) -> Section:
        """The section with a tag, which must be there."""
        if tag not in self._found:
            raise self.source.cut_off(f"<{tag}>")
        return self._found[tag][0]

    def numbers(self, tag: str) -> FloatArray:
        """The content of a section that holds only numbers."""
        return numbers_of(self.first(tag).lines())


def numbers_of(lines: list[Line]) -> FloatArray:
    """All the numbers of some lines, however many each has."""
    words = [word for line in lines for word in line.words]
    try:
        values = np.fromiter(map(float, words), float, len(words))
        if np.isfinite(values).all() and "_" not in "".join(words):
            return values
    except ValueError:
        pass  # The slow way knows Fortran's exponents, and names the line at fault.
    return np.array([value for line in lines for value in line.reals()])
