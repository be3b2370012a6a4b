"""One basis in a file of Gaussian bases, and the checks of its lines that all formats share."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.formats.orbitals.listing import element_named
from aiida_liberi.formats.text.source import Line, quoted


@dataclass
class Section:
    """The lines of one basis, which starts at `head`.

    `restate` turns them into the name of a format of basis-set-exchange and a text in it. `closed` is false if
    the file lacks the mark that ends the section.
    """

    head: Line
    element: str
    restate: Callable[["Section"], tuple[str, list[str]]]
    names: tuple[str, ...] = ()
    lines: list[Line] = field(default_factory=list)
    closed: bool = True


def shells_of(section: Section, heading: str, tabular: bool = True) -> Iterator[tuple[Line, list[Line]]]:
    """Each line that matches `heading`, with the rows under it. `tabular` rows are equally many numbers."""
    lines = section.lines
    starts = [i for i, line in enumerate(lines) if matches(heading, line)]
    if starts[:1] != [0]:
        found = f"but found {quoted(text_of(lines[0]))}" if lines else "after this line"
        raise (lines[0] if lines else section.head).error(f"expected the heading of a shell, {found}")
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        rows = lines[start + 1 : end]
        if tabular and not rows:
            raise lines[start].error("the shell has no exponents; the file may be cut off")
        for row in rows if tabular else ():
            if len(row.reals()) != max(len(rows[0].words), 2):
                raise row.error(
                    f"expected {max(len(rows[0].words), 2)} numbers, but the row has {len(row.words)}"
                )
        yield lines[start], rows


def check_count(heading: Line, index: int, rows: list[Line]) -> None:
    """Refuse a shell unless it has as many rows as the word at `index` of its heading says."""
    if (count := heading.whole(index, "the number of primitives")) != len(rows):
        cut = "; the file may be cut off" * (len(rows) < count)
        raise heading.error(f"the shell declares {count} primitives, but has {len(rows)}{cut}")


def letters_of(word: str, row: Line, leading: int) -> str:
    """The letters of a shell. With two coefficients after the `leading` words of a row, L stands for SP."""
    return "SP" if word.upper() == "L" and len(row.words) == leading + 2 else word.upper()


def numbers_of(row: Line, start: int = 0, count: int | None = None) -> str:
    """The numbers of a row, each with the decimal point that the parsers insist on."""
    return " ".join(f"{value:.16e}" for value in row.reals(start, count))


def text_of(line: Line) -> str:
    """The words of a line, parted by single blanks."""
    return " ".join(line.words)


def matches(pattern: str, line: Line) -> bool:
    """Whether the whole `text_of` a line matches a pattern, in any letter case."""
    return re.fullmatch(pattern, text_of(line), re.IGNORECASE) is not None


def element_of(word: str) -> str | None:
    """The element with this symbol, name or atomic number."""
    return element_of_number(int(word)) if re.fullmatch(r"[0-9]{1,3}", word) else element_named(word)
