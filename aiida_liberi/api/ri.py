"""Three-centre integrals, and the resolution of the identity for molecules."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.api.arguments import prepare
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.density import checked_density
from aiida_liberi.engine.lattice import require_molecule
from aiida_liberi.engine.system import System
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.integrate.ri import integrals
from aiida_liberi.stages.integrate.ri.auxiliary import auxiliary_bases
from aiida_liberi.stages.integrate.ri.fit import apply_to_densities, report_of
from aiida_liberi.stages.integrate.ri.fitting import Fitting

__all__ = ["DensityFit", "three_center", "two_center"]


def three_center(
    system: System,
    auxiliary: Mapping[str, Basis] | str,
    tolerance: float = 1e-6,
    omega: float | None = None,
    workers: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
) -> FloatArray:
    """(ij|P) in hartree, with shape (n, n, auxiliary functions), all in the standard order.

    Parameters
    ----------
    auxiliary
        A `Basis` for each element or species; the name of a set, such as ``"def2-universal-jkfit"``; or
        ``"auto"``. Where it and the orbitals are made from Gaussian parameters, the integrals are analytic.

    The other parameters are those of `eri`.
    """
    require_molecule(system)
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    bases = auxiliary_bases(system, auxiliary, chosen.ri_threshold)
    return integrals.three_center(system, bases, chosen, resources)


def two_center(
    system: System,
    auxiliary: Mapping[str, Basis] | str,
    tolerance: float = 1e-6,
    omega: float | None = None,
    workers: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
) -> FloatArray:
    """The Coulomb metric (P|Q) of the auxiliary functions. The parameters are those of `three_center`."""
    require_molecule(system)
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    bases = auxiliary_bases(system, auxiliary, chosen.ri_threshold)
    return integrals.two_center(system, bases, chosen, resources)


class DensityFit:
    """(ij|kl) ≈ Σ (ij|P) (P|Q)⁻¹ (Q|kl) for one molecule, set up once for any number of densities.

    Parameters
    ----------
    direct
        Make `coulomb` recompute what it needs in each call, and store no three-centre integral.

    The other parameters are those of `three_center` and `eri`.
    """

    def __init__(
        self,
        system: System,
        auxiliary: Mapping[str, Basis] | str = "auto",
        tolerance: float = 1e-6,
        omega: float | None = None,
        convention: str = "standard",
        workers: Any = None,
        *,
        direct: bool = False,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        require_molecule(system)
        chosen, resources = prepare(system, tolerance, omega, workers, settings)
        self._order = Convention(system, convention)
        self._fitting = Fitting(system, auxiliary, chosen, resources, direct)
        self._report = report_of(self._fitting)

    @property
    def auxiliary(self) -> dict[str, Basis]:
        """The auxiliary basis of each species."""
        return dict(self._fitting.auxiliary)

    @property
    def report(self) -> dict[str, Any]:
        """The accuracy and size of the fit.

        `ri_error` is the largest error of the fit in a sample of integrals. `dropped` of the
        `auxiliary_functions` were left out. The other keys are those of the report of `eri`, without its times.
        """
        return self._report.lasting()

    def coulomb(self, density: ArrayLike) -> np.ndarray:
        """J_ij = Σ (ij|kl) D_lk from the fitted integrals, for D of shape (n, n) or (count, n, n)."""
        return self._contracted(self._fitting.coulomb, density)

    def exchange(self, density: ArrayLike) -> np.ndarray:
        """K_il = Σ (ij|kl) D_jk from the fitted integrals, in the shape of D. It computes and keeps the factor."""
        return self._contracted(self._fitting.exchange, density)

    def factor(self) -> FloatArray:
        """B with (ij|kl) ≈ Σ_P B[P, ij] B[P, kl], where ij = i(i + 1)/2 + j for i ≥ j: PySCF's ``cderi``."""
        factor = self._fitting.factor()
        require_memory(factor.nbytes, "a copy of the factor", "use a smaller auxiliary basis")
        return self._order.apply_packed(factor)

    def _contracted(self, operation: Callable[[FloatArray], FloatArray], density: ArrayLike) -> np.ndarray:
        """Check the density, and apply `operation` to it in the standard order of the functions."""
        standard = self._order.undo(checked_density(self._fitting.system, density), (-2, -1))
        return self._order.apply(apply_to_densities(operation, standard), (-2, -1))
