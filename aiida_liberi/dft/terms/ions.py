"""The potential of the ions: the projectors of their pseudopotentials, and the local parts.

A local part falls off as -Z/r, and its sum over a crystal means something only together with the electrons'
potential. So it is split into the potential of a Gaussian charge, which joins the density in the Hartree term, and a
short rest.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import erf

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.dft.terms.projection import Projectors, over_functions
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.system import System

_WIDTH = 1.0  # bohr, of the Gaussian exp(-r²/width²): the coarsest grid holds it, and it ends within 4 bohr
_REACH = 5.0  # bohr: there every local part has become -Z/r, but for the noise of its table
_RADII = np.linspace(0, _REACH, 1001)


def gaussian_charge(pseudopotential: Pseudopotential) -> Shell:
    """The Gaussian density that holds the ion's charge Z."""
    peak = pseudopotential.valence / (math.sqrt(math.pi) * _WIDTH) ** 3
    return Shell(0, _RADII, peak * np.exp(-((_RADII / _WIDTH) ** 2)))


def short_potential(pseudopotential: Pseudopotential) -> Shell:
    """The local part less the potential of the `gaussian_charge`."""
    local = pseudopotential.local
    r = np.maximum(_RADII, max(local.r[0], _RADII[1] / 100))
    whole = np.where(r < local.r[-1], local(r), -pseudopotential.valence / r)
    return Shell(0, _RADII, whole + pseudopotential.valence * erf(r / _WIDTH) / r)


def nonlocal_matrix(
    system: System, pseudopotentials: Mapping[str, Pseudopotential], pattern: Pattern
) -> Blocks:
    """Σ |p⟩ E ⟨p| of all ions, on some links."""
    operators = {
        label: over_functions(own.projectors, own.couplings)
        for label, own in pseudopotentials.items()
        if own.projectors
    }
    matrix = Blocks.zeros(pattern, 1)
    for projection in Projectors(system, {label: own.projectors for label, own in pseudopotentials.items()}):
        projection.add_to(matrix, operators[system.symbols[projection.atom]][None])
    return matrix


def projector_reach(pseudopotentials: Mapping[str, Pseudopotential]) -> float:
    """The radius of the longest projector, in bohr."""
    return max((shell.cutoff for own in pseudopotentials.values() for shell in own.projectors), default=0.0)
