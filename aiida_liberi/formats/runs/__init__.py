"""Finished DFT runs of OpenMX, SIESTA and ABACUS: their Hamiltonians, overlaps and core densities."""

import os
from pathlib import Path

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import abacus, abacus_files, assembly, openmx, siesta
from aiida_liberi.formats.runs.assembly import LoadedRun
from aiida_liberi.formats.structures.abacus import is_input, is_stru
from aiida_liberi.formats.structures.openmx import is_dat
from aiida_liberi.formats.structures.siesta import is_fdf
from aiida_liberi.formats.text.search import files_in
from aiida_liberi.formats.text.source import PathLike, Source, plain_name

__all__ = ["LoadedRun", "is_run", "load_run"]

_LOADERS = {"scfout": openmx.load, "hsx": siesta.load, "tshs": siesta.load, "csr": abacus.load}
_MATRIX_FINDERS = (
    (is_dat, openmx.matrix_file),
    (is_fdf, siesta.matrix_file),
    (is_input, abacus_files.matrix_file),
    (is_stru, abacus_files.matrix_file),
)
_EXPECTED = "OpenMX's .scfout, SIESTA's .HSX or .TSHS, or ABACUS's sparse H(R) and S(R)"


def is_run(path: object) -> bool:
    """Whether a path is a run's matrix file, or a folder that holds one. Only names are looked at."""
    if not isinstance(path, str | os.PathLike):
        return False
    named = Path(os.path.expanduser(path))
    return bool(_matrix_files(named)) if os.path.isdir(named) else _suffix(named) in _LOADERS


def load_run(path: PathLike, basis_dir: PathLike | None = None) -> LoadedRun:
    """Read the run of a matrix file, of the code's input, or in a folder. Its overlap is not yet checked.

    Orbitals and pseudopotentials are looked for in `basis_dir` first, and then where the run had them.
    """
    named = _checked_path(path, "the run")
    basis_dirs = [] if basis_dir is None else [_checked_path(basis_dir, "basis_dir")]
    if basis_dirs and not os.path.isdir(basis_dirs[0]):
        raise InputError(f"{basis_dir}: this is not a directory")
    if os.path.isdir(named):
        matrix, given_input = _only_matrix_file(named), None
    elif not os.path.isfile(named):
        raise InputError(f"{named}: this is not an ordinary file")
    elif _suffix(named) in _LOADERS:
        matrix, given_input = named, None
    else:
        matrix, given_input = _matrix_file_of_input(named), named
    # An absurd number in a damaged file may overflow on its way to the check that refuses it.
    with np.errstate(all="ignore"):
        return _LOADERS[_suffix(matrix)](matrix, given_input, basis_dirs)


def _checked_path(path: PathLike, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be a path, not a {type(path).__name__}")
    if not os.path.exists(expanded := os.path.expanduser(path)):
        raise InputError(f"{path}: no such file or directory")
    return Path(expanded)


def _suffix(path: Path) -> str:
    return Path(plain_name(path)).suffix[1:].lower()


def _matrix_files(folder: Path) -> list[Path]:
    """One matrix file for each run in a folder. A ``.TSHS`` counts only where there is no ``.HSX`` of its name."""
    paths = {(Path(plain_name(path)).stem, _suffix(path)): path for path in reversed(files_in(folder))}
    binary = [
        path
        for (stem, suffix), path in sorted(paths.items())
        if suffix in ("scfout", "hsx") or (suffix == "tshs" and (stem, "hsx") not in paths)
    ]
    sparse = map(abacus_files.last_matrix_file, [folder, *sorted(folder.glob("OUT.*"))])
    return [*binary, *filter(None, sparse)]


def _only_matrix_file(folder: Path) -> Path:
    found = _matrix_files(folder)
    if not found:
        if os.path.isfile(folder / "INPUT"):
            return _matrix_file_of_input(folder / "INPUT")
        raise InputError(f"{folder}: the folder holds no matrix file: expected {_EXPECTED}")
    if len(found) > 1:
        names = ", ".join(str(path.relative_to(folder)) for path in found[:5])
        raise InputError(
            f"{folder}: the folder holds several runs; name one of {names}{', ...' * (len(found) > 5)}"
        )
    return found[0]


def _matrix_file_of_input(path: Path) -> Path:
    assembly.refuse(path, [assembly.PAW] * (_suffix(path) == "gpw"))
    source = Source.read(path)
    for recognises, find in _MATRIX_FINDERS:
        if not source.is_binary and recognises(source):
            return find(source)
    raise source.error(
        f"this is no file of a run that is known here: expected {_EXPECTED}, or the code's input"
    )
