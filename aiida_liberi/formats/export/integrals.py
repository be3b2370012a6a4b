"""Integrals and their derivatives, in the format that is asked for."""

import math
import os
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.electrons.repulsion import PackedRepulsion
from aiida_liberi.engine.results import array_shape
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.export import dense, fcidump, listing
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.capacity import require_disk
from aiida_liberi.machine.safe_write import check_writable, replacing

FORMATS = ("npy", "h5", "txt", "fcidump", "trexio")
_SYNONYMS = {"hdf5": "h5", "text": "txt"}


def output_format(path: PathLike, format: str | None = None) -> str:
    """The format that is named, or else the one that the suffix stands for."""
    name = os.path.basename(path).lower()
    found = name.rpartition(".")[2] if format is None else str(format).lower()
    found = _SYNONYMS.get(found, found)
    if found in FORMATS:
        return found
    if format is not None:
        raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {format!r}")
    if name.startswith("fcidump"):
        return "fcidump"
    raise InputError(f"{path}: the suffix names no format: use .npy, .h5, .txt, .fcidump or .trexio")


def check_export(
    system: System,
    path: PathLike,
    format: str | None = None,
    convention: str = "standard",
    packed: bool = False,
) -> str:
    """Refuse an export of integrals that cannot work, before they are computed. Returns the format."""
    format, target = output_format(path, format), check_writable(path)
    is_standard = Convention(system, convention).is_standard
    if format == "h5" and not is_standard:
        raise InputError(
            f"the HDF5 file is always in the standard convention: use .npy or .txt for {convention}"
        )
    if packed and format != "npy":
        raise InputError(
            f"only .npy can be packed: {format} holds each of the eight equal integrals once anyway"
        )
    if format in ("npy", "fcidump", "trexio"):
        size = 8 * math.prod(array_shape(system, packed))
        if format == "npy":
            require_disk(size, target.parent)
    return format


def check_orbital_export(path: PathLike) -> str:
    """Refuse a file that cannot take the integrals of chosen orbitals. Returns its format."""
    if (format := output_format(path)) == "txt":
        raise InputError(
            f"{path}: the integrals of chosen orbitals are written as .npy, .h5, .fcidump or .trexio"
        )
    check_writable(path)
    return format


def export_integrals(
    file: IntegralsFile,
    path: PathLike,
    format: str | None = None,
    convention: str = "standard",
    packed: bool = False,
    *,
    threshold: float | None = None,
    hamiltonian: Hamiltonian | None = None,
    orbitals: ArrayLike | None = None,
    frozen: Any = None,
) -> None:
    """Write stored integrals as ``npy``, ``h5``, ``txt`` or ``fcidump``.

    Parameters
    ----------
    packed
        For ``npy``: PySCF's ``s8`` vector, and not the array of shape (n, n, n, n).
    threshold
        For ``txt``: leave out what is no larger. By default, a hundredth of the tolerance.
    hamiltonian, orbitals
        For ``fcidump``: the one-electron part, and orthonormal orbitals as columns (by default Löwdin's),
        both in `convention`.
    frozen
        For ``fcidump``: the occupied columns outside `orbitals`, or how many leading ones of those to freeze.
    """
    system = file.system
    format, order = check_export(system, path, format, convention, packed), Convention(system, convention)
    if format != "fcidump" and (hamiltonian is not None or orbitals is not None or frozen is not None):
        raise InputError(f"a core Hamiltonian and orbitals are for FCIDUMP, not for {format}")
    smallest = _threshold(file, format, threshold)
    with replacing(path) as temporary:
        if format == "npy":
            with dense.mapped(temporary, array_shape(system, packed)) as out:
                file.array(packed, out, convention)
        elif format == "txt":
            listing.write_listing(temporary, file, order, smallest)
        elif format == "h5":
            file.copy_to(temporary)
        elif file.report["settings"].get("omega"):
            raise InputError(screened_refusal(format))
        elif hamiltonian is None:
            raise InputError(f"{format.upper()} needs the one-electron part of the Hamiltonian too")
        else:
            space = fcidump.checked_space(hamiltonian, orbitals, frozen)
            space = fcidump.space_for(hamiltonian, space, file.report["error_estimate"])
            repulsion = PackedRepulsion(file.array(True, None, convention))
            fcidump.write_hamiltonian(temporary, hamiltonian, space, repulsion)


def screened_refusal(format: str) -> str:
    """Why a ``fcidump`` or ``trexio`` file takes only the bare kernel."""
    return f"{format.upper()} holds a molecule's Hamiltonian, so its integrals cannot be screened by omega"


def export_derivatives(
    file: IntegralsFile,
    path: PathLike,
    format: str | None = None,
    convention: str = "standard",
    *,
    threshold: float | None = None,
) -> None:
    """Write stored derivatives as ``txt``, with twelve to a line, or as ``npy``.

    The array has shape (3, n, n, n, n) and moves the centre of the first function: the other three follow
    from the symmetry of (ij|kl). The ``h5`` file holds the integrals and their derivatives alike.
    """
    if not file.has_derivatives:
        raise InputError("these integrals were stored without derivatives: run again with --derivatives")
    format, order = output_format(path, format), Convention(file.system, convention)
    if format in ("fcidump", "trexio"):
        raise InputError(f"{format.upper()} holds no derivatives: use .npy, .txt or .h5")
    if format == "h5":
        return export_integrals(file, path, format, convention, threshold=threshold)
    smallest = _threshold(file, format, threshold)
    with replacing(path) as temporary:
        if format == "txt":
            listing.write_listing(temporary, file, order, smallest, derivatives=True)
        else:
            with dense.mapped(temporary, (3, *array_shape(file.system, False))) as out:
                dense.fill_derivatives(out, file, order)


def _threshold(file: IntegralsFile, format: str, given: float | None) -> float:
    """The size up to which the text list leaves values out."""
    if given is None:
        return float(file.report["settings"]["tolerance"] / 100)
    if format != "txt":
        raise InputError(f"a threshold is for the text list, not for {format}")
    if not isinstance(given, Real) or not 0 <= given < math.inf:
        raise InputError(f"the threshold must be a number, 0 or more, not {given!r}")
    return float(given)
