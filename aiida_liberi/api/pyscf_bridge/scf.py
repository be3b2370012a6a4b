"""PySCF's Hartree-Fock classes, on the integrals of a `TabulatedMole`."""

import warnings
from typing import Any, NoReturn, Self

import numpy as np
from pyscf import lib, scf
from scipy.linalg import block_diag

from aiida_liberi.api.pyscf_bridge.mole import TabulatedMole, refuse, refuse_moving
from aiida_liberi.engine.electrons import dependence
from aiida_liberi.engine.electrons.mean_field import annealed_density
from aiida_liberi.errors import AccuracyWarning

_COLLAPSED = 1e-2  # hartree


class Tabulated:
    """What differs from Hartree-Fock with Gaussians. PySCF keeps this mixin when it converts RHF to UHF or GHF."""

    mol: TabulatedMole

    def __init__(self, mol: TabulatedMole) -> None:
        super().__init__(mol)  # type: ignore[call-arg]
        self._eri = mol._integrals.packed

    def get_init_guess(self: Any, mol: Any = None, key: Any = None, **options: Any) -> np.ndarray:
        """The density `key`, that of the checkpoint file for ``chkfile``, and otherwise our own guess."""
        if isinstance(key, np.ndarray):
            return key
        if str(key).lower().startswith("chk"):
            stored = scf.chkfile.load(self.chkfile, "scf")
            return np.asarray(self.make_rdm1(stored["mo_coeff"], stored["mo_occ"]))
        integrals = self.mol._integrals
        up, down = getattr(self, "nelec", self.mol.nelec)
        density = annealed_density(
            integrals.hamiltonian.with_electrons(up + down, up - down), integrals.packed
        )
        spins = density if density.ndim == 3 else np.array([density / 2] * 2)
        if isinstance(self, scf.ghf.GHF):
            return np.asarray(block_diag(*spins))
        return spins if isinstance(self, scf.uhf.UHF | scf.rohf.ROHF) else spins.sum(axis=0)

    def check_linear_dependency(self, s: np.ndarray, verbose: Any = None) -> np.ndarray:
        """The orthonormal functions that the integrals' error allows. PySCF's own fixed limit drops sound ones."""
        return dependence.span(s, dependence.lowest_usable(self.mol._integrals.error))

    def _eigh(self, h: np.ndarray, s: np.ndarray, overwrite: bool = False, x: Any = None) -> tuple[Any, Any]:
        """Solve hC = SCe within `check_linear_dependency`, with each orbital's largest coefficient positive."""
        x = self.check_linear_dependency(s) if x is None else x
        levels, vectors = np.linalg.eigh(x.conj().T @ h @ x)
        orbitals = x @ vectors
        largest = orbitals[np.abs(orbitals.real).argmax(axis=0), np.arange(len(levels))]
        return levels, orbitals * np.where(largest.real < 0, -1, 1)

    def get_jk(
        self: Any,
        mol: Any = None,
        dm: Any = None,
        hermi: int | None = None,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> Any:
        """PySCF's own contraction, which for a range-separated kernel gets that kernel's integrals."""
        hermi = int(not isinstance(self, scf.ghf.GHF)) if hermi is None else hermi
        omega = float(self.mol.omega) if omega is None else omega
        with lib.temporary_env(self, _eri=self.mol._integrals.repulsion(omega) if omega else self._eri):
            return super().get_jk(mol, dm, hermi, with_j, with_k)  # type: ignore[misc]

    def analyze(self, verbose: Any = None, with_meta_lowdin: bool = False, **options: Any) -> Any:
        """PySCF's analysis, with plain Mulliken populations."""
        return super().analyze(verbose, with_meta_lowdin=with_meta_lowdin, **options)  # type: ignore[misc]

    def reset(self, mol: Any = None) -> Self:
        if mol is not None and getattr(mol, "_integrals", None) is not self.mol._integrals:
            refuse_moving()
        super().reset(mol)  # type: ignore[misc]
        self._eri = self.mol._integrals.packed
        return self

    def _finalize(self: Any) -> Any:
        """Warn if the density is so large that the integrals' errors, ε Σ D², may have made the energy."""
        error = self.mol._integrals.error
        if self.mo_coeff is not None and (doubt := error * (np.abs(self.make_rdm1()) ** 2).sum()) > max(
            _COLLAPSED, 1e4 * error
        ):
            message = (
                f"the orbitals lie in nearly dependent functions, so the energy may be off by {doubt:.0e}"
            )
            warnings.warn(f"{message}: remove the most diffuse shells", AccuracyWarning, stacklevel=4)
        return super()._finalize()  # type: ignore[misc]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by the base classes, since PySCF makes the classes of converted objects on the fly."""
        return _blank, (type(self).__bases__, type(self).__name__), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        self._eri = self.mol._integrals.packed

    def mulliken_meta(self, *args: Any, **options: Any) -> NoReturn:
        refuse("the meta-Löwdin analysis, unlike mulliken_pop,")

    def density_fit(self, *args: Any, **options: Any) -> NoReturn:
        refuse("PySCF's density fitting")

    def to_ks(self, *args: Any, **options: Any) -> NoReturn:
        refuse("DFT")

    def sfx2c1e(self) -> NoReturn:
        refuse("X2C")

    x2c = x2c1e = sfx2c1e

    def nuc_grad_method(self) -> NoReturn:
        refuse("a derivative with respect to the nuclei")

    Gradients = Hessian = nuc_grad_method


class TabulatedRHF(Tabulated, scf.hf.RHF):
    """Restricted Hartree-Fock."""


class TabulatedUHF(Tabulated, scf.uhf.UHF):
    """Unrestricted Hartree-Fock."""


def _blank(bases: tuple[type, ...], name: str) -> Any:
    """An object of the class with these bases, for `pickle` to fill."""
    known = (cls for cls in (TabulatedRHF, TabulatedUHF) if cls.__bases__ == bases)
    return object.__new__(next(known, None) or lib.make_class(bases, name))
