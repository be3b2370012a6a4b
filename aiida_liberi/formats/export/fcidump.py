"""FCIDUMP, the text format in which quantum-chemistry codes exchange a Hamiltonian in orthonormal orbitals."""

import warnings
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import packed_places, triangle
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.errors import AccuracyWarning
from aiida_liberi.formats.export.listing import write_rows
from aiida_liberi.machine.capacity import require_memory

_ROW = "%23.16e %4d %4d %4d %4d\n"
_NEGLIGIBLE = 1e-14
_BATCH = 2**20


def require_room(functions: int, orbitals: int) -> None:
    """Raise `NoMemoryError` unless the packed integrals and their half-transformed copy fit at once."""
    products, transformed = (n * (n + 1) // 2 for n in (functions, orbitals))
    require_memory(8 * products * (products // 2 + transformed))


def warn_of_gain(orbitals: FloatArray, error: float) -> None:
    """Each of an integral's four orbitals scales its error by the length of its coefficients."""
    if (gain := np.linalg.norm(orbitals, axis=0).max() ** 4) * error > 1e-2:
        message = (
            f"the basis is nearly dependent, and its orthonormal orbitals can enlarge errors of {error:.0e} "
            f"by {gain:.0e}: lower the tolerance, or give fewer orbitals"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def write_hamiltonian(path: Path, packed: FloatArray, hamiltonian: Hamiltonian, orbitals: FloatArray) -> None:
    """Write the packed integrals and the one-electron part, in the orbitals that are the given columns."""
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
