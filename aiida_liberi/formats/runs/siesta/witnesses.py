"""Which of the logs and inputs in a folder speak of a SIESTA matrix file.

A log is the run's own if its Fermi level is the file's. An ``fdf.*.log`` is if it began together with that log.
Where the folder leaves a choice, or has only inputs, the check of the Hamiltonian must decide.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.siesta.account import Account, account_of_input
from aiida_liberi.formats.runs.siesta.log import Log, logs_in
from aiida_liberi.formats.runs.siesta.matrices import SiestaMatrices
from aiida_liberi.formats.runs.siesta.names import label_in
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.fdf_log import FdfLog
from aiida_liberi.formats.text.search import files_in
from aiida_liberi.formats.text.source import Source, plain_name, warn

# SIESTA leaves the name of its log to the user.
_LOG_NAME = re.compile(r"(?i)out|log|\.txt$|\.o?\d+$")
_NO_LOG_NAME = re.compile(r"(?i)\.(hsx|tshs|tsde|dm|nc|rho|wfsx|eig|fdf|xml|ion|h5)$")
_FDF_LOG_NAME = re.compile(r"(?i)fdf[.-](?:(\d{8}T\d{6})|\d).*\.log")
_SAME_START = 10  # seconds between the opening of the fdf log and the first line of the output, at most
_GRID_SETTING = re.compile(r"(?i)Mesh\.?SubDivisions")  # It is read as the first Hamiltonian is made.


@dataclass(frozen=True)
class Witnesses:
    """The run's own `records`, its own `log`, and the `doubtful` files, of which the likeliest comes first."""

    records: list[Account]
    doubtful: list[Account]
    log: Log | None

    @property
    def all(self) -> list[Account]:
        """The accounts in the order in which they are believed."""
        return [*self.records, *self.doubtful]


@dataclass(frozen=True)
class _ReadSettings:
    """An ``fdf.*.log``."""

    account: Account
    start: datetime | None
    reached_hamiltonian: bool

    def lag(self, log: Log) -> float | None:
        """The seconds between its start and the log's, if both are known."""
        return abs((self.start - log.start).total_seconds()) if self.start and log.start else None


def is_fdf_log(path: Path) -> bool:
    """Whether the name is one that SIESTA gives to its notes of the settings."""
    return _FDF_LOG_NAME.fullmatch(plain_name(path)) is not None


def label_of(fdf: Fdf) -> str:
    """The name that the files of the run get."""
    return fdf.word("SystemLabel", "siesta")


def witnesses_of(path: Path, content: SiestaMatrices, given: Path | None) -> Witnesses:
    """What the folder of a matrix file says of it. `given` is the input or the log that the user named."""
    label = label_in(path)
    files = _newest_first(files_in(path.parent))
    given_logs = logs_in(given) if given else []
    named_input = given if given and not given_logs and not is_fdf_log(given) else None
    inputs, errors = _inputs([named_input] if named_input else [each for each in files if _is_input(each)])
    logs = [log for each in files if each != given and _may_be_log(each) for log in reversed(logs_in(each))]
    logs = [*reversed(given_logs), *sorted(logs, key=lambda log: log.start or datetime.min, reverse=True)]
    label = _label_of_run(path, label, content, inputs, logs)
    logs = [log for log in logs if log.label.lower() == label.lower()]
    own, other = _own_logs(logs, content)
    records, unsure = _records(own, other, _read_settings(files, label))
    inputs = [each for each in inputs if each.fdf and _may_have_label(each.fdf, label)]
    inputs.sort(key=lambda each: (plain_name(each.place)[:-4] != label, not _names_functional(each)))
    if errors and not (records or unsure or inputs):
        inputs = [Account(place=str(path.parent), refusals=(f"its input cannot be read: {errors[0]}",))]
    return Witnesses(records, [*unsure, *inputs, *(log.account() for log in other)], own[0] if own else None)


def _newest_first(paths: Iterable[Path]) -> list[Path]:
    def age(path: Path) -> float:
        with suppress(OSError):
            return -path.stat().st_mtime
        return 0.0

    return sorted(paths, key=age)


def _is_input(path: Path) -> bool:
    return plain_name(path).lower().endswith(".fdf")


def _may_be_log(path: Path) -> bool:
    name = plain_name(path)
    return bool(_LOG_NAME.search(name)) and not _NO_LOG_NAME.search(name) and not is_fdf_log(path)


def _may_have_label(fdf: Fdf, label: str) -> bool:
    return label_of(fdf).lower() == label.lower() or not (fdf.complete or "SystemLabel" in fdf)


def _names_functional(account: Account) -> bool:
    return account.fdf is not None and "XC.Functional" in account.fdf


def _inputs(paths: list[Path]) -> tuple[list[Account], list[InputError]]:
    """The inputs that are not merely a part of another, and the errors of those that are damaged."""
    found = []
    errors = []
    parts: set[Path] = set()
    for path in sorted(paths):
        try:
            fdf = Fdf(Source.read(path), includes="present")
            parts |= fdf.included
            if "ChemicalSpeciesLabel" in fdf or "SystemLabel" in fdf or not fdf.complete:
                found.append((path, account_of_input(fdf)))
        except InputError as error:
            errors.append(error)
    return [account for path, account in found if path not in parts], errors


def _label_of_run(
    path: Path, stem: str, content: SiestaMatrices, inputs: list[Account], logs: list[Log]
) -> str:
    """The SystemLabel of the run. It is the file's own name, unless the file was renamed."""
    fdfs = [each.fdf for each in inputs if each.fdf]
    if any(log.label.lower() == stem.lower() for log in logs) or any(
        _may_have_label(fdf, stem) for fdf in fdfs
    ):
        return stem
    for log in logs:
        if _has_fermi_level(log, content):
            return log.label
    if len(fdfs) == 1:
        warn(
            f"{path}: the settings are taken from {fdfs[0].source.name}, although that has another SystemLabel"
        )
        return label_of(fdfs[0])
    return stem


def _has_fermi_level(log: Log, content: SiestaMatrices) -> bool:
    return any(content.has_fermi_level(level) for levels in log.fermi_levels for level in levels)


def _own_logs(logs: list[Log], content: SiestaMatrices) -> tuple[list[Log], list[Log]]:
    """The logs that may be the run's, and the others."""
    own = [log for log in logs if log.reached_hamiltonian and log.fits(content.size, content.components)]
    if content.fermi is not None:
        silent = [log for log in own if not log.fermi_levels and not log.is_setup_only]
        own = [log for log in own if _has_fermi_level(log, content)] or silent
    return own, [log for log in logs if log not in own]


def _read_settings(files: list[Path], label: str) -> list[_ReadSettings]:
    """The ``fdf.*.log`` files of this label that can be read, with the latest first."""
    found = []
    for path in filter(is_fdf_log, files):
        with suppress(InputError):
            fdf = FdfLog(Source.read(path))
            fdf.complete = _GRID_SETTING.search(fdf.source.text) is not None
            if label_of(fdf).lower() == label.lower():
                found.append(_ReadSettings(account_of_input(fdf), _start_in_name(path), fdf.complete))
    return sorted(found, key=lambda each: each.start or datetime.min, reverse=True)


def _start_in_name(path: Path) -> datetime | None:
    name = _FDF_LOG_NAME.fullmatch(plain_name(path))
    with suppress(ValueError):
        return datetime.strptime(name[1], "%Y%m%dT%H%M%S") if name and name[1] else None
    return None


def _records(
    own: list[Log], other: list[Log], settings: list[_ReadSettings]
) -> tuple[list[Account], list[Account]]:
    """The records that are surely the run's, and those that may be."""
    logged = [log.account() for log in own]
    if own:
        paired = [each for each in settings if _began_with(each, own, other)]
        undated = [each for each in settings if each.lag(own[0]) is None]
        possible = paired or undated
        is_sure = bool(paired) or not other
    else:
        possible = [each for each in settings if not _began_with(each, other, [])]
        is_sure = not other
    finished = [each.account for each in possible if each.reached_hamiltonian]
    unfinished = [each.account for each in possible if not each.reached_hamiltonian]
    if not _agree(logged):
        return [], [*logged, *finished, *unfinished]
    if is_sure and _agree(finished):
        return [*logged[:1], *finished[:1]], unfinished
    return logged[:1], [*finished, *unfinished]


def _began_with(settings: _ReadSettings, logs: list[Log], rivals: list[Log]) -> bool:
    """Whether an ``fdf.*.log`` began with one of the `logs`, and not nearer to one of the `rivals`."""

    def lags(some: list[Log]) -> list[float]:
        return [lag for log in some if (lag := settings.lag(log)) is not None]

    return any(lag <= min([_SAME_START, *lags(rivals)]) for lag in lags(logs))


def _agree(accounts: list[Account]) -> bool:
    return all(account == accounts[0] for account in accounts)
