"""``fdf.*.log``, in which SIESTA notes each setting as it reads it."""

from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.text.source import Line, Source

_DEFAULT = "# default value"
_BACKSPACE = "#:(Backspace"


class FdfLog(Fdf):
    """The settings that a run read from its input. Those that it left at their defaults are not among them.

    A block has the rows that were read, which are indented. It is closed only if SIESTA read past its end.
    """

    def _read(self, source: Source) -> None:
        rows: list[Line] = []
        repeats = False
        for number, text in enumerate(source.text.split("\n"), 1):
            repeats |= _BACKSPACE in text
            if _DEFAULT in text or not (words := text.partition("#")[0].split()):
                continue
            line = Line(source.name, number, words)
            if line.key == "%block" and len(words) > 1:
                rows = []
                self._keep(words[1], line, rows)
            elif line.key == "%endblock":
                rows = []
            elif not text[0].isspace():
                self._keep(words[0], line, [])
            elif not (repeats and rows and rows[-1].words == words):
                rows.append(line)
            repeats = False
