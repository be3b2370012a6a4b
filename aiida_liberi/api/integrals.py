"""Every electron-repulsion integral of a molecule, as one array."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_liberi.api.arguments import fill, prepare
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.quartets.scatter import Scatter
from aiida_liberi.engine.results import array_shape
from aiida_liberi.engine.system import System
from aiida_liberi.formats.conventions import Convention
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.integrate.stored import gather_integrals
from aiida_liberi.stages.overlaps import overlaps_of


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
