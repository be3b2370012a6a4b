"""The stress σ = (1/V) ∂E/∂ε of the Coulomb and exchange energies, as a virial of the force kernel's derivatives.

A strain ε moves each centre R by ε R. A block does not change when its four centres move together, so

    ∂(block)/∂ε = Σ_centres g ⊗ (R - O),  with g = ∂(block)/∂R

for any point O that the four share. We take O halfway between P and Q, the midpoints of the bra and of the ket.
Each block is met twice, with either pair as the bra, and only the bra's atoms i and j are moved. They add

    (g_j - g_i) ⊗ (R_j - R_i) / 2  +  (g_i + g_j) ⊗ (P - Q) / 2

The last factor is the quartet's *arm*. It differs from ket to ket, so the kernel sums three moments with it.
"""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.system import System

_LEVER = (
    2.0  # the virial's error for each atom, over a force's error times the longest bond: a measured envelope
)


def cell_measure(system: System) -> float:
    """V: the volume of a crystal's cell, the area of a sheet's, or the length of a chain's."""
    vectors = lattice_vectors(system)[list(system.pbc)]
    return float(np.sqrt(np.linalg.det(vectors @ vectors.T)))


def arms_of(pairs: PairList, quartets: Quartets) -> FloatArray:
    """(P - Q) / 2 for each quartet, in bohr."""
    bra, ket = pairs[quartets.bra], pairs[quartets.ket]
    return (bra.origins + bra.bonds / 2 - ket.origins - ket.bonds / 2 - quartets.shifts) / 2


def pair_stress(bra: PairList, derivatives: FloatArray, moments: FloatArray) -> FloatArray:
    """What the quartets of one bra add to the stress, as symmetric tensors [..., axis, axis].

    `derivatives` is Σ g as [..., centre, axis], and `moments` is Σ arm ⊗ g as [..., axis, centre, axis].
    """
    stretch = (derivatives[..., 1, :] - derivatives[..., 0, :])[..., None] * bra.bonds[0] / 2
    virial = stretch + moments.sum(axis=-2)
    return (virial + virial.swapaxes(-1, -2)) / (2 * cell_measure(bra.system))


def error_gain(pairs: PairList) -> float:
    """About how many times the error of a force that of the stress can be, in atomic units.

    In the virial the errors of all the atoms of a cell can have one sign.
    """
    system = pairs.system
    per_atom = cell_measure(system) / len(system.symbols)
    longest = np.linalg.norm(pairs.bonds, axis=1).max(initial=per_atom ** (1 / sum(system.pbc)))
    return float(_LEVER * longest / per_atom)
