"""Text for a terminal."""

from collections.abc import Sequence


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """Cells in columns. A control character in a cell, which could steer a terminal, is spelled out."""
    cells = [[printable(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def printable(text: str) -> str:
    """The text on one line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
