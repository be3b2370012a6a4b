"""ABACUS's own account of a run, and whether it is that of the run which wrote the matrices.

Each run overwrites ``INPUT``, its log and its eigenvalues in the output folder, and leaves older matrices there.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.abacus.files import folders_of, recorded_parameters, writes_matrices
from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.structures.abacus import is_input
from aiida_liberi.formats.structures.abacus_input import Parameters
from aiida_liberi.formats.text.search import find_file
from aiida_liberi.formats.text.source import Line, Source, number

SELF_CONSISTENT = ("scf", "relax", "cell-relax", "md")
_OUTCOME = r"(?i)convergence (?:is|has not been) achieved|SCF IS (?:NOT )?CONVERGED"
_SAME_COUNT = 1e-3  # electrons


@dataclass(frozen=True)
class Log:
    """The file ``running_*.log``. Its text is empty if there is none."""

    path: Path | None
    text: str

    @classmethod
    def of(cls, calculation: str, output: Path) -> "Log":
        """The log of one kind of calculation."""
        path = find_file([f"running_{calculation}.log"], [output])
        return cls(path, read_log(path))

    def values(self, name: str) -> list[str]:
        """What follows the equals sign in each line with the pattern `name`."""
        return re.findall(rf"(?im)^ *{name}[ :]*= *(.*\S)", self.text)

    def real(self, name: str) -> float | None:
        """The first of the `values` as a number."""
        return next(map(number, self.values(name)), None)

    def of_pseudopotential(self, file: str, name: str) -> float | None:
        """A number among those that the log gives for a pseudopotential, such as its "valence electrons"."""
        own = rf"pseudopotential file\b.*[ /]{re.escape(Path(file).name)} *\n"
        found = re.search(rf"(?i){own}(?:.*\n){{0,5}}? *{name} *= *(\S+)", self.text)
        return number(found[1]) if found else None

    @property
    def neutral_electrons(self) -> float | None:
        """The sum of the valence charges, which is printed only if nelec did not replace it."""
        return self.real("autoset (?:the )?number of electrons")

    @property
    def outcome(self) -> str | None:
        """The words with which the last self-consistent loop ended."""
        outcomes: list[str] = re.findall(_OUTCOME, self.text)
        return outcomes[-1].lower() if outcomes else None

    @property
    def was_broken_off(self) -> bool:
        """Whether the run started, and never reached the end of a loop, where it writes the matrices."""
        ended = self.outcome or re.search(r"(?i)Finish\s+Time|final.etot", self.text)
        return "Start Time" in self.text and not ended


@dataclass(frozen=True, eq=False)
class Account:
    """What is said of a run, and by whom.

    Attributes
    ----------
    start, output
        The folder in which ABACUS was started, and that of its records.
    recorded
        The parameters that ABACUS wrote of this run.
    given
        Those of the user's file, or of a later run. They may not be this run's.
    overwritten
        Whether the k points and the eigenvalues in the output folder are those of a later run.
    """

    start: Path
    output: Path
    recorded: Parameters
    given: Parameters
    log: Log
    overwritten: bool = False

    @property
    def parameters(self) -> Parameters:
        """The likeliest value of each parameter."""
        return self.given | self.recorded

    @property
    def calculation(self) -> str:
        """The kind of run, such as "scf"."""
        return self.parameters.word("calculation", "scf").lower()


def account_of(path: Path, given_input: Path | None) -> Account:
    """The account of the run that wrote a matrix file. `given_input` is the file that the user named, if any."""
    start, output = folders_of(path)
    is_named = given_input is not None and is_input(Source.read(given_input))
    given = Parameters.read(given_input if given_input and is_named else start / "INPUT")
    recorded = recorded_parameters(output)
    # In a flat folder, INPUT may be either file. Only ABACUS's own lists the switches for testing.
    if start == output and "t_in_h" not in recorded:
        recorded = Parameters.read(output / "INPUT.info")
    named = (given | recorded).word("calculation", "scf").lower()
    if not writes_matrices(recorded):
        return _earlier_account(path, Account(start, output, recorded, given, Log.of(named, output)))
    logs = (Log.of(kind, output) for kind in ([named] if recorded.lines else [named, *SELF_CONSISTENT]))
    log = next((log for log in logs if log.path), Log(None, ""))
    account = Account(start, output, recorded, given | _calculation_of(log), log)
    _check_one_run(path, account)
    return account


def _calculation_of(log: Log) -> Parameters:
    """The parameter that the name of a log records."""
    parameters = Parameters()
    if log.path and (kind := re.match(r"running_([\w-]+)", log.path.name)):
        parameters.lines["calculation"] = Line(str(log.path), 1, ["calculation", kind[1]])
    return parameters


def _earlier_account(path: Path, later: Account) -> Account:
    """What is left of the account of the matrices after a run that wrote none, such as one for the bands."""
    logs = [log for kind in SELF_CONSISTENT if (log := Log.of(kind, later.output)).path]
    if later.calculation in SELF_CONSISTENT or len(logs) != 1 or logs[0].was_broken_off:
        switch = later.recorded.lines.get("out_mat_hs2") or later.recorded.lines["out_hsr"]
        raise stale(path, f"{switch.place} has {switch.key} 0, so the last run there wrote no matrices")
    given = later.parameters | _calculation_of(logs[0])
    return Account(later.start, later.output, Parameters(), given, logs[0], overwritten=True)


def _check_one_run(path: Path, account: Account) -> None:
    """Raise an error if the records show a run that was started after the matrices were written."""
    recorded = account.recorded
    log = account.log
    if account.calculation in ("scf", "relax", "cell-relax") and log.was_broken_off:
        raise stale(path, f"{log.path} ends before its first self-consistent loop does")
    if recorded.word("basis_type", "lcao").lower() == "pw":
        raise stale(
            path, f"{recorded.lines['basis_type'].place} has basis_type pw, which has no such matrices"
        )
    count = recorded.real("nelec", 0.0)
    logged = log.neutral_electrons
    if count and logged and "out_mat_hs2" in recorded:
        allowed = (logged, logged + recorded.real("nelec_delta", 0.0))
        if min(abs(count - each) for each in allowed) > _SAME_COUNT:
            place = recorded.lines["nelec"].place
            raise stale(path, f"{place} has nelec {count:g}, but {log.path} counts {logged:g} electrons")


def stale(path: Path, evidence: str) -> InputError:
    """The error for matrices that are older than the records beside them."""
    return InputError(
        f"{path}: this file and the other .csr files are stale, left by an earlier run whose records have been "
        f"overwritten: {evidence}. Run ABACUS again with out_mat_hs2 1, or put back the INPUT and the log of the "
        "earlier run"
    )
