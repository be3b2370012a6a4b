"""Hand a molecule to quantum-chemistry codes: to PySCF in memory, and to any other as FCIDUMP."""

import math
import warnings
from typing import Any

from numpy.typing import ArrayLike

from aiida_liberi.api.arguments import prepare
from aiida_liberi.api.integrals import eri
from aiida_liberi.api.one_electron import one_electron, overlap
from aiida_liberi.api.pyscf_bridge.direct import DirectRepulsion
from aiida_liberi.api.pyscf_bridge.integrals import Integrals
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.electrons import atom, dependence
from aiida_liberi.engine.electrons import hamiltonian as parts
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.electrons.repulsion import PackedRepulsion, Repulsion
from aiida_liberi.engine.results import array_shape
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.formats.export import fcidump
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.machine.safe_write import check_writable, replacing


def to_pyscf(
    system: System,
    tolerance: float = 1e-6,
    *,
    charge: int = 0,
    spin: int | None = None,
    core: ArrayLike | None = None,
    electrons: int | None = None,
    constant: float | None = None,
    convention: str = "standard",
    workers: Any = None,
) -> Any:
    """PySCF's Hartree-Fock object for a molecule, ready to ``run()``: RHF, or UHF for an open shell.

    Its ``MP2()``, ``CCSD()`` and other methods that need only the Hamiltonian work as usual, and so do the
    frozen core, Mulliken charges, dipoles and pickling. What needs Gaussians raises an error that says so. In a
    nearly dependent basis the tolerance is tightened, and what that cannot save is dropped, with a warning.

    Parameters
    ----------
    charge, spin
        The net charge, and the number of unpaired electrons: by default, as few as possible.
    core
        Your own one-electron Hamiltonian, in `convention`. Pseudo-orbitals need it, and `electrons`.
    electrons
        The number of electrons, in place of `charge`.
    constant
        The energy to add. By default the nuclear repulsion, or 0 with pseudo-orbitals.

    The other parameters are those of `eri`.
    """
    from aiida_liberi.api.pyscf_bridge.mole import TabulatedMole
    from aiida_liberi.api.pyscf_bridge.scf import TabulatedRHF, TabulatedUHF

    own = hamiltonian_of(system, tolerance, charge, spin, core, electrons, constant, convention, workers)
    lowest = 1.0 if _is_atom(system) else dependence.lowest_kept(own.overlap)
    needed = dependence.repulsion_tolerance(tolerance, lowest)
    packed, error = _repulsion(system, needed, convention, workers)
    own.orthonormal(None, error)  # says which functions Hartree-Fock will drop
    mol = TabulatedMole.of(Integrals(system, own, packed, needed, error, convention, workers))
    return TabulatedUHF(mol) if own.spin else TabulatedRHF(mol)


def write_fcidump(
    system: System,
    path: PathLike,
    tolerance: float = 1e-6,
    *,
    orbitals: ArrayLike | None = None,
    frozen: ArrayLike | None = None,
    charge: int = 0,
    spin: int | None = None,
    core: ArrayLike | None = None,
    electrons: int | None = None,
    constant: float | None = None,
    convention: str = "standard",
    workers: Any = None,
) -> None:
    """Write a molecule's Hamiltonian as FCIDUMP.

    Parameters
    ----------
    orbitals
        The file's orbitals, as orthonormal columns in `convention`; by default, Löwdin's. Two sets, for spin up
        and spin down, give the unrestricted form. Memory follows their number, and not the size of the basis.
    frozen
        Doubly occupied columns outside `orbitals`, or in the unrestricted form one set for each spin. Their field
        and energy go into the one-electron part and the constant, and their electrons are taken off the
        molecule's. A number freezes so many leading columns of `orbitals`.

    The other parameters are those of `to_pyscf`.
    """
    check_writable(path)
    own = hamiltonian_of(system, tolerance, charge, spin, core, electrons, constant, convention, workers)
    space = fcidump.checked_space(own, orbitals, frozen)
    repulsion: Repulsion
    if space is not None and space.active.shape[2] < system.size and not _is_atom(system):
        repulsion = DirectRepulsion(system, space.columns, tolerance, convention, workers)
    else:  # the basis has no more integrals than the file, or they are an atom's and cost little
        needed = tolerance if _is_atom(system) else fcidump.needed_tolerance(own, space, tolerance)
        fcidump.require_room(system.size, system.size if space is None else space.columns.shape[1])
        packed, error = _repulsion(system, needed, convention, workers)
        space, repulsion = fcidump.space_for(own, space, error), PackedRepulsion(packed)
    with replacing(path) as temporary:
        fcidump.write_hamiltonian(temporary, own, space, repulsion)


def hamiltonian_of(
    system: System,
    tolerance: float = 1e-6,
    charge: int = 0,
    spin: int | None = None,
    core: ArrayLike | None = None,
    electrons: int | None = None,
    constant: float | None = None,
    convention: str = "standard",
    workers: Any = None,
) -> Hamiltonian:
    """All of a molecule's Hamiltonian but the repulsion integrals. The parameters are those of `to_pyscf`."""
    if not isinstance(system, System) or system.periodic:
        raise InputError("PySCF and FCIDUMP take a System that is a molecule")
    if core is None:
        parts.require_all_electron(system)
    given = None if core is None else parts.checked_core(system, core)
    counted, spin = parts.count_electrons(system, charge, electrons, spin)
    energy = parts.nuclear_repulsion(system) if constant is None else parts.checked_constant(constant)
    needed = dependence.one_electron_tolerance(tolerance, _lowest_eigenvalue(system, tolerance, workers))
    s, kinetic, attraction = one_electron(system, needed, convention, workers)
    left_out = None
    if given is None:
        given, left_out = (
            kinetic + attraction,
            0 if electrons is None else int(system.charges.sum()) - counted,
        )
        parts.warn_of_missing_cores(system, s, given)
    return Hamiltonian(s, given, energy, counted, spin, kinetic, left_out)


def _is_atom(system: System) -> bool:
    """Whether the system is a lone atom, whose repulsion integrals are exact and need no tightening."""
    return len(system.symbols) == 1


def _repulsion(system: System, tolerance: float, convention: str, workers: Any) -> tuple[FloatArray, float]:
    """The packed repulsion integrals, and the error that a nearly dependent basis can magnify."""
    if _is_atom(system):
        order = Convention(system, convention)
        require_memory(8 * math.prod(array_shape(system, True)))
        with one_blas_thread():
            return atom.atom_integrals(
                system.bases[system.symbols[0]], order.order, order.signs
            ), atom.ROUNDING
    report: dict[str, Any] = {}
    packed = eri(system, tolerance, packed=True, convention=convention, workers=workers, report=report)
    return packed, report["error_estimate"]


def _lowest_eigenvalue(system: System, tolerance: float, workers: Any) -> float:
    """The smallest eigenvalue of the overlap matrix that will be kept, from a quick overlap of its own."""
    prepare(system, tolerance, None, workers, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # `one_electron` warns of the matrix that is used
        return dependence.lowest_kept(overlap(system, tolerance=1e-8, workers=workers))
