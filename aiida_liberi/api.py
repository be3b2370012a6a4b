"""The plain-Python calls. They run the same stages as the jobs do, in memory, and need no AiiDA profile."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.arrays import FloatArray
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.density import Density, checked_density
from aiida_liberi.engine.lattice import check_kernel
from aiida_liberi.engine.packing import array_shape
from aiida_liberi.engine.quartets.scatter import Scatter
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.conventions import Convention
from aiida_liberi.formats.room import require_memory
from aiida_liberi.stages import contract
from aiida_liberi.stages.forces import gradients
from aiida_liberi.stages.integrate import gather_integrals
from aiida_liberi.stages.one_electron import one_electron_matrices
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.resources import Resources


def eri(
    system: System,
    tolerance: float = 1e-6,
    omega: float | None = None,
    packed: bool = False,
    convention: str = "standard",
    workers: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
    report: dict[str, Any] | None = None,
) -> FloatArray:
    """Every electron-repulsion integral (ij|kl) of a molecule, in hartree.

    Parameters
    ----------
    system
        The atoms and their bases.
    tolerance
        The largest absolute error of any integral. An `AccuracyWarning` says when it may be missed.
    omega
        Use the kernel erfc(ωr)/r, with ω in 1/bohr.
    packed
        Return PySCF's ``s8`` vector, and not the array of shape (n, n, n, n).
    convention
        The order and signs of the functions: ``standard``, ``openmx``, ``siesta``, ``abacus``, ``gpaw`` or ``pyscf``.
    workers
        The number of threads, by default all cores; or a `distributed.Client`.
    settings
        Further settings by name, such as ``{"centers": "C1", "lmax_gl": 8}``.
    report
        A dictionary to fill with the error estimate, the counts and the times.
    """
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    shape, order = array_shape(system, packed), Convention(system, convention)
    require_memory(8 * math.prod(shape))
    scatter = Scatter(system, np.zeros(shape), order.order, order.signs)
    fill(report, gather_integrals(scatter, overlaps_of(system, chosen, resources), chosen, resources))
    return scatter.out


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
        result = contract.contract(overlaps_of(system, chosen, resources), standard, chosen, resources, kmesh)
    else:
        from aiida_liberi.stages.ri import fit

        result = fit(system, auxiliary, chosen, resources, standard)
    fill(report, result.report)
    return order.apply(result.arrays["J"], (-2, -1)), order.apply(result.arrays["K"], (-2, -1))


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
) -> tuple[FloatArray, FloatArray]:
    """The derivatives of ½ tr(DJ) and ½ tr(DK) with respect to the atoms' positions, at fixed D.

    Each has shape (atoms, 3), in hartree/bohr, or (count, atoms, 3) for several densities. In a crystal the
    energies are those of one cell. The parameters are those of `jk`.
    """
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    standard = Convention(system, convention).undo(checked_density(system, density, kmesh), (-2, -1))
    pieces = Density.of(system, standard, kmesh)
    overlaps = overlaps_of(system, chosen, resources, for_derivatives=True)
    arrays, outcome = gradients(overlaps, pieces, chosen, resources)
    fill(report, outcome)
    return arrays["dJ"], arrays["dK"]


def one_electron(
    system: System, tolerance: float = 1e-6, convention: str = "standard", workers: Any = None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The overlap, kinetic and nuclear-attraction matrices S, T and V of a molecule.

    V is that of bare point nuclei, so T + V is the core Hamiltonian of an all-electron basis only.
    """
    if isinstance(system, System) and system.periodic:
        raise InputError("one-electron matrices are for molecules: a crystal's attraction needs an Ewald sum")
    chosen, resources = prepare(system, tolerance, None, workers, None)
    order = Convention(system, convention)
    overlap, kinetic, attraction = order.apply(one_electron_matrices(system, chosen, resources), (1, 2))
    return overlap, kinetic, attraction


def prepare(
    system: System, tolerance: float, omega: float | None, workers: Any, settings: Mapping[str, Any] | None
) -> tuple[Settings, Resources]:
    """Check the arguments that the calls share. A tolerance or an ω in `settings` stands in for the default."""
    if not isinstance(system, System):
        raise InputError(f"system must be a System, not {type(system).__name__}")
    given = {"tolerance": tolerance, "omega": omega}
    for name, value in given.items():
        if value != getattr(Settings, name) and (settings or {}).get(name, value) != value:
            raise InputError(f"{name} is given twice, as an argument and in settings, with different values")
    chosen = Settings.from_dict({**given, **(settings or {})})
    check_kernel(system, chosen.omega)
    return chosen, Resources(client=workers) if hasattr(workers, "submit") else Resources(workers=workers)


def fill(target: dict[str, Any] | None, report: Any) -> None:
    """Copy a stage's report into the caller's dictionary, if there is one."""
    if target is not None:
        target.update(report.to_dict())
