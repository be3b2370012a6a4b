"""A shell's U matrix, as ``.npy`` or as a text list."""

import os

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.safe_write import check_writable, replacing

FORMAT_VERSION = 1


def check_matrix_file(path: PathLike) -> str:
    """Refuse a file that `export_matrix` could not write. Returns its suffix."""
    if (suffix := os.path.splitext(path)[1].lower()) not in (".npy", ".txt"):
        raise InputError(f"{path}: the U matrix is written as .npy or .txt")
    check_writable(path)
    return suffix


def export_matrix(matrix: FloatArray, names: list[str], settings: Settings, path: PathLike) -> None:
    """Write U[a, b, c, d].

    The text list has the elements that are not zero. Its header gives the `names` of the orbitals, and the
    tolerance and the interaction v of `settings`.
    """
    suffix = check_matrix_file(path)
    with replacing(path) as temporary, open(temporary, "wb") as file:
        if suffix == ".npy":
            return np.save(file, matrix)
        header = [
            "aiida-liberi: U[a, b, c, d] = <ab|v|cd> in hartree, with indices from 0",
            f"format_version = {FORMAT_VERSION}",
            f"tolerance = {settings.tolerance:g}",
            f"omega = {settings.omega or 0!r}",
            *([f"kernel = {settings.kernel}"] if settings.omega else []),
            *(f"orbital {n} = {name}" for n, name in enumerate(names)),
            "a b c d value",
        ]
        rows = np.column_stack([np.argwhere(matrix), matrix[matrix != 0]])
        np.savetxt(file, rows, "%d %d %d %d %23.16e", header="\n".join(header))
