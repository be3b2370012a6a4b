"""The one-electron matrices."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.api.arguments import prepare
from aiida_liberi.dft.matrices.bloch import checked_k
from aiida_liberi.dft.matrices.user_arrays import dense_at
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.settings import TIGHTEST, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.stages.one_electron import one_electron_matrices, overlap_blocks


def overlap(
    system: System,
    k: ArrayLike | None = None,
    tolerance: float = 1e-6,
    convention: str = "standard",
    workers: Any = None,
) -> np.ndarray:
    """The overlap matrix S of a molecule, or S(k) = Σ_T exp(2πi k·T) ⟨i in the home cell|j in the cell T⟩ of a crystal.

    Parameters
    ----------
    k
        One point or rows of points, in units of the reciprocal lattice vectors. By default Γ.
    tolerance
        The largest absolute error of any element.
    convention, workers
        As for `eri`.

    Returns
    -------
    Shape (n, n) for one point, and (points, n, n) for rows of them. It is real if all the points are Γ.
    """
    # The overlap has no kernel. An ω only gets a crystal past the check that the two-electron calls need.
    chosen, resources = prepare(system, tolerance, 1.0, workers, None)
    points, order = checked_k(system, k), Convention(system, convention)
    if system.periodic:  # the errors of many cells meet in one element
        chosen = Settings(tolerance=max(chosen.tolerance / 10, TIGHTEST))
    return np.asarray(dense_at(overlap_blocks(system, chosen, resources), points, order)[0])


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
    s, t, v = order.apply(one_electron_matrices(system, chosen, resources), (1, 2))
    return s, t, v
