"""The syntax of SIESTA's ``.fdf`` files: labels, blocks and included files."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from aiida_liberi.errors import located
from aiida_liberi.formats.text.search import find_file
from aiida_liberi.formats.text.source import MAX_LINES, Line, Source

_MAX_INCLUDES = 50


class Fdf:
    """The entries of an ``.fdf`` file and of the files that it includes, by their labels.

    Labels ignore letter case and the characters ``-_.``. As in SIESTA, the first of two entries counts.
    `includes` says which of the included files are read: "all", those that are "present", or "none". If one is left
    out, the entries are not `complete`.
    """

    def __init__(self, source: Source, includes: Literal["all", "present", "none"] = "all") -> None:
        self.source = source
        self.complete = True
        self.included: set[Path] = set()
        self._wanted = includes
        self._includes = 0
        self._lines = 0
        self._entries: dict[str, tuple[Line, list[Line]]] = {}
        self._read(source)

    def _read(self, source: Source) -> None:
        lines = self._expanded(source)
        for line in lines:
            if line.key != "%block":
                self._add(line)
                continue
            name = line.word(1, "the name of a block").partition("<")[0]
            if "<" not in "".join(line.words):
                self._keep(name, line, _block(line, lines))
            elif (rows := list(self._included(line, "<"))) or self.complete:
                self._keep(name, line, rows)

    def _keep(self, label: str, line: Line, rows: list[Line]) -> None:
        self._entries.setdefault(_plain(label), (line, rows))

    def __contains__(self, label: str) -> bool:
        return _plain(label) in self._entries

    def __getitem__(self, label: str) -> Line:
        """The line of a label, or the opening line of a block."""
        if label not in self:
            raise self.source.cut_off(label)
        return self._entries[_plain(label)][0]

    def word(self, label: str, default: str) -> str:
        """The value of a label without its quotes, or `default` if the file gives none."""
        words = self[label].words[1:] if label in self else []
        return words[0].strip("'\"") if words else default

    def flag(self, *labels: str) -> bool:
        """The first of some switches that the file has, or False. A label with no value is true."""
        line = next((self[label] for label in labels if label in self), None)
        return line is not None and (len(line.words) == 1 or line.flag(1))

    def block(self, label: str) -> list[Line]:
        """The lines of a block."""
        if self[label].key != "%block":
            raise self[label].error(f"{label} must be a %block")
        return self._entries[_plain(label)][1]

    def _add(self, line: Line) -> None:
        """Store the entry of a line, or for ``Label1 Label2 < file`` those entries of the other file."""
        labels, arrow, _ = " ".join(line.words).partition("<")
        if not arrow or _plain(line.key) == "systemname":
            words = [word for word in re.split(r"[\s=:]+", " ".join(line.words)) if word] or line.words
            self._keep(words[0], Line(line.file, line.number, words), [])
            return
        other = self._included(line, "<")
        wanted = {_plain(label) for label in labels.split()}
        for entry in other:
            rows = _block(entry, other) if entry.key == "%block" else []
            if (name := _plain(entry.word(1, "a name") if entry.key == "%block" else entry.key)) in wanted:
                self._keep(name, entry, rows)

    def _expanded(self, source: Source) -> Iterator[Line]:
        """The lines of a file, with each ``%include`` replaced by the lines of the file that it names."""
        lines = source.lines(comment="[#!;]")
        self._lines += len(lines)
        for line in lines:
            yield from self._included(line, line.words[0]) if line.key == "%include" else [line]

    def _included(self, line: Line, marker: str) -> Iterator[Line]:
        """The lines of the file whose name follows `marker` in a line. It is relative to the main file."""
        self._includes += 1
        if self._includes > _MAX_INCLUDES or self._lines > MAX_LINES:
            raise line.error(
                f"more than {_MAX_INCLUDES} files or {MAX_LINES:,} lines are included, or a loop"
            )
        name = " ".join(line.words).partition(marker)[2].strip(" '\"")
        path = Path(self.source.name).parent / name
        if self._wanted == "present":
            path = find_file([name], [Path(self.source.name).parent]) or path
        if self._wanted == "none" or (self._wanted == "present" and not os.path.isfile(path)):
            self.complete = False
            return iter(())
        self.included.add(path)
        with located(line.place):
            source = Source.read(path)
        return self._expanded(source)


def _block(opening: Line, lines: Iterator[Line]) -> list[Line]:
    """Take the lines of a block from `lines`, up to its ``%endblock``."""
    rows: list[Line] = []
    for line in lines:
        if line.key == "%endblock":
            return rows
        if line.key == "%block":
            break
        rows.append(line)
    raise opening.error("the block has no %endblock; the file may be cut off")


def _plain(label: str) -> str:
    return re.sub(r"[-_.]", "", label.lower())
