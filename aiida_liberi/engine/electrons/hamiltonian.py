"""What a many-electron calculation needs beside the repulsion integrals."""

import warnings
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.electrons.dependence import TIGHTEST_REPULSION, span, usable_span
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError, InputWarning

_DEPENDENT = 1e-8


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """All of a molecule's Hamiltonian but its repulsion integrals.

    Parameters
    ----------
    overlap, core
        The matrices S and h, where h is the kinetic energy plus the attraction of the nuclei or ions.
    constant
        The energy to add, such as the repulsion of the nuclei.
    electrons, spin
        The number of electrons, and how many of them are unpaired.
    kinetic
        The kinetic part of h, if it is known.
    left_out
        How many of the neutral molecule's electrons the user did not count. None with a user's own h, which
        may hold their field already.
    """

    overlap: FloatArray
    core: FloatArray
    constant: float
    electrons: int
    spin: int
    kinetic: FloatArray | None = None
    left_out: int | None = None

    @property
    def occupied(self) -> tuple[int, int]:
        """The numbers of electrons with spin up and with spin down."""
        return (self.electrons + self.spin) // 2, (self.electrons - self.spin) // 2

    def with_electrons(self, electrons: int, spin: int) -> "Hamiltonian":
        """A copy for another number of electrons, of which `spin` are unpaired."""
        return replace(self, electrons=electrons, spin=spin)

    def orthonormal(self, orbitals: ArrayLike | None, error: float = TIGHTEST_REPULSION) -> FloatArray:
        """Orthonormal orbitals as columns: the given ones, checked, or else Löwdin's, S^(-1/2).

        Where repulsion integrals of this `error` cannot serve the whole basis, there are no Löwdin orbitals.
        The eigenvectors of S that they can serve are then taken, with a warning.
        """
        if orbitals is None:
            columns = usable_span(self.overlap, error, self.occupied[0])
            whole = columns.shape[1] == len(columns)
            return np.asarray(columns @ (columns / np.linalg.norm(columns, axis=0)).T) if whole else columns
        given, size = real_array(orbitals, "the orbitals"), len(self.overlap)
        if given.ndim != 2 or len(given) != size or not 0 < given.shape[1] <= size:
            raise InputError(f"the orbitals must be up to {size} columns of {size} rows, not {given.shape}")
        if (defect := np.abs(given.T @ self.overlap @ given - np.eye(given.shape[1])).max()) > 1e-4:
            raise InputError(
                f"the orbitals are not orthonormal: CᵀSC is {defect:.1e} from the identity. "
                "Are they columns, and in the convention that you named?"
            )
        if self.electrons + self.spin > 2 * given.shape[1]:
            raise InputError(f"{self.electrons} electrons do not fit in {given.shape[1]} orbitals")
        return given


def require_all_electron(system: System) -> None:
    """Refuse pseudo-orbitals, whose energy among bare nuclei means nothing."""
    if pseudo := pseudo_species(system):
        raise InputError(
            f"{', '.join(pseudo)} {'has' if len(pseudo) == 1 else 'have'} pseudo-orbitals, which give a "
            "meaningless energy with bare nuclei: pass your own core Hamiltonian (kinetic energy plus "
            "pseudopotential) and the number of valence electrons, or use an all-electron basis"
        )


def checked_core(system: System, core: ArrayLike) -> FloatArray:
    """A user's core Hamiltonian as an (n, n) array, once it proves real and symmetric."""
    matrix = real_array(core, "the core Hamiltonian")
    if matrix.shape != (system.size,) * 2:
        raise InputError(f"the core Hamiltonian has shape {matrix.shape}, but needs {(system.size,) * 2}")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError("the core Hamiltonian must be symmetric")
    return (matrix + matrix.T) / 2


def checked_constant(constant: ArrayLike) -> float:
    """A user's constant energy, once it proves one finite number."""
    if (energy := real_array(constant, "the constant")).ndim:
        raise InputError("the constant must be one number")
    return float(energy)


def count_electrons(system: System, charge: int, electrons: int | None, spin: int | None) -> tuple[int, int]:
    """The number of electrons, and how many are unpaired: by default, as few as possible."""
    for name, value in (("charge", charge), ("electrons", electrons), ("spin", spin)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
            raise InputError(f"{name} must be a whole number, not {value!r}")
    if electrons is None:
        if pseudo_species(system):
            raise InputError("with pseudo-orbitals, give the number of valence electrons too")
        electrons = int(system.charges.sum()) - (charge or 0)
    elif charge:
        raise InputError("give either the charge or the number of electrons, not both")
    spin = electrons % 2 if spin is None else spin
    if electrons < 1 or not 0 <= spin <= electrons or (electrons - spin) % 2:
        raise InputError(
            f"there is no state of {electrons} electrons of which {spin} are unpaired (spin = 2S)"
        )
    if electrons + spin > 2 * system.size:
        raise InputError(f"{electrons} electrons, {spin} unpaired, do not fit in {system.size} functions")
    return int(electrons), int(spin)


def nuclear_repulsion(system: System) -> float:
    """Σ Z_A Z_B / R_AB over pairs of nuclei; or 0 with pseudo-orbitals, whose ions' charges are unknown."""
    return 0.0 if pseudo_species(system) else float(system.charges @ _nuclear_potentials(system)) / 2


def warn_of_missing_cores(system: System, overlap: FloatArray, core: FloatArray) -> None:
    """Warn of pseudo-orbitals that no file marked as such.

    They show in an atom beyond helium whose lowest level lies above 60% of a 1s electron's, -Z²/2.
    """
    for atom, (z, potential) in enumerate(zip(system.charges, _nuclear_potentials(system), strict=True)):
        own = (slice(*system.offsets[atom : atom + 2]),) * 2
        columns = span(overlap[own], _DEPENDENT)
        if z > 2 and np.linalg.eigvalsh(columns.T @ core[own] @ columns)[0] + potential > -0.6 * z**2 / 2:
            message = (
                f"the basis of {system.symbols[atom]} has no function like a 1s core: if these are "
                "pseudo-orbitals, the energy means nothing without your own core Hamiltonian"
            )
            warnings.warn(message, InputWarning, stacklevel=4)
            return


def _nuclear_potentials(system: System) -> FloatArray:
    """Σ Z/R of the other nuclei, at each nucleus."""
    charges = system.charges
    distances = np.linalg.norm(system.positions[:, None] - system.positions, axis=-1)
    distances[np.eye(len(charges), dtype=bool) | (np.outer(charges, charges) == 0)] = np.inf
    if distances.min() < 1e-8:
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        raise InputError(f"the nuclei of atoms {first} and {second} coincide: make one a ghost")
    return np.asarray((charges / distances).sum(axis=1))


def pseudo_species(system: System) -> list[str]:
    """The species with a nucleus whose basis is marked as one of pseudo-orbitals."""
    nuclei = (symbol for atom, symbol in enumerate(system.symbols) if atom not in system.ghosts)
    return [symbol for symbol in dict.fromkeys(nuclei) if system.bases[symbol].pseudo]
