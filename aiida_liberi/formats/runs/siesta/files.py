"""Which files hold the matrices of SIESTA's runs."""

from collections.abc import Iterable
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.siesta.log import logs_in
from aiida_liberi.formats.runs.siesta.names import label_in, suffix_of
from aiida_liberi.formats.runs.siesta.netcdf import holds_matrices
from aiida_liberi.formats.runs.siesta.tshs import is_export
from aiida_liberi.formats.runs.siesta.witnesses import is_fdf_log, label_of
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.fdf_log import FdfLog
from aiida_liberi.formats.text.search import files_in, find_file, not_found
from aiida_liberi.formats.text.source import Source

_SUFFIXES = ("HSX", "TSHS", "nc")  # Of a run's several files the first is taken.


def matrix_files(paths: Iterable[Path]) -> list[Path]:
    """One file for each run among the files of a folder. What we exported is no run."""
    listed = list(paths)
    runs: dict[str, Path] = {}
    for suffix in _SUFFIXES:
        for path in listed:
            if suffix_of(path) == suffix.lower() and label_in(path) not in runs and _is_of_run(path):
                runs[label_in(path)] = path
    return sorted(runs.values())


def exports(paths: Iterable[Path]) -> list[Path]:
    """The files that hold a hybrid's Hamiltonian."""
    return [path for path in paths if suffix_of(path) == "tshs" and is_export(path)]


def matrix_file(source: Source) -> Path:
    """The matrix file that an input led to."""
    path = Path(source.name)
    fdf = FdfLog(source) if is_fdf_log(path) else Fdf(source, includes="present")
    if (
        not fdf.complete
        and "SystemLabel" not in fdf
        and len(runs := matrix_files(files_in(path.parent))) == 1
    ):
        return runs[0]
    return _file_of_label(path, label_of(fdf))


def matrix_file_of_log(path: Path) -> Path | None:
    """The matrix file of the last run in a log. None if the file is no log of SIESTA."""
    logs = logs_in(path)
    return _file_of_label(path, logs[-1].label) if logs else None


def _file_of_label(named: Path, label: str) -> Path:
    """If an export is all that has the label, it is given, so that it is refused by name."""
    names = [f"{label}.{suffix}" for suffix in _SUFFIXES]
    found = [path for name in names if (path := find_file([name], [named.parent]))]
    for path in [*matrix_files(found), *found]:
        return path
    raise InputError(f"{named}: {not_found(names, [named.parent])}; SIESTA writes the first with SaveHS T")


def _is_of_run(path: Path) -> bool:
    suffix = suffix_of(path)
    return holds_matrices(path) if suffix == "nc" else suffix == "hsx" or not is_export(path)
