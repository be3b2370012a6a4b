"""What a tolerance asks of the fit, and how far exchange reaches.

The tolerance is the error that K may cause in a level near the gap. The
factors here were fitted to the exact engine on real runs. Each limit grows with the tolerance, so a looser one never
costs more.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aiida_liberi.dft.bands.meshes import period_of
from aiida_liberi.dft.grid.uniform import radius_of
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import ERFC, TRUNCATED, Interaction
from aiida_liberi.engine.system import System

# The first two limits move by these factors, so that all tolerances choose among the same values.
SMALLEST_RATIO = 1.5
THRESHOLD_RATIO = 4.0

_USUAL = 4e-5  # hartree: the default tolerance, for levels whose Σ |c|² is 2.5
_SMALLEST = 2.5e-3  # the three limits at the usual tolerance: see `Limits`
_THRESHOLD = 2.5e-7
_NEGLIGIBLE = 6e-5
_MOST_NEGLIGIBLE = 0.1  # at any tolerance, so that each atom keeps its bonds
_SMALLEST_POWER = 0.7  # the fit's error falls a little faster than its smallest component
_OUTSIDE = 1e-12  # of an orbital's norm may lie beyond its radius: a tail meets its neighbours in first order
# Exchange ends where the kernel has fallen to so many tolerances: the first if the density matrix has
# decayed by then, and the second if the mesh's supercell repeats it within that reach.
_LAST_KERNEL = 2.0
_LAST_KERNEL_WITH_REPEATS = 0.05
_VANISHED = 10.0  # the ωr at which the kernel is below any tolerance
_SMEARED = 0.5  # radii of an orbital: how much nearer than their atoms two products can be and still count


@dataclass(frozen=True)
class Limits:
    """What the fit leaves out. The first two are first guesses, which are lowered if measurements ask for that.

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
        return cls(
            smallest=_SMALLEST * _nearest_power(looser**_SMALLEST_POWER, SMALLEST_RATIO),
            threshold=_THRESHOLD * _nearest_power(looser, THRESHOLD_RATIO),
            negligible=min(_NEGLIGIBLE * looser, _MOST_NEGLIGIBLE),
        )


def _nearest_power(value: float, base: float) -> float:
    return base ** round(math.log(value, base))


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
    with_repeats = _kernel_range(interaction.omega, _LAST_KERNEL_WITH_REPEATS * tolerance)
    if period_of(system, kmesh) < with_repeats:
        kernel_range = with_repeats
    else:
        kernel_range = _kernel_range(interaction.omega, _LAST_KERNEL * tolerance)
    return min(max(kernel_range + _SMEARED * widest, 2 * widest), whole)


def _kernel_range(omega: float, least: float) -> float:
    """The distance at which erfc(ωr)/r has fallen to some value."""
    return float(brentq(lambda r: math.erfc(omega * r) - least * r, 0, _VANISHED / omega))
