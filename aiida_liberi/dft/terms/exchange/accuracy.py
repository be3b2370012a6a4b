"""What a tolerance asks of the fit, and how far exchange reaches.

The tolerance is the error that K may cause in a level near the gap. The
factors here were fitted to the exact engine on real runs. Each limit grows with the tolerance, so a looser one never
costs more.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aiida_liberi.dft.grid.uniform import radius_of
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import ERFC, TRUNCATED, Interaction
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

_USUAL = 4e-5  # hartree: the default tolerance, for levels whose Σ |c|² is 2.5
_SMALLEST = 2.5e-3  # the three limits at the usual tolerance: see `Limits`
_THRESHOLD = 2.5e-7
_NEGLIGIBLE = 2e-4
_SMALLEST_POWER = 0.7  # the fit's error falls a little faster than its smallest component
_OUTSIDE = 1e-9  # the share of an orbital's norm that may lie beyond its radius
_KERNEL_SHARE = 0.05  # of the tolerance: the kernel times the density at which exchange ends
_NARROW = 36.0  # bohr: in a narrower supercell, the repeats of the density matrix are within reach
_FAR_DENSITY = 0.05  # what is left of the density matrix at the end of the reach, if it does not repeat
_SMEARED = 0.7  # radii of an orbital: how much nearer than their atoms two products can be and still count


@dataclass(frozen=True)
class Limits:
    """What the fit leaves out.

    Attributes
    ----------
    smallest
        The typical coefficient below which an auxiliary function is left out.
    threshold
        The size in hartree of what a chunk of one pair of atoms may lack.
    negligible
        The share of an atom's coefficients that its weakest products may add up to.
    """

    smallest: float
    threshold: float
    negligible: float

    @classmethod
    def of(cls, tolerance: float) -> "Limits":
        """The limits for a tolerance in hartree on a level with Σ |c|² = 1."""
        looser = tolerance / _USUAL
        return cls(_SMALLEST * looser**_SMALLEST_POWER, _THRESHOLD * looser, min(_NEGLIGIBLE * looser, 0.1))


def radius(basis: Basis) -> float:
    """Where a species' orbitals end, in bohr."""
    return max(radius_of(shell, _OUTSIDE) for shell in basis)


def radii(system: System) -> FloatArray:
    """The `radius` of each atom."""
    own = {label: radius(basis) for label, basis in system.bases.items()}
    return np.array([own[symbol] for symbol in system.symbols])


def reach(system: System, kmesh: tuple[int, int, int], interaction: Interaction, tolerance: float) -> float:
    """The longest distance in bohr between two atoms that have a block of K, or whose block of D counts."""
    widest = float(radii(system).max())
    whole = math.inf if system.periodic else float(np.linalg.norm(np.ptp(system.positions, axis=0)))
    if interaction.form == TRUNCATED:
        return interaction.radius + 2 * widest
    if interaction.form != ERFC:
        return whole
    least = _KERNEL_SHARE * tolerance / (1.0 if _shortest_period(system, kmesh) < _NARROW else _FAR_DENSITY)
    omega = interaction.omega
    kernel_range = brentq(lambda r: math.erfc(omega * r) - least * r, 0, 10 / omega)
    return min(max(kernel_range + _SMEARED * widest, 2 * widest), whole)


def _shortest_period(system: System, kmesh: tuple[int, int, int]) -> float:
    """The shortest translation of the mesh's supercell."""
    periods = lattice_vectors(system) * np.array(kmesh)[:, None]
    lengths = np.linalg.norm(reducing_steps(periods) @ periods, axis=1)
    return float(lengths[list(system.pbc)].min(initial=math.inf))
