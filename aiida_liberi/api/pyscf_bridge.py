"""Hand a molecule to quantum-chemistry codes: to PySCF in memory, and to any other as FCIDUMP."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.api.integrals import eri
from aiida_liberi.api.one_electron import one_electron
from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.electrons import hamiltonian as parts
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.export import fcidump
from aiida_liberi.formats.text.source import PathLike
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

    Its ``MP2()``, ``CCSD()`` and other methods that need only the Hamiltonian work as usual.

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
    try:
        from pyscf import gto, scf
    except ImportError:
        raise InputError("to_pyscf needs PySCF: pip install pyscf") from None
    own = hamiltonian_of(system, tolerance, charge, spin, core, electrons, constant, convention, workers)
    packed = eri(system, tolerance, packed=True, convention=convention, workers=workers)
    mol = gto.M()
    mol.nelectron, mol.spin, mol.nao, mol.incore_anyway = own.electrons, own.spin, system.size, True
    mol.enuc = own.constant

    class LiberiHF(scf.uhf.UHF if own.spin else scf.hf.RHF):  # type: ignore[misc]
        def get_ovlp(self, mol: Any = None) -> FloatArray:
            return own.overlap.copy()

        def get_hcore(self, mol: Any = None) -> FloatArray:
            return own.core.copy()

        def energy_nuc(self) -> float:
            return own.constant

        def get_init_guess(self, mol: Any = None, key: Any = None, s1e: Any = None) -> FloatArray:
            return _annealed_density(own, packed)

    field = LiberiHF(mol)
    field._eri = packed
    return field


def write_fcidump(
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
    """Write a molecule's Hamiltonian as FCIDUMP. This needs no PySCF.

    `orbitals` are orthonormal columns in `convention`; by default, Löwdin's. The other parameters are those
    of `to_pyscf`.
    """
    check_writable(path)
    own = hamiltonian_of(system, tolerance, charge, spin, core, electrons, constant, convention, workers)
    columns, report = own.orthonormal(orbitals), dict[str, Any]()
    fcidump.require_room(*columns.shape)
    packed = eri(system, tolerance, packed=True, convention=convention, workers=workers, report=report)
    fcidump.warn_of_gain(columns, report["error_estimate"])
    with replacing(path) as temporary:
        fcidump.write_hamiltonian(temporary, packed, own, columns)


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
    electrons, spin = parts.count_electrons(system, charge, electrons, spin)
    energy = real_array(parts.nuclear_repulsion(system) if constant is None else constant, "the constant")
    if energy.ndim:
        raise InputError("the constant must be one number")
    overlap, kinetic, attraction = one_electron(system, tolerance, convention, workers)
    if given is None:
        given = kinetic + attraction
        parts.warn_of_missing_cores(system, overlap, given)
    return Hamiltonian(overlap, given, float(energy), electrons, spin)


def _annealed_density(own: Hamiltonian, packed: FloatArray) -> FloatArray:
    """A first density, from Hartree-Fock with Fermi occupations that are slowly cooled.

    PySCF's atomic guesses need Gaussians, and the core Hamiltonian alone often leads to an excited state.
    """
    from pyscf.scf.hf import dot_eri_dm
    from scipy.optimize import brentq
    from scipy.special import expit

    values, vectors = np.linalg.eigh(own.overlap)
    span = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
    density = np.zeros_like(own.core)
    pairs = min(own.electrons / 2, span.shape[1] - 1e-9)
    for temperature in np.geomspace(0.5, 0.03, 30):
        coulomb, exchange = dot_eri_dm(packed, density, hermi=1)
        levels, orbitals = np.linalg.eigh(span.T @ (own.core + coulomb - exchange / 2) @ span)
        scaled, orbitals = levels / temperature, span @ orbitals
        fermi = brentq(lambda mu, e: expit(mu - e).sum() - pairs, scaled[0] - 50, scaled[-1] + 50, (scaled,))
        density += 0.3 * (2 * orbitals * expit(fermi - scaled) @ orbitals.T - density)
    counts = (own.electrons + own.spin) // 2, (own.electrons - own.spin) // 2
    up, down = (orbitals[:, :count] @ orbitals[:, :count].T for count in counts)
    return np.array([up, down]) if own.spin else up + down
