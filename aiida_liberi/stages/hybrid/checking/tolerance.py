"""How much of a Hamiltonian may be left unexplained.

What is left in a sound run is the error of the code's own grid, which grows with the hardness of the orbitals. Real
runs leave up to 2e-4 hartree in silicon, 2e-3 with oxygen, and 3e-3 with nickel or magnesium's 2p shell.
"""

from enum import IntEnum

import numpy as np

from aiida_liberi.stages.hybrid.checking.comparing import Leftover

# hartree bohr²: over the square of our grid's step, this is at least twice what any real run leaves.
_PER_HARDNESS = 1.5e-4
_LEAST_ALLOWED = 3e-3  # hartree
_MOST_ALLOWED = 1e-2
_CLOSE = 0.25  # of what is allowed: runs with the codes' default grids are within this
_ROUGH = 2.0  # times what is allowed: a grid with half the usual cut-off may leave this much
SPIN_SHIFT = 1e-3  # hartree between the zeros of the two spins. Real runs have up to 1e-4.


class Fit(IntEnum):
    """How a rebuilt Hamiltonian fits the run's, from worst to best."""

    NONE = 0
    ROUGH = 1  # only if the code's grid was very coarse
    SMOOTH = 2  # but for a smooth potential
    WHOLE = 3  # in every element
    CLOSE = 4  # so well that no other kind of functional could


def allowed_with(step: float) -> float:
    """The largest element that may be left, in hartree, for orbitals that need a grid with this step."""
    return float(np.clip(_PER_HARDNESS / step**2, _LEAST_ALLOWED, _MOST_ALLOWED))


def fit_of(leftover: Leftover, allowed: float) -> Fit:
    """The fit, leaving aside a shift of one spin against the other."""
    if leftover.largest < _CLOSE * allowed:
        return Fit.CLOSE
    if leftover.largest < allowed:
        return Fit.WHOLE
    if max(np.abs(leftover.spherical).max(), leftover.between_spins) < allowed / 2:
        return Fit.SMOOTH
    return Fit.ROUGH if leftover.largest < _ROUGH * allowed else Fit.NONE
