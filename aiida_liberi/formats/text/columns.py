"""Plain tables of numbers, as editors, scripts and spreadsheets save them."""

import re
from itertools import takewhile

from aiida_liberi.formats.text.source import Line, Source, number, quoted, warn

# What a spreadsheet writes for a failed formula starts like a comment, and would hide its row.
_FAILED_FORMULA = re.compile(r'[ \t"]*(#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!))')


def numeric_rows(source: Source) -> list[Line]:
    """The lines from the first row of numbers on, split at blanks, semicolons or commas.

    Lines above it are skipped as a title, a heading or a count of the rows. A line that may be a damaged first
    row is never skipped in silence.
    """
    for place, text in enumerate(source.text.split("\n"), 1):
        if failed := _FAILED_FORMULA.match(text):
            raise Line(source.name, place, []).error(f"expected a number, but found {failed[1]!r}")
    rows: list[Line] = []
    heading = None
    for line in source.lines(comment="[#!%]"):
        cells = _cells(line)
        if cells and (rows or _is_data(cells)):
            rows.append(Line(line.file, line.number, cells))
        elif cells:
            heading = Line(line.file, line.number, cells)
    if len(rows) > 2 and rows[0].words == [str(len(rows) - 1)] and len(rows[1].words) > 1:
        rows.pop(0)
    elif heading and rows:
        _check_heading(heading, len(rows[0].words))
    for row in rows:
        if "" in row.words:
            raise row.error(f"column {row.words.index('') + 1} is empty")
    return rows


def _check_heading(heading: Line, width: int) -> None:
    """Make sure that the line above a table of `width` columns is not its first row with a stray word."""
    numbers = [*takewhile(lambda cell: number(cell.replace(",", ".")) is not None, reversed(heading.words))]
    stray = heading.words[: len(heading.words) - len(numbers)]
    # One number short of a row: a word may have taken the first one's place, or be stuck to it.
    short = len(stray) == 1 and 0 < len(numbers) == width - 1 and not all(cell.isdigit() for cell in numbers)
    if len(numbers) == width or (short and re.search(r"\d\.\d+(?:[eE][-+]?\d+)?\W*$", stray[0])):
        raise heading.error(
            f"expected a number, but found {quoted(stray[0])} before a row of numbers: remove it, "
            "or start the line with # if it is a title"
        )
    if short and len(numbers) > 1:
        warn(f"{heading.place}: the line is taken as a heading, but only {quoted(stray[0])} is not a number")


def _cells(line: Line) -> list[str]:
    """The fields of a line, without quotes and without the empty ones at its end."""
    text = " ".join(line.words).replace('"', "")
    if ";" in text:
        # Where semicolons part the columns, a comma can only be the decimal mark.
        cells = text.replace(",", ".").split(";")
    elif "," in text and not re.search(r"[^,\s] [^,\s]", text):
        cells = text.split(",")
    else:
        return text.split()
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """Whether a line starts the table: it is mostly numbers, and does not begin with a plain word."""
    numeric = [number(cell.replace(",", ".")) is not None or cell.lower() in ("nan", "inf") for cell in cells]
    if cells[0].isalpha() and not numeric[0]:
        return False
    return sum(numeric) > len(cells) / 2 or (len(cells) == 2 and numeric[0] and "." in cells[0])
