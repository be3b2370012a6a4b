"""The electron-repulsion integrals of a basis, or of chosen orbitals, as one array."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.api.arguments import fill, prepare
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.orbitals import checked_orbitals, side_by_side, unpacked
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.quartets.scatter import Scatter
from aiida_liberi.engine.results import array_shape
from aiida_liberi.engine.system import System
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages import limits
from aiida_liberi.stages.integrate.stored import gather_integrals
from aiida_liberi.stages.integrate.transformed import transformed_integrals
from aiida_liberi.stages.overlaps import overlaps_of


def eri(
    system: System,
    tolerance: float = 1e-6,
    omega: float | None = None,
    packed: bool = False,
    convention: str = "standard",
    workers: Any = None,
    *,
    orbitals: ArrayLike | None = None,
    settings: Mapping[str, Any] | None = None,
    report: dict[str, Any] | None = None,
) -> FloatArray:
    """Every electron-repulsion integral (ij|kl) of a molecule, or (pq|rs) of chosen orbitals, in hartree.

    Parameters
    ----------
    system
        The atoms and their bases.
    tolerance
        The largest absolute error of any integral. An `AccuracyWarning` says when it may be missed.
    omega
        Use the kernel erfc(ωr)/r, with ω in 1/bohr; or the one that the setting ``"kernel"`` names: ``"erf"``
        for erf(ωr)/r, which is what a positive ω means in PySCF, or ``"yukawa"`` for exp(-ωr)/r.
    packed
        Return PySCF's ``s8`` vector, and not the array of shape (n, n, n, n).
    convention
        The order and signs of the functions: ``standard``, ``openmx``, ``siesta``, ``abacus``, ``gpaw``, ``pyscf``,
        ``wannier90`` or ``vasp``.
    workers
        The number of threads, by default all cores; or a `distributed.Client`.
    orbitals
        Real columns C as (n, m), in `convention`. The result is then (pq|rs) of ψ_p = Σ_i C_ip φ_i, with m in
        place of n, and the tolerance is about those integrals. Two sets, as (2, n, m), count as 2m columns.
        In a crystal ψ_p repeats in every cell; one electron stays in the home cell, and the other goes anywhere.
    settings
        Further settings by name, such as ``{"centers": "C1", "lmax_gl": 8}``.
    report
        A dictionary to fill with the error estimate, the counts and the times.
    """
    chosen, resources = prepare(system, tolerance, omega, workers, settings)
    if orbitals is not None:
        columns = side_by_side(
            Convention(system, convention).undo(checked_orbitals(orbitals, system.size), [-2])
        )
        count = columns.shape[1]
        require_memory(
            0 if packed else 9 * count**4, f"(pq|rs) of {count:,} orbitals", "pack them, or choose fewer"
        )
        values, outcome = transformed_integrals(system, columns, chosen, resources)
        fill(report, outcome)
        return values if packed else unpacked(values, count)
    shape, order = array_shape(system, packed), Convention(system, convention)
    require_memory(8 * math.prod(shape))
    limits.check_quartets(system, chosen, stored=True)
    scatter = Scatter(system, np.zeros(shape), order.order, order.signs)
    fill(report, gather_integrals(scatter, overlaps_of(system, chosen, resources), chosen, resources))
    return scatter.out
