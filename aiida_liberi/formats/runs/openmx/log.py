"""What OpenMX's ``.out`` tells of a run: its convergence, its k mesh and its eigenvalues."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.runs.records import PrintedLevels
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import number

_SAME_POTENTIAL = 1e-10  # hartree; it is printed with 14 digits
# A density whose NormRD is below this has settled as well as OpenMX's default scf.criterion asks.
_SETTLED = 1e-6
_POINTS = 4  # whose levels are read
_MOST_POINTS = 200  # along an axis: the five digits of k cannot tell more
_REAL = r"-?\d{1,9}\.\d+"
_POINT = rf"k1= *({_REAL}) +k2= *({_REAL}) +k3= *({_REAL})"
_ROWS = rf"\s*\n((?: *\d+ +{_REAL} +{_REAL} *\n)+)"


@dataclass(frozen=True)
class Log:
    """The ``.out`` of a run. Its text is empty if there is none.

    `levels_text` starts at its eigenvalues, and is empty unless they are known to be those of the matrices.
    """

    path: Path | None
    text: str = ""
    levels_text: str = ""

    @classmethod
    def read(cls, path: Path | None, chemical_potential: float) -> "Log":
        """The log, unless its chemical potential shows that another run wrote it."""
        text = read_log(path)
        heading = re.search(r"Eigenvalues \(Hartree\) \w+ SCF KS-eq", text)
        levels_text = text[heading.end() :] if heading else ""
        printed = re.search(rf"Chemical Potential \(Hartree\) *= *({_REAL})", levels_text)
        if printed is None:
            return cls(path, text)
        is_own = abs(float(printed[1]) - chemical_potential) < _SAME_POTENTIAL
        return cls(path, text, levels_text) if is_own else cls(None)

    def failure(self, keys: Keywords) -> str | None:
        """What shows that the last self-consistent loop ran out of steps, if it did."""
        steps = re.findall(r"SCF=\s*(\d{1,9})\s+NormRD=\s*(\S+)\s+Uele=\s*(\S+)", self.text)
        if not steps or int(steps[-1][0]) < keys.real("scf.maxIter", 40):
            return None
        count, residual, energy = steps[-1]
        if (norm := number(residual)) is not None and norm < _SETTLED:
            return None
        last = number(energy)
        before = number(steps[-2][2]) if int(count) > 1 and len(steps) > 1 else None
        # OpenMX stops when the band energy settles, which may happen in the very last step.
        if last is None or before is None or abs(last - before) > keys.real("scf.criterion", 1e-6) + 1e-12:
            return f"NormRD is {residual} after {count} SCF steps"
        return None

    def kmesh(self) -> tuple[int, int, int] | None:
        """The regular mesh, whose first point is at 1/(2n) - ½ along each axis."""
        first = re.search(rf"kloop=0\s+{_POINT}", self.levels_text)
        if first is None:
            return None
        inverses = 2 * np.array(first.groups(), float) + 1
        if inverses.min() < 1 / _MOST_POINTS or inverses.max() > 1:
            return None
        a, b, c = np.rint(1 / inverses).astype(int).tolist()
        return a, b, c

    def printed(self, spins: int) -> PrintedLevels | None:
        """The levels at the first few k points, or those of a cluster."""
        found = [each.groups() for each in islice(re.finditer(_POINT + _ROWS, self.levels_text), _POINTS)]
        if not found and (cluster := re.search(rf"Up-spin +Down-spin{_ROWS}", self.levels_text)):
            found = [("0", "0", "0", cluster[1])]
        if not found:
            return None
        tables = [np.array(rows.split(), float).reshape(-1, 3)[:, 1 : 1 + spins] for *_, rows in found]
        bands = min(map(len, tables))
        levels = np.array([own[:bands] for own in tables]).transpose(2, 0, 1)
        return PrintedLevels(str(self.path), np.array([each[:3] for each in found], float), levels)
