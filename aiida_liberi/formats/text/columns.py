"""Plain tables of numbers, as editors, scripts and spreadsheets save them."""

import re

from aiida_liberi.formats.text.source import Line, Source, number

# What a spreadsheet writes for a failed formula starts like a comment, and would hide its row.
_FAILED_FORMULA = re.compile(r'[ \t"]*(#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!))')


def numeric_rows(source: Source) -> list[Line]:
    """The lines from the first row of numbers on, split at blanks, semicolons or commas.

    What stands above is a title, a heading or a count of the rows. A line that is mostly numbers is never
    skipped as a title, unless it starts with a word.
    """
    for place, text in enumerate(source.text.split("\n"), 1):
        if failed := _FAILED_FORMULA.match(text):
            raise Line(source.name, place, []).error(f"expected a number, but found {failed[1]!r}")
    rows: list[Line] = []
    for line in source.lines(comment="[#!%]"):
        cells = _cells(line)
        if cells and (rows or _is_data(cells)):
            rows.append(Line(line.file, line.number, cells))
    if len(rows) > 2 and rows[0].words == [str(len(rows) - 1)] and len(rows[1].words) > 1:
        rows.pop(0)
    for row in rows:
        if "" in row.words:
            raise row.error(f"column {row.words.index('') + 1} is empty")
    return rows


def _cells(line: Line) -> list[str]:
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
    numeric = [number(cell.replace(",", ".")) is not None or cell.lower() in ("nan", "inf") for cell in cells]
    if cells[0].isalpha() and not numeric[0]:
        return False
    return sum(numeric) > len(cells) / 2 or (len(cells) == 2 and numeric[0] and "." in cells[0])
