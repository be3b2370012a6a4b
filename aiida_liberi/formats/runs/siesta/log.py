"""What SIESTA prints as it runs, in the wording of versions 4.0 to 5.4."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.runs.siesta import account as said
from aiida_liberi.formats.runs.siesta.account import Account
from aiida_liberi.formats.runs.siesta.hubbard import asked_by_specs
from aiida_liberi.formats.runs.siesta.mesh import Mesh
from aiida_liberi.formats.runs.siesta.xc import terms_of_log
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.text.source import Source, number

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_START = ">> Start of run:"
_LABEL = re.compile(r"reinit: System Label: *(\S+)")
_DUMP = re.compile(r"Dump of input data file \*+(.*?)\*+ End of input data file", re.DOTALL)
_DECIMAL = r"-?\d+\.\d+"
_STEP = re.compile(r"(?m)^ *(?:ts-)?scf: *(\d{1,9})(.*)")
_FERMI_COLUMN = 4  # of a step's numbers: three energies and the change of the density come first
_MESH_ROW = re.compile(rf"siesta: k-grid: +(-?\d+) +(-?\d+) +(-?\d+) +({_DECIMAL})")
_REFUSALS = {
    said.SETUP_ONLY: r"redata: H Setup Only *= *T|H-Setup-Only requested",
    said.HARRIS: r"redata: (?:Use )?Harris [Ff]unctional *= *T",
    said.EXCITED: r"fermid: Calculating for lowest-exciton",
    said.TIME_DEPENDENT: r"TDED Step *=",
    said.TRANSPORT: r"redata: Method of Calculation *= *Tran[Ss][Ii]|ts-scf:",
}
_EXTERNAL = {
    said.FIELD: r"[Ee]field: *(?:External e|E)lectric field.*[1-9]",
    said.DIPOLE: r"Electric field for dipole correction",
}


@dataclass(frozen=True, eq=False)
class Log:
    """The output of one run. `text` lacks the copy of the input, which is `dump`."""

    path: Path
    label: str
    text: str
    dump: str

    @cached_property
    def start(self) -> datetime | None:
        """When the run began."""
        found = re.search(rf"{_START} *(\d+)-(\w+)-(\d+) +(\d+):(\d+):(\d+)", self.text)
        with suppress(ValueError, OverflowError):
            if found:
                day, month, year, *time = found.groups()
                hour, minute, second = map(int, time)
                return datetime(int(year), _MONTHS.index(month.upper()) + 1, int(day), hour, minute, second)
        return None

    @cached_property
    def fermi_levels(self) -> list[tuple[float, ...]]:
        """The Fermi level in eV at the end of each SCF cycle, or that of each spin if the moment was fixed."""
        spins = 2 if self._fixes_spin() else 1
        steps = _STEP.findall(self.text)
        levels = []
        for (step, rest), (following, _) in zip(steps, [*steps[1:], ("0", "")], strict=False):
            if int(following) <= int(step) and "*" not in rest:
                levels.append(re.findall(_DECIMAL, rest)[_FERMI_COLUMN:][:spins])
        levels.append(re.findall(rf"siesta: +Fermi(?:_up|_dn)? *= *({_DECIMAL})", self.text)[-spins:])
        return [tuple(map(float, words)) for words in levels if len(words) == spins]

    @property
    def is_setup_only(self) -> bool:
        """Whether the run stopped on purpose before its first step."""
        return re.search(_REFUSALS[said.SETUP_ONLY], self.text) is not None

    @property
    def reached_hamiltonian(self) -> bool:
        """Whether the run got far enough to write any matrices."""
        return bool(_STEP.search(self.text) or self._outcomes or self._ended or self.is_setup_only)

    def fits(self, functions: int, components: int) -> bool:
        """Whether the run may have had so many orbitals and components of spin."""
        counts = {
            r"Number of atoms, orbitals, and projectors: *\d+ +(\d{1,9})": functions,
            r"redata: Number of spin components *= *(\d{1,9})": components,
        }
        return all(int(self._first(pattern) or count) == count for pattern, count in counts.items())

    def lack_of_convergence(self) -> str | None:
        """What shows that the last SCF cycle did not converge, if anything does."""
        if self._outcomes:
            return "SCF_NOT_CONV" if "not" in self._outcomes[-1].lower() else None
        return "the log ends within the SCF loop" if _STEP.search(self.text) and not self._ended else None

    def mesh(self) -> Mesh | None:
        """The k mesh of the SCF cycle. Later ones may be those of a density of states."""
        rows = np.array(_MESH_ROW.findall(self.text)[:3], float)
        changes = re.search(r"siesta: k-grid: Number of k-points", self.text.partition(" scf: ")[2])
        return Mesh(rows[:, :3], rows[:, 3]) if len(rows) == 3 and not changes else None

    def account(self) -> Account:
        """The settings that the log shows. Its copy of the input supplies those that SIESTA does not print."""
        copied = self._copied_input()
        functional, refusals = said.functional_or_refusal(lambda: terms_of_log(self.text))
        if functional is None and not refusals:
            functional = copied.functional
        refusals += [reason for reason, pattern in _REFUSALS.items() if re.search(pattern, self.text)]
        refusals += [
            reason
            for reason in copied.refusals
            if reason in (*_REFUSALS, said.POTENTIAL_SHIFT) or not functional
        ]
        hubbard = asked_by_specs(self.text) or copied.hubbard
        external = [name for name, pattern in _EXTERNAL.items() if re.search(pattern, self.text)]
        fixes_spin = self._fixes_spin()
        moment = number(self._first(r"redata: (?:Total spin|Value of the Spin).*= *(\S+)") or "")
        return Account(
            place=str(self.path),
            fdf=self._species(),
            functional=functional,
            refusals=tuple(dict.fromkeys(refusals)),
            has_hubbard=bool(hubbard) or "hubbard_term:" in self.text,
            hubbard=hubbard,
            fixes_spin=copied.fixes_spin if fixes_spin is None else fixes_spin,
            moment=copied.moment if moment is None else moment,
            occupation=self._occupation() or copied.occupation,
            external=tuple(dict.fromkeys([*external, *copied.external])),
        )

    @cached_property
    def _outcomes(self) -> list[str]:
        return re.findall(
            r"SCF cycle converged|SCF Convergence by|SCF_NOT_CONV|SCF did not converge", self.text
        )

    @property
    def _ended(self) -> bool:
        return ">> End of run" in self.text

    def _first(self, pattern: str) -> str | None:
        found = re.search(pattern, self.text)
        return found[1] if found else None

    def _fixes_spin(self) -> bool | None:
        if re.search(r"redata: (?:Total spin|Value of the Spin)", self.text):
            return True
        switch = self._first(r"redata: Fix the spin of the system *= *(\w)")
        return None if switch is None else switch == "T"

    def _occupation(self) -> tuple[str, int] | None:
        name = self._first(r"stepf: *(Fermi|Methfessel|Cold)")
        order = int(self._first(r"Hermite-Gauss polynomials of order *(\d{1,2})") or 1)
        return None if name is None else ({"Fermi": "FD", "Methfessel": "MP", "Cold": "COLD"}[name], order)

    def _copied_input(self) -> Account:
        """The files that the copy includes are left out: they may have been edited since."""
        with suppress(InputError):
            if self.dump.strip():
                return said.account_of_input(Fdf(Source(str(self.path), self.dump.encode()), includes="none"))
        return Account(place=str(self.path))

    def _species(self) -> Fdf | None:
        block = self._first(r"(?s)(%block ChemicalSpeciesLabel\n.*?%endblock)")
        with suppress(InputError):
            return Fdf(Source(str(self.path), block.encode()), includes="none") if block else None
        return None


def logs_in(path: Path) -> list[Log]:
    """The runs whose output a file holds: none if it is no log of SIESTA, and several if they were appended."""
    first, *others = read_log(path).split(_START)
    logs = []
    for text in [first, *(_START + part for part in others)]:
        if label := _LABEL.search(text):
            dump = _DUMP.search(text, 0, label.start())
            rest = text[: dump.start()] + text[dump.end() :] if dump else text
            logs.append(Log(path, label[1], rest, dump[1] if dump else ""))
    return logs
