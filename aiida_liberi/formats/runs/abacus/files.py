"""Where the files of an ABACUS run are. Their names have changed from version to version."""

import filecmp
import os
import re
from dataclasses import dataclass
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures.abacus_input import Parameters
from aiida_liberi.formats.text.search import files_in, find_file
from aiida_liberi.formats.text.source import Source, plain_name

_OLD_NAME = re.compile(r"(?:(?P<step>\d{1,9})_)?data-(?P<matrix>[HS])R-sparse_SPIN(?P<spin>[01])\.csr")
_NEW_NAME = re.compile(r"(?P<matrix>[hs])r(?:s(?P<spin>[12]))?(?:g(?P<step>\d{1,9}))?_nao\.csr")
_LOG_NAME = re.compile(r"running_[\w-]+\.log")
_HOW = "ABACUS writes H(R) and S(R) with out_mat_hs2 1 and gamma_only 0"


@dataclass(frozen=True)
class MatrixName:
    """What the name of a matrix file says. `role` is ``s``, ``h0`` or ``h1``; `step` is -1 if it has none."""

    role: str
    step: int
    is_new: bool


def parse_name(path: Path) -> MatrixName | None:
    """What the name of a file says, or None if it is not that of a matrix file."""
    old = _OLD_NAME.fullmatch(plain_name(path))
    if not (match := old or _NEW_NAME.fullmatch(plain_name(path))):
        return None
    spin = int(match["spin"] or 1) - (not old)
    return MatrixName("s" if match["matrix"] in "sS" else f"h{spin}", int(match["step"] or -1), not old)


def last_matrix_file(output: Path) -> Path | None:
    """A matrix file of the last ionic step in an output folder, by preference the first Hamiltonian."""
    names = {
        path: name for path in (*files_in(output), *files_in(output / "matrix")) if (name := parse_name(path))
    }
    return max(names, key=lambda path: (names[path].role == "h0", names[path].step), default=None)


def matrix_files(folder: Path) -> list[Path]:
    """One matrix file for each run in a folder and its output folders. A copy that was made of one is no other run."""
    own = last_matrix_file(folder)
    below = list(filter(None, map(last_matrix_file, _output_folders(folder))))
    if own is None or any(_is_copy(own, other) for other in below):
        return below
    return [own, *below]


def is_log(path: Path) -> bool:
    """Whether the name is one that ABACUS gives to its log."""
    return _LOG_NAME.fullmatch(plain_name(path)) is not None


def matrix_file_of_log(log: Path) -> Path:
    """The matrix file beside a log, or the one that was moved up from there."""
    if path := last_matrix_file(log.parent):
        return path
    moved = last_matrix_file(_above(log.parent))
    if moved and os.path.samefile(folders_of(moved)[1], log.parent):
        return moved
    raise InputError(f"{log}: there is no matrix file next to it; {_HOW}")


def matrix_file(source: Source) -> Path:
    """The matrix file that an ``INPUT``, or the ``STRU`` next to one, led to."""
    here = Path(source.name).parent
    parameters = (
        Parameters(source) if source.has_line("INPUT_PARAMETERS") else Parameters.read(here / "INPUT")
    )
    output = here / f"OUT.{parameters.word('suffix', 'ABACUS')}"
    if path := last_matrix_file(output) or last_matrix_file(here):
        return path
    # An INPUT that has been edited for the next run names a folder that is not there yet.
    others = list(filter(None, map(last_matrix_file, _output_folders(here))))
    if len(others) == 1 and not os.path.isdir(output):
        return others[0]
    if parameters.flag("gamma_only"):
        raise source.error(
            f"this is a Γ-only (gamma_only) run, which folds the images and left no H(R); {_HOW}"
        )
    raise source.error(f"there is no matrix file in {output}; {_HOW}")


def companions(path: Path) -> dict[str, Path]:
    """The files of the same ionic step as a matrix file, by their roles. S and the first H must be there."""
    own = parse_name(path)
    if own is None:
        raise InputError(f"{path}: expected a name such as data-HR-sparse_SPIN0.csr or hrs1_nao.csr")
    names = {other: parse_name(other) for other in (*reversed(files_in(path.parent)), path)}
    found = {
        name.role: other
        for other, name in names.items()
        if name and (name.step, name.is_new) == (own.step, own.is_new)
    }
    wanted = {
        "h0": ("Hamiltonian", "hrs1_nao.csr" if own.is_new else "data-HR-sparse_SPIN0.csr"),
        "s": ("overlap matrix", "sr_nao.csr or srs1_nao.csr" if own.is_new else "data-SR-sparse_SPIN0.csr"),
    }
    for role, (what, name) in wanted.items():
        if role not in found:
            raise InputError(f"{path}: the {what} is missing: there is no {name} next to it; {_HOW}")
    return found


def folders_of(path: Path) -> tuple[Path, Path]:
    """The folder in which ABACUS was started and that of its records, for a matrix file. They may be the same."""
    output = _above(path.parent) if Path(os.path.abspath(path.parent)).name == "matrix" else path.parent
    if Path(os.path.abspath(output)).name.startswith("OUT."):
        return _above(output), output
    if origin := _origin(path, output):
        return output, origin
    return (output if find_file(["STRU"], [output]) else _above(output)), output


def _above(folder: Path) -> Path:
    return Path(os.path.normpath(folder / ".."))


def _origin(path: Path, start: Path) -> Path | None:
    """The output folder in `start` from which a matrix file was moved or copied up, if that can be told."""
    folders = _output_folders(start)
    copied = [folder for folder in folders if _is_copy(path, folder / path.name)]
    left = copied or [folder for folder in folders if last_matrix_file(folder) is None]
    left = [folder for folder in left if writes_matrices(recorded_parameters(folder))]
    named = start / f"OUT.{Parameters.read(start / 'INPUT').word('suffix', 'ABACUS')}"
    if len(left) == 1:
        return left[0]
    return named if named in left else None


def _is_copy(path: Path, other: Path) -> bool:
    return os.path.isfile(other) and filecmp.cmp(path, other, shallow=False)


def _output_folders(start: Path) -> list[Path]:
    return sorted(folder for folder in start.glob("OUT.*") if os.path.isdir(folder))


def recorded_parameters(output: Path) -> Parameters:
    """The parameters that ABACUS wrote into an output folder as it started."""
    return Parameters.read(output / "INPUT", output / "INPUT.info")


def writes_matrices(parameters: Parameters) -> bool:
    """Whether a run may have written H(R). It may, if its parameters have no switch for that."""
    switches = [name for name in ("out_mat_hs2", "out_hsr") if name in parameters]
    return not switches or any(map(parameters.flag, switches))
