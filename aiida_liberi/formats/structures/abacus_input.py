"""ABACUS's file ``INPUT``, and the lattices that its ``latname`` stands for."""

import os
from collections.abc import Container
from itertools import takewhile
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.text.source import Line, Source, number, quoted

# For each lattice: the LATTICE_PARAMETERS that it takes, and its vectors as multiples of those of its
# conventional cell. b and c are in units of a; alpha, beta and gamma are cosines.
_SIMPLE = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
_BODY = [[0.5, 0.5, 0.5], [-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]]
_LATTICES: dict[str, tuple[str, list]] = {
    "sc": ("", _SIMPLE),
    "fcc": ("", [[-0.5, 0, 0.5], [0, 0.5, 0.5], [-0.5, 0.5, 0]]),
    "bcc": ("", _BODY),
    "hexagonal": ("c", [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]),
    "trigonal": ("gamma", _SIMPLE),
    "st": ("c", _SIMPLE),
    "bct": ("c", [[0.5, -0.5, 0.5], [0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]]),
    "so": ("b c", _SIMPLE),
    "baco": ("b c", [[0.5, 0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]]),
    "fco": ("b c", [[0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]]),
    "bco": ("b c", _BODY),
    "sm": ("b c gamma", _SIMPLE),
    "bacm": ("b c gamma", [[0.5, 0, -0.5], [0, 1, 0], [0.5, 0, 0.5]]),
    "triclinic": ("b c gamma beta alpha", _SIMPLE),
}


class Parameters:
    """The parameters of some ``INPUT`` files. The last value of a parameter counts, as in ABACUS."""

    def __init__(self, *sources: Source) -> None:
        self.lines: dict[str, Line] = {}
        for source in sources:
            lines = source.lines(comment=r"#|(?<!\S)(?:!|//(?!\S))")
            start = next((i for i, line in enumerate(lines) if line.key == "input_parameters"), 0)
            self.lines |= {line.key: line for line in lines[start:] if len(line.words) > 1}

    @classmethod
    def read(cls, *paths: Path) -> "Parameters":
        """The parameters of those of the files that are there, compressed or not, and are not empty."""
        sources = []
        for path in paths:
            spellings = (f"{path}{suffix}" for suffix in ("", ".gz", ".bz2", ".xz"))
            if (found := next(filter(os.path.isfile, spellings), None)) and os.path.getsize(found):
                sources.append(Source.read(found))
        return cls(*sources)

    def __or__(self, later: "Parameters") -> "Parameters":
        both = Parameters()
        both.lines = self.lines | later.lines
        return both

    def __sub__(self, other: Container[str]) -> "Parameters":
        rest = Parameters()
        rest.lines = {name: line for name, line in self.lines.items() if name not in other}
        return rest

    def __contains__(self, name: object) -> bool:
        return name in self.lines

    def reals(self, name: str) -> list[float]:
        """The numbers that a parameter's value starts with. There are none if it is not given."""
        if name not in self.lines:
            return []
        first = self.lines[name].real(1)
        others = takewhile(lambda word: number(word) is not None, self.lines[name].words[2:])
        return [first, *self.lines[name].reals(2, len(list(others)))]

    def word(self, name: str, default: str) -> str:
        """The value of a parameter as it is written, or `default` if there is none."""
        return self.lines[name].words[1] if name in self.lines else default

    def real(self, name: str, default: float) -> float:
        """The value of a parameter as a number, or `default` if there is none."""
        return self.lines[name].real(1) if name in self.lines else default

    def flag(self, name: str) -> bool:
        """Whether a switch is on. Some take a number other than 1 to choose a method."""
        word = self.word(name, "0")
        return bool(word.strip("0")) if word.isdigit() else self.lines[name].flag(1)


def named_lattice(latname: Line, numbers: list[float]) -> FloatArray:
    """The vectors, in lattice constants, of the line ``latname NAME`` with the LATTICE_PARAMETERS `numbers`."""
    if (name := latname.words[1].lower()) not in _LATTICES:
        raise latname.error(f"latname must be one of {', '.join(_LATTICES)}, not {quoted(name)}")
    wanted, multiples = _LATTICES[name][0].split(), np.array(_LATTICES[name][1])
    if len(numbers) < len(wanted):
        raise latname.error(f"{name} needs {len(wanted)} LATTICE_PARAMETERS, but STRU has {len(numbers)}")
    given = {"b": 1.0, "c": 1.0, "alpha": 0.0, "beta": 0.0, "gamma": 0.0} | dict(
        zip(wanted, numbers, strict=False)
    )
    b, c, alpha, beta, gamma = given.values()
    if name == "trigonal":
        alpha = beta = gamma
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    if min(b, c) <= 0 or np.abs(cosines).max() > 1 or np.linalg.det(cosines) < 1e-10:
        raise latname.error(f"the LATTICE_PARAMETERS of STRU make no {name} cell")
    if name == "trigonal":  # three vectors around the z axis
        across, up = np.sqrt((1 - gamma) / 6), np.sqrt((1 + 2 * gamma) / 3)
        return np.array([[3**0.5, -1, 1], [0, 2, 1], [-(3**0.5), -1, 1]]) * [across, across, up]
    return multiples @ (np.array([[1], [b], [c]]) * np.linalg.cholesky(cosines))
