"""Matrices from users' files: densities, core Hamiltonians and orbitals."""

import os

import numpy as np

from aiida_liberi.engine.common.arrays import real_array
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.text.columns import numeric_rows
from aiida_liberi.formats.text.source import PathLike, Source, table

_NPY = b"\x93NUMPY"


def read_matrix(path: PathLike) -> np.ndarray:
    """A finite real or complex array from a ``.npy`` file, or a real matrix from text, one row to a line.

    Pickles are never loaded. The shape is for the caller to check.
    """
    name = os.path.expanduser(path)
    array = _read_npy(name) if _is_npy(name) else _read_text(Source.read(path))
    with located(name):
        if array.dtype.kind not in "iufc":
            raise InputError(f"expected numbers, but the array holds {array.dtype}")
        real = real_array(array.real, "the matrix")
        return real + 1j * real_array(array.imag, "the matrix") if array.dtype.kind == "c" else real


def _is_npy(name: str) -> bool:
    """Whether the file starts with NumPy's magic bytes, whatever its suffix."""
    if not os.path.isfile(name) or not os.access(name, os.R_OK):
        return False
    with open(name, "rb") as file:
        return file.read(len(_NPY)) == _NPY


def _read_npy(name: str) -> np.ndarray:
    try:
        # Mapping the file checks its length against the header before anything is allocated.
        return np.asarray(np.load(name, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # A damaged header fails in NumPy's tokenizer in many ways.
        raise InputError(
            f"{name}: the .npy file is cut off, damaged or holds Python objects: {error}"
        ) from None


def _read_text(source: Source) -> np.ndarray:
    if source.is_binary:
        raise source.error("expected a .npy file, as numpy.save writes it, or a matrix as text")
    if not (rows := numeric_rows(source)):
        raise source.error("there is no row of numbers")
    return table(rows, len(rows[0].words))
