"""Tell a doped semiconductor from a metal.

Most metals have a gap somewhere, as that above their semicore states. A crystal is a doped semiconductor only if few
carriers separate it from an insulator, its *host*, and if they stay near the edge of the host's gap.
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.edges import frontier
from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System

FEWEST_CARRIERS = 5e-5  # in a cell: fewer are the rounding of a code's count of electrons

# For each atom. One electron in the 8-atom cube of silicon is 0.125, and the d¹ metal SrVO₃ has 0.2.
_MOST_CARRIERS = 0.15
_DEEPEST = 0.055  # hartree, 1.5 eV: of the Fermi level in the band. Even caesium's lies deeper
_NARROWEST = 2e-3  # hartree, 2 kT at room temperature: disorder opens such gaps among a metal's folded bands


@dataclass(frozen=True, eq=False)
class Host:
    """The bands of each spin that an insulator fills, and the electrons beyond those. Holes count as negative."""

    filled: IntArray
    carriers: float


def hosts_of(system: System, levels: FloatArray, filling: Filling, fermi: float) -> list[Host]:
    """The hosts that levels (spins, points, bands) allow, with the widest gap first.

    The bands may yet cross between the points.
    """
    highest = levels.max(axis=1)
    atoms = len(system.symbols) - len(system.ghosts)
    found = []
    for top in np.unique(highest[np.isfinite(highest)]):
        filled = (highest <= top).sum(axis=1)
        carriers = float(filling.electrons - filling.spin.electrons_per_level * filled.sum())
        is_known = filled.max() < levels.shape[-1] or levels.shape[-1] == system.size
        if is_known and FEWEST_CARRIERS < abs(carriers) <= _MOST_CARRIERS * atoms:
            bottom = frontier(levels, filled)[1].min()
            if np.isfinite(bottom) and is_hosts_gap(top, bottom, fermi):
                found.append((bottom - top, Host(filled, carriers)))
    return [host for _, host in sorted(found, key=lambda entry: -entry[0])]


def is_hosts_gap(valence: float, conduction: float, fermi: float) -> bool:
    """Whether the gap between two edges is wide enough, and near enough to the Fermi level."""
    return conduction - valence > _NARROWEST and valence - _DEEPEST < fermi < conduction + _DEEPEST
