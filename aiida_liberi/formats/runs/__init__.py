"""Finished DFT runs of OpenMX, SIESTA and ABACUS: their matrices, and what went into those."""

import os
from pathlib import Path

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.abacus import files as abacus_files
from aiida_liberi.formats.runs.abacus import loading as abacus_loading
from aiida_liberi.formats.runs.assembly import LoadedRun
from aiida_liberi.formats.runs.openmx import loading as openmx_loading
from aiida_liberi.formats.runs.siesta import files as siesta_files
from aiida_liberi.formats.runs.siesta import loading as siesta_loading
from aiida_liberi.formats.runs.siesta.names import suffix_of
from aiida_liberi.formats.runs.siesta.netcdf import holds_matrices
from aiida_liberi.formats.structures.abacus import is_input, is_stru
from aiida_liberi.formats.structures.openmx import is_dat
from aiida_liberi.formats.structures.siesta import is_fdf
from aiida_liberi.formats.text.search import files_in
from aiida_liberi.formats.text.source import PathLike, Source, plain_name

__all__ = ["LoadedRun", "is_run", "load_run"]

_LOADERS = {
    "scfout": openmx_loading.load,
    "hsx": siesta_loading.load,
    "tshs": siesta_loading.load,
    "nc": siesta_loading.load,
    "csr": abacus_loading.load,
}
_MATRIX_FINDERS = (
    (is_dat, openmx_loading.matrix_file),
    (is_fdf, siesta_files.matrix_file),
    (is_input, abacus_files.matrix_file),
    (is_stru, abacus_files.matrix_file),
)
_EXPECTED = "OpenMX's .scfout, SIESTA's .HSX, .TSHS or LABEL.nc, or ABACUS's sparse H(R) and S(R)"


def is_run(path: object) -> bool:
    """Whether a path is a run's matrix file, or a folder that holds one. No matrix is read."""
    if not isinstance(path, str | os.PathLike):
        return False
    named = Path(os.path.expanduser(path))
    if os.path.isdir(named):
        return bool(_matrix_files(named))
    if suffix_of(named) == "nc":
        return os.path.isfile(named) and holds_matrices(named)
    return suffix_of(named) in _LOADERS


def load_run(path: PathLike, basis_dir: PathLike | None = None) -> LoadedRun:
    """Read the run of a matrix file, of the code's input or log, or in a folder. It is not yet checked.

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
    elif suffix_of(named) in _LOADERS:
        matrix, given_input = named, None
    elif abacus_files.is_log(named):
        matrix = abacus_files.matrix_file_of_log(named)
        given_input = None
    else:
        matrix, given_input = _matrix_file_of_input(named), named
    # An absurd number in a damaged file may overflow on its way to the check that refuses it.
    with np.errstate(all="ignore"):
        return _LOADERS[suffix_of(matrix)](matrix, given_input, basis_dirs)


def _checked_path(path: PathLike, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be a path, not a {type(path).__name__}")
    if not os.path.exists(expanded := os.path.expanduser(path)):
        raise InputError(f"{path}: no such file or directory")
    return Path(expanded)


def _matrix_files(folder: Path) -> list[Path]:
    """One matrix file for each run in a folder. If it has none, any of our exports is given, to be refused."""
    paths = files_in(folder)
    scfouts = {plain_name(path): path for path in reversed(paths) if suffix_of(path) == "scfout"}
    binary = sorted([*scfouts.values(), *siesta_files.matrix_files(paths)])
    return [*binary, *abacus_files.matrix_files(folder)] or siesta_files.exports(paths)[:1]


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
    if suffix_of(path) == "gpw":
        assembly.refuse(path, [assembly.PAW])
    if matrix := siesta_files.matrix_file_of_log(path):
        return matrix
    source = Source.read(path)
    for recognises, find in _MATRIX_FINDERS:
        if not source.is_binary and recognises(source):
            return find(source)
    raise source.error(
        f"this is no file of a run that is known here: expected {_EXPECTED}, or the code's input"
    )
