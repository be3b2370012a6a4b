"""FCIDUMP, the text format in which quantum-chemistry codes exchange a Hamiltonian in orthonormal orbitals."""

import warnings
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import packed_places, triangle
from aiida_liberi.engine.electrons import dependence, mean_field
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.formats.export.listing import write_rows
from aiida_liberi.machine.capacity import require_memory

_ROW = "%23.16e %4d %4d %4d %4d\n"
_NEGLIGIBLE = 1e-14
_BATCH = 2**20
_LARGEST_ERROR = 1e-2  # of the bound on the errors of the file's integrals, in hartree


def require_room(functions: int, orbitals: int) -> None:
    """Raise `NoMemoryError` unless the packed integrals and their half-transformed copy fit at once."""
    products, transformed = (n * (n + 1) // 2 for n in (functions, orbitals))
    require_memory(8 * products * (products // 2 + transformed))


def needed_tolerance(hamiltonian: Hamiltonian, orbitals: ArrayLike | None, tolerance: float) -> float:
    """The tolerance to compute the repulsion integrals with, for the given orbitals or else for Löwdin's.

    It is tighter than `tolerance` if the orbitals magnify errors, as those of a nearly dependent basis do.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # `orbitals_for` says what is dropped
        columns = hamiltonian.orthonormal(orbitals)
    eigenvalue = float(np.linalg.norm(columns, 2) ** -2)
    return dependence.repulsion_tolerance(tolerance, eigenvalue, _LARGEST_ERROR / _gain(columns))


def orbitals_for(hamiltonian: Hamiltonian, orbitals: ArrayLike | None, error: float) -> FloatArray:
    """The orbitals of the file as columns, for integrals of this error, with a warning if they magnify it."""
    columns = hamiltonian.orthonormal(orbitals, error)
    require_room(*columns.shape)
    warn_of_gain(columns, error)
    return columns


def check_frozen(hamiltonian: Hamiltonian, orbitals: ArrayLike | None, frozen: int) -> None:
    """Refuse a number of frozen orbitals that leaves no electron, or that has no orbitals to count in."""
    most = min(hamiltonian.occupied[1], (hamiltonian.electrons - 1) // 2)
    if isinstance(frozen, bool) or not isinstance(frozen, Integral) or not 0 <= frozen <= most:
        raise InputError(f"frozen must be a whole number from 0 to {most}, not {frozen!r}")
    if frozen and orbitals is None:
        raise InputError("frozen counts the leading columns of your orbitals, so give those too")


def warn_of_gain(orbitals: FloatArray, error: float) -> None:
    """Warn if the orbitals can magnify the integrals' error beyond `_LARGEST_ERROR`."""
    if (gain := _gain(orbitals)) * error > _LARGEST_ERROR:
        message = (
            f"the basis is nearly dependent, and its orthonormal orbitals can enlarge errors of {error:.0e} "
            f"by {gain:.0e}: lower the tolerance, or give fewer orbitals"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def write_hamiltonian(
    path: Path, packed: FloatArray, hamiltonian: Hamiltonian, orbitals: FloatArray, frozen: int = 0
) -> None:
    """Write the packed integrals and the one-electron part, in the orbitals that are the given columns.

    The first `frozen` columns, or else a core that the columns leave out, are doubly occupied. Their field goes
    into the file's one-electron part, and their energy into its constant.
    """
    core = orbitals[:, :frozen] if frozen else mean_field.left_out_core(hamiltonian, packed, orbitals)
    if core.size:
        hamiltonian = mean_field.with_frozen(hamiltonian, packed, core)
    hamiltonian = hamiltonian.with_electrons(hamiltonian.electrons - 2 * frozen, hamiltonian.spin)
    orbitals = orbitals[:, frozen:]
    count = orbitals.shape[1]
    pairs = np.transpose(np.tril_indices(count)) + 1
    half = _half_transformed(packed, orbitals)
    with open(path, "w", encoding="ascii") as file:

        def write(values: FloatArray, bra: IntArray, kets: IntArray) -> None:
            rows = np.column_stack([values, *np.broadcast_arrays(bra, kets)])
            write_rows(file, _ROW, rows[np.abs(values) > _NEGLIGIBLE])

        file.write(f" &FCI NORB={count},NELEC={hamiltonian.electrons},MS2={hamiltonian.spin},\n")
        file.write(f"  ORBSYM={'1,' * count}\n  ISYM=1,\n &END\n")
        for pq, pair in enumerate(pairs):
            write(_transformed(half[pq], orbitals)[: pq + 1], pair, pairs[: pq + 1])
        write((orbitals.T @ hamiltonian.core @ orbitals)[np.tril_indices(count)], pairs, np.zeros_like(pairs))
        file.write(_ROW % (hamiltonian.constant, 0, 0, 0, 0))


def _gain(orbitals: FloatArray) -> float:
    """Each of an integral's four orbitals scales its error by up to the length of its coefficients."""
    return float(np.linalg.norm(orbitals, axis=0).max() ** 4)


def _half_transformed(packed: FloatArray, orbitals: FloatArray) -> FloatArray:
    """(pq|ij) = Σ C_kp C_lq (kl|ij), with the pair pq packed along the rows and ij along the columns."""
    products, transformed = (n * (n + 1) // 2 for n in orbitals.shape)
    half, every = np.empty((transformed, products)), np.arange(products)
    for rows in np.array_split(every, min(products, 1 + products**2 // _BATCH)):
        half[:, rows] = _transformed(packed[triangle(rows[:, None], every)], orbitals).T
    return half


def _transformed(triangles: FloatArray, orbitals: FloatArray) -> FloatArray:
    """CᵀXC, for symmetric matrices X whose lower triangles lie along the last axis."""
    result = orbitals.T @ triangles[..., packed_places(len(orbitals))] @ orbitals
    p, q = np.tril_indices(orbitals.shape[1])
    return np.asarray(result[..., p, q])
