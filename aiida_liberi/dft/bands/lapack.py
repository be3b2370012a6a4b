"""The steps of a large Hermitian eigenproblem, taken one by one so that only the wanted states are formed.

NumPy has no such calls, and SciPy's wrappers keep other threads waiting. So SciPy's LAPACK is called through ctypes.
LAPACK reads our rows as columns, and so sees the complex conjugate of each Hermitian matrix.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack

from aiida_liberi.engine.common.arrays import FloatArray

_PANEL = 64  # columns of workspace, which let LAPACK work in blocks


class Cholesky:
    """S = L L† of a positive definite S, which turns H c = ε S c into an ordinary eigenproblem."""

    def __init__(self, overlap: np.ndarray) -> None:
        self._factor = np.array(overlap, order="C")
        n = len(overlap)
        _checked(_named(overlap, "dpotrf", "zpotrf"), "L", n, self._factor, n)

    def reduced(self, hamiltonian: np.ndarray) -> "Tridiagonal":
        """L⁻¹ H L⁻†, which has the same levels. H must be of the same type as S, and is overwritten."""
        n = len(hamiltonian)
        matrix = np.require(hamiltonian, self._factor.dtype, ["C", "W"])
        _checked(_named(matrix, "dsygst", "zhegst"), 1, "L", n, matrix, n, self._factor, n)
        return Tridiagonal(matrix)

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        """The c that belong to some eigenvectors of the `reduced` matrix. Both are columns."""
        rows = np.ascontiguousarray(vectors.conj().T)
        count, n = rows.shape
        _checked(_named(rows, "dtrtrs", "ztrtrs"), "L", "C", "N", n, count, self._factor, n, rows, n)
        return rows.conj().T


class Tridiagonal:
    """A Hermitian matrix, brought to a real tridiagonal form by reflections. The matrix is overwritten."""

    def __init__(self, matrix: np.ndarray) -> None:
        n = len(matrix)
        self._reflections = np.require(matrix, requirements=["C", "W"])
        self._scales = np.empty(n, matrix.dtype)
        self._diagonal = np.empty(n)
        self._beside = np.empty(n)
        work = np.empty(_PANEL * n, matrix.dtype)
        outputs = self._diagonal, self._beside, self._scales
        _checked(_named(matrix, "dsytrd", "zhetrd"), "L", n, self._reflections, n, *outputs, work, len(work))

    def eigenvalues(self) -> FloatArray:
        """All eigenvalues, ascending."""
        values = self._diagonal.copy()
        _checked("dsterf", len(values), values, self._beside.copy())
        return values

    def lowest(self, count: int) -> tuple[FloatArray, np.ndarray]:
        """So many of the lowest eigenvalues, and their eigenvectors as columns."""
        values, rows = self._all_pairs()
        rows = rows[:count].astype(self._reflections.dtype)
        count, n = rows.shape
        work = np.empty(_PANEL * (n + 2 * _PANEL), rows.dtype)
        name = _named(rows, "dormtr", "zunmtr")
        _checked(name, "L", "L", "N", n, count, self._reflections, n, self._scales, rows, n, work, len(work))
        return values[:count], rows.conj().T

    def _all_pairs(self) -> tuple[FloatArray, FloatArray]:
        """The eigenvalues of the tridiagonal form, and its eigenvectors as rows.

        Divide and conquer is about as quick as the methods for a few vectors, and safe for degenerate levels.
        """
        values = self._diagonal.copy()
        n = len(values)
        rows = np.empty((n, n))
        work = np.empty(1 + 4 * n + n**2)
        indices = np.empty(3 + 5 * n, np.intc)
        _checked(
            "dstedc", "I", n, values, self._beside.copy(), rows, n, work, len(work), indices, len(indices)
        )
        return values, rows


class Indefinite:
    """A = L D L† of a Hermitian A. `negative` counts its eigenvalues below 0. A complex A is overwritten."""

    def __init__(self, matrix: np.ndarray) -> None:
        n = len(matrix)
        self._factor = np.require(matrix, complex, ["C", "W"])
        self._pivots = np.empty(n, np.intc)
        work = np.empty(_PANEL * n, complex)
        _checked("zhetrf", "L", n, self._factor, n, self._pivots, work, len(work))
        # D has the signs of A's eigenvalues. Each of its 2 × 2 blocks has one of either sign.
        is_single = self._pivots > 0
        self.negative = int((self._factor.diagonal().real[is_single] < 0).sum() + (~is_single).sum() // 2)

    def solve(self, source: np.ndarray) -> np.ndarray:
        """A⁻¹ times a vector."""
        n = len(source)
        row = np.array(source.conj(), complex)
        _checked("zhetrs", "L", n, 1, self._factor, n, self._pivots, row, n)
        return row.conj()


def exceeds(matrix: np.ndarray, bound: float) -> bool:
    """Whether all eigenvalues of a Hermitian matrix lie above a bound. That is far quicker than to find them."""
    n = len(matrix)
    shifted = np.array(matrix, order="C")
    shifted[np.diag_indices(n)] -= bound
    return _status(_named(matrix, "dpotrf", "zpotrf"), "L", n, shifted, n) == 0


def _named(matrix: np.ndarray, real_name: str, complex_name: str) -> str:
    """The name of the routine for this matrix, which must be in double precision."""
    return {np.dtype(float): real_name, np.dtype(complex): complex_name}[matrix.dtype]


def _checked(name: str, *arguments: str | int | np.ndarray) -> None:
    if status := _status(name, *arguments):
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with the status {status}")


def _status(name: str, *arguments: str | int | np.ndarray) -> int:
    """Call a routine with all its arguments but the last, and return that one."""
    status = ctypes.c_int()
    _routine(name)(*map(_pointer, arguments), ctypes.byref(status))
    return status.value


def _pointer(argument: str | int | np.ndarray) -> object:
    if isinstance(argument, str):
        return ctypes.c_char_p(argument.encode())
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.byref(ctypes.c_int(argument))


@cache
def _routine(name: str) -> Callable[..., None]:
    """One of the routines that SciPy offers to Cython. It lets other threads run."""
    capsule = cython_lapack.__pyx_capi__[name]
    label_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(address_of(capsule, label_of(capsule)))
