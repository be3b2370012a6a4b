"""FCIDUMP, the text format in which quantum-chemistry codes exchange a Hamiltonian in orthonormal orbitals."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.electrons import dependence
from aiida_liberi.engine.electrons.active_space import ActiveHamiltonian, ActiveSpace
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.electrons.repulsion import Repulsion
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.formats.export.listing import write_rows
from aiida_liberi.machine.capacity import require_memory

_ROW = "%23.16e %4d %4d %4d %4d\n"
_NEGLIGIBLE = 1e-14
_LARGEST_ERROR = 1e-2  # of the bound on the errors of the file's integrals, in hartree


def require_room(functions: int, orbitals: int) -> None:
    """Raise `NoMemoryError` unless the packed integrals, and their half and fully transformed copies, fit at once."""
    products, transformed = (n * (n + 1) // 2 for n in (functions, orbitals))
    size = 8 * (products * (products // 2 + transformed) + transformed**2 // 2)
    require_memory(size, advice="choose fewer orbitals, and freeze the occupied ones that they leave out")


def checked_space(hamiltonian: Hamiltonian, orbitals: ArrayLike | None, frozen: Any) -> ActiveSpace | None:
    """The active space of a user's `orbitals` and `frozen`. None stands for all of Löwdin's orbitals."""
    if orbitals is not None:
        return ActiveSpace.of(hamiltonian, orbitals, frozen)
    if frozen is not None and not (np.isscalar(frozen) and not frozen):
        raise InputError("frozen orbitals lie outside the active ones, so give those too, as orbitals")
    return None


def needed_tolerance(hamiltonian: Hamiltonian, space: ActiveSpace | None, tolerance: float) -> float:
    """The tolerance for integrals of the basis that are to be transformed to `space`, or to Löwdin's orbitals.

    It is tighter than `tolerance` if the orbitals magnify errors, as those of a nearly dependent basis do.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # `space_for` says what is dropped
        columns = hamiltonian.orthonormal(None) if space is None else space.columns
    eigenvalue = float(np.linalg.norm(columns, 2) ** -2)
    return dependence.repulsion_tolerance(tolerance, eigenvalue, _LARGEST_ERROR / _gain(columns))


def space_for(hamiltonian: Hamiltonian, space: ActiveSpace | None, error: float) -> ActiveSpace:
    """The orbitals of the file, for integrals of the basis with this error. It warns if they magnify the error."""
    if space is None:
        columns = hamiltonian.orthonormal(None, error)
        space = ActiveSpace(columns[None], (columns[:, :0],) * 2, hamiltonian.occupied)
    require_room(*space.columns.shape)
    warn_of_gain(space.columns, error)
    return space


def warn_of_gain(orbitals: FloatArray, error: float) -> None:
    """Warn if the orbitals can magnify the integrals' error beyond `_LARGEST_ERROR`."""
    if (gain := _gain(orbitals)) * error > _LARGEST_ERROR:
        message = (
            f"the basis is nearly dependent, and its orthonormal orbitals can enlarge errors of {error:.0e} "
            f"by {gain:.0e}: lower the tolerance, or give fewer orbitals"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def write_hamiltonian(path: Path, hamiltonian: Hamiltonian, space: ActiveSpace, repulsion: Repulsion) -> None:
    """Write the Hamiltonian of the electrons in an active space.

    Two sets of orbitals give Molpro's unrestricted form: IUHF=1, and the sections (↑↑|↑↑), (↓↓|↓↓), (↑↑|↓↓), h↑
    and h↓, each ended by a line of zeros.
    """
    own = ActiveHamiltonian.of(hamiltonian, space, repulsion)
    (sets, count, _), (up, down) = own.core.shape, own.occupied
    p, q = np.tril_indices(count)
    pairs, places = np.column_stack([p, q]) + 1, [triangle(p + n * count, q + n * count) for n in range(sets)]
    separator = _ROW % (0, 0, 0, 0, 0) * (sets - 1)
    with open(path, "w", encoding="ascii") as file:

        def write(values: FloatArray, bra: IntArray, kets: IntArray) -> None:
            rows = np.column_stack([values, *np.broadcast_arrays(bra, kets)])
            write_rows(file, _ROW, rows[np.abs(values) > _NEGLIGIBLE])

        file.write(
            f" &FCI NORB={count},NELEC={up + down},MS2={up - down},\n  ORBSYM={'1,' * count}\n  ISYM=1,\n"
        )
        file.write("  IUHF=1,\n" * (sets - 1) + " &END\n")
        for bras, kets in [(0, 0), (1, 1), (0, 1)][: 2 * sets - 1]:
            for pq, pair in enumerate(pairs):
                stop = pq + 1 if bras == kets else None
                write(own.packed[triangle(places[bras][pq], places[kets][:stop])], pair, pairs[:stop])
            file.write(separator)
        for core in own.core:
            write(core[p, q], pairs, np.zeros_like(pairs))
            file.write(separator)
        file.write(_ROW % (own.constant, 0, 0, 0, 0))


def _gain(orbitals: FloatArray) -> float:
    """Each of an integral's four orbitals scales its error by up to the length of its coefficients."""
    return float(np.linalg.norm(orbitals, axis=0).max() ** 4)
