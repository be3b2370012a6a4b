"""XML, read with line numbers and without entities."""

import re
from dataclasses import dataclass, field
from xml.parsers import expat

from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import Line, Source


@dataclass
class Element:
    """An XML element. Tags and the names of attributes are in lower case.

    `start` is the line of the opening tag, with the tag as its one word. `pieces` are the parts of the element's
    own text, which begins on the line `text_line`.
    """

    start: Line
    attributes: dict[str, str]
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)
    text_line: int = 0

    def all(self, tag: str) -> list["Element"]:
        """The children with this tag."""
        return [child for child in self.children if child.start.key == tag]

    def one(self, tag: str) -> "Element":
        """The only child with this tag."""
        if len(found := self.all(tag)) != 1:
            raise self.start.error(f"<{self.start.key}> must hold one <{tag}>, but holds {len(found)}")
        return found[0]

    def attribute(self, name: str) -> Line:
        """The words of an attribute, which must be there."""
        if not (words := self.attributes.get(name, "").split()):
            raise self.start.error(f"<{self.start.key}> has no attribute {name}")
        return Line(self.start.file, self.start.number, words)

    def lines(self) -> list[Line]:
        """The lines of the element's own text, which must not be empty."""
        rows = enumerate("".join(self.pieces).split("\n"), self.text_line)
        if not (lines := [Line(self.start.file, i, words) for i, row in rows if (words := row.split())]):
            raise self.start.error(f"<{self.start.key}> is empty")
        return lines

    def numbers(self) -> list[float]:
        """The element's own text as numbers."""
        return [value for line in self.lines() for value in line.reals()]


def refuse_entities(source: Source) -> None:
    """Refuse XML that declares entities: nested ones can expand to gigabytes, and external ones read any file."""
    if match := re.search("<!ENTITY", source.text, re.IGNORECASE):
        line = source.text.count("\n", 0, match.start()) + 1
        raise InputError(f"{source.name}, line {line}: XML entities are not expanded; remove the declaration")


def parse(source: Source, free_text: str) -> Element:
    """The root element of an XML file. The tag `free_text` is skipped: programs paste logs there unescaped."""
    refuse_entities(source)
    # The text is decoded already, so a declared encoding no longer applies.
    text = _blanked(_blanked(source.text, r"<\?xml", r"\?>"), f"<{free_text}", f"</{free_text}>")
    parser = expat.ParserCreate()
    document = Element(Line(source.name, 1, ["document"]), {})
    stack = [document]

    def opened(tag: str, attributes: dict[str, str]) -> None:
        start = Line(source.name, parser.CurrentLineNumber, [tag])
        stack[-1].children.append(Element(start, {key.lower(): value for key, value in attributes.items()}))
        stack.append(stack[-1].children[-1])

    def wrote(piece: str) -> None:
        stack[-1].text_line = stack[-1].text_line or parser.CurrentLineNumber
        stack[-1].pieces.append(piece)

    parser.StartElementHandler, parser.CharacterDataHandler = opened, wrote
    parser.EndElementHandler = lambda tag: stack.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        if len(stack) > 1 and error.lineno > text.rstrip().count("\n"):
            raise source.cut_off(f"</{stack[-1].start.key}>") from None
        cause = expat.ErrorString(error.code)
        raise InputError(f"{source.name}, line {error.lineno}: the XML is damaged: {cause}") from None
    return document.children[0]


def _blanked(text: str, opening: str, closing: str) -> str:
    """`text` with the first part from the pattern `opening` to `closing` reduced to its line ends."""
    start = re.search(opening, text, re.IGNORECASE)
    end = start and re.compile(closing, re.IGNORECASE).search(text, start.end())
    if not start or not end:
        return text
    return text[: start.start()] + "\n" * text.count("\n", start.start(), end.end()) + text[end.end() :]
