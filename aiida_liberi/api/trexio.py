"""Write a molecule's orbitals and integrals as TREXIO."""

from typing import Any

from numpy.typing import ArrayLike

from aiida_liberi.api.integrals import eri
from aiida_liberi.api.one_electron import one_electron
from aiida_liberi.api.pyscf_bridge import hamiltonian_of
from aiida_liberi.engine.common.orbitals import checked_orbitals
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.electrons.hamiltonian import checked_constant, count_electrons, pseudo_species
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.export import trexio
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.safe_write import check_writable, replacing


def write_trexio(
    system: System,
    path: PathLike,
    tolerance: float = 1e-6,
    *,
    orbitals: ArrayLike | None = None,
    charge: int = 0,
    spin: int | None = None,
    core: ArrayLike | None = None,
    electrons: int | None = None,
    constant: float | None = None,
    convention: str = "standard",
    workers: Any = None,
) -> None:
    """Write a molecule's atoms, basis, one-electron matrices and repulsion integrals as a TREXIO file.

    The file has TREXIO's own order of the functions. `convention` is that of the `orbitals` and the `core` that
    you give. Pseudo-orbitals without a `core` get only the overlap and kinetic matrices.

    Parameters
    ----------
    orbitals
        Columns as (n, m), or (2, n, m) for two spins. The file then has these as its molecular orbitals, and
        their repulsion integrals in place of those of the basis.

    The other parameters are those of `to_pyscf`.
    """
    check_writable(path)
    contents = contents_of(
        system, orbitals, tolerance, charge, spin, core, electrons, constant, convention, workers
    )
    report: dict[str, Any] = {}
    packed = eri(
        system, tolerance, None, True, trexio.ORDER, workers, orbitals=contents.orbitals, report=report
    )
    with replacing(path) as temporary:
        trexio.write(temporary, contents, packed, report["error_estimate"], in_orbitals=orbitals is not None)


def contents_of(
    system: System,
    orbitals: ArrayLike | None,
    tolerance: float,
    charge: int,
    spin: int | None,
    core: ArrayLike | None,
    electrons: int | None,
    constant: float | None,
    convention: str,
    workers: Any = None,
) -> trexio.Contents:
    """All of a TREXIO file but the repulsion integrals. The parameters are those of `write_trexio`."""
    trexio.library()
    if not isinstance(system, System) or system.periodic:
        raise InputError("TREXIO files are written for a System that is a molecule")
    given, wanted = Convention(system, convention), Convention(system, trexio.ORDER)
    if orbitals is not None:
        orbitals = wanted.apply(given.undo(checked_orbitals(orbitals, system.size), [-2]), [-2])
    if core is None and pseudo_species(system):
        counted = None
        if electrons is not None or charge or spin is not None:
            count, unpaired = count_electrons(system, charge, electrons, spin)
            counted = (count + unpaired) // 2, (count - unpaired) // 2
        energy = None if constant is None else checked_constant(constant)
        overlap, kinetic, _ = one_electron(system, tolerance, trexio.ORDER, workers)
        return trexio.Contents(system, {"overlap": overlap, "kinetic": kinetic}, counted, energy, orbitals)
    own = hamiltonian_of(system, tolerance, charge, spin, core, electrons, constant, convention, workers)
    assert own.kinetic is not None
    matrices = {"overlap": own.overlap, "kinetic": own.kinetic, "core_hamiltonian": own.core}
    if core is None:
        matrices["potential_n_e"] = own.core - own.kinetic
    matrices = {name: wanted.apply(given.undo(matrix)) for name, matrix in matrices.items()}
    known = constant is not None or not pseudo_species(system)
    return trexio.Contents(system, matrices, own.occupied, own.constant if known else None, orbitals)
