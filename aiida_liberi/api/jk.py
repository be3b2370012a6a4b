"""The Coulomb and exchange matrices J and K of a density, and the gradients and stresses of their energies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.api.arguments import fill, prepare
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.density import Density, checked_density
from aiida_liberi.engine.system import System
from aiida_liberi.stages import limits
from aiida_liberi.stages.integrate.forces import gradients
from aiida_liberi.stages.integrate.jk import contract, matrices
from aiida_liberi.stages.integrate.modes import check_for_stress
from aiida_liberi.stages.overlaps import overlaps_of


def jk(
    system: System,
    density: ArrayLike,
    tolerance: float = 1e-6,
    omega: float | None = None,
    kmesh: Sequence[int] | None = None,
    auxiliary: Mapping[str, Basis] | str | None = None,
    convention: str = "standard",
    workers: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
    report: dict[str, Any] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """J_ij = Σ (ij|kl) D_lk and K_il = Σ (ij|kl) D_jk, in the shape of the density.

    Parameters
    ----------
    density
        (n, n), or (nk, n, n) with `kmesh`; or several of those, stacked. It may be complex or unsymmetric.
    tolerance
        The largest absolute error of any element of J or K. With `auxiliary` it bounds the fit's integrals.
    kmesh
        A crystal's Γ-centred mesh, in the order of PySCF's ``make_kpts``. Bloch sums carry exp(ik·T).
    auxiliary
        Use the resolution of the identity, with a `Basis` for each element, the name of a set, or ``"auto"``.

    The other parameters are those of `eri`.
    """
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    order = Convention(system, convention)
    standard = order.undo(checked_density(system, density, kmesh), (-2, -1))
    result: Any
    if auxiliary is None:
        limits.check_quartets(system, chosen)
        result = contract(overlaps_of(system, chosen, resources), standard, chosen, resources, kmesh)
    else:
        from aiida_liberi.stages.integrate.ri.fit import fit

        result = fit(system, auxiliary, chosen, resources, standard)
    fill(report, result.report)
    return order.apply(result.arrays["J"], (-2, -1)), order.apply(result.arrays["K"], (-2, -1))


def exchange(
    system: System,
    density: ArrayLike,
    tolerance: float = 1e-6,
    omega: float | None = None,
    kmesh: Sequence[int] | None = None,
    convention: str = "standard",
    workers: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
    report: dict[str, Any] | None = None,
) -> np.ndarray:
    """K_il = Σ (ij|kl) D_jk, in the shape of the density, without the blocks that only J needs.

    The parameters are those of `jk`. A solid needs no `omega` here: 1/r is then truncated at the sphere that has
    the volume of the k mesh's supercell, as with PySCF's ``exxdiv="vcut_sph"``.
    """
    chosen, resources = prepare(system, tolerance, omega, workers, settings, exchange_only=True)
    limits.check_quartets(system, chosen)
    order = Convention(system, convention)
    pieces = Density.of(system, order.undo(checked_density(system, density, kmesh), (-2, -1)), kmesh)
    result = matrices(overlaps_of(system, chosen, resources), pieces, chosen, resources, coulomb=False)
    fill(report, result.report)
    return order.apply(result.arrays["K"], (-2, -1))


def jk_gradient(
    system: System,
    density: ArrayLike,
    tolerance: float = 1e-6,
    omega: float | None = None,
    kmesh: Sequence[int] | None = None,
    convention: str = "standard",
    workers: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
    report: dict[str, Any] | None = None,
    stress: bool = False,
) -> tuple[FloatArray, ...]:
    """The derivatives of ½ tr(DJ) and ½ tr(DK) with respect to the atoms' positions, at fixed D.

    Each has shape (atoms, 3), in hartree/bohr, or (count, atoms, 3) for several densities. In a crystal the
    energies are those of one cell. The tolerance bounds each component. The other parameters are those of `jk`.

    With `stress`, two more arrays follow: σ = (1/V) ∂E/∂ε of each energy, symmetric and of shape (3, 3) or
    (count, 3, 3). The strain ε moves the atoms and the lattice, at fixed D, orbitals and kernel. V is the cell's
    volume, so σ is in hartree/bohr³ and its sign is ASE's. For a sheet V is the area, and for a chain the length.
    """
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    limits.check_quartets(system, chosen)
    if stress:
        check_for_stress(system)
    standard = Convention(system, convention).undo(checked_density(system, density, kmesh), (-2, -1))
    pieces = Density.of(system, standard, kmesh)
    overlaps = overlaps_of(system, chosen, resources, for_derivatives=True)
    arrays, outcome = gradients(overlaps, pieces, chosen, resources, stress=stress)
    fill(report, outcome)
    return tuple(arrays.values())
