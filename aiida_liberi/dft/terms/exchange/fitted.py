"""K from the pair-local fit, with a task for each bra."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.terms.exchange import accuracy
from aiida_liberi.dft.terms.exchange.bra import Bra, Geometry, Share
from aiida_liberi.dft.terms.exchange.neighbours import Neighbours, bonds_of
from aiida_liberi.dft.terms.exchange.pairs import Pairs
from aiida_liberi.dft.terms.exchange.panel_loops import add_panel
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.local_fit.fit import Candidates, LocalFit
from aiida_liberi.engine.local_fit.radial import Species, functions_of
from aiida_liberi.engine.local_fit.waves import Waves
from aiida_liberi.engine.sbt.orbitals import highest_wave
from aiida_liberi.engine.system import System


def candidates(density: Blocks, system: System, interaction: Interaction, reach: float) -> Candidates:
    """The auxiliary functions that may serve the system's electrons, for atoms up to `reach` bohr apart."""
    kinds = system.kinds
    radii = [accuracy.radius(basis) for basis in system.bases.values()]
    highest = [highest_wave(basis) for basis in system.bases.values()]
    waves = Waves.of(max(highest), interaction, reach + 2 * max(radii))
    primitives = [
        Species.with_primitives(basis, radius, wave, waves)
        for basis, radius, wave in zip(system.bases.values(), radii, highest, strict=True)
    ]
    own_links = np.flatnonzero(density.pattern.on_site)
    uses = [_uses(density, own_links[kinds == kind], species) for kind, species in enumerate(primitives)]
    neighbours = bonds_of(system, Pattern.within(system, np.array(radii)[kinds]), kinds)
    return Candidates(primitives, waves, neighbours, uses)


def _uses(density: Blocks, own_links: IntArray, species: Species) -> FloatArray:
    """The root of the diagonal of D, averaged over a species' atoms, over the spins and over each shell."""
    diagonal = np.mean(
        [np.diagonal(density.block(link), axis1=1, axis2=2) for link in own_links], axis=(0, 1)
    )
    shells = functions_of(species.orbital_l)[0]
    return np.asarray(np.sqrt(np.bincount(shells, np.abs(diagonal)) / np.bincount(shells))[shells])


class FittedExchange:
    """Builds K on a `pattern`, of densities on that pattern that have the `symmetry`. The orbitals must be normalised.

    `kinds` has each atom's species in the fit. For `negligible` and for a `threshold`, see `Limits`.
    """

    def __init__(
        self, fit: LocalFit, kinds: IntArray, pattern: Pattern, symmetry: Symmetry, negligible: float
    ) -> None:
        neighbours = Neighbours.of(symmetry.operations.system, fit, kinds, negligible)
        self.geometry = Geometry(pattern, neighbours, Pairs.of(pattern, symmetry, fit, kinds))
        self.bras = np.unique(self.geometry.pairs.pattern.first)
        self._symmetry = symmetry

    def tasks(self, density: Blocks, threshold: float) -> "Tasks":
        """The work for one density."""
        starts = self.geometry.pattern.starts[:-1]
        norms = np.max([np.add.reduceat(values**2, starts) for values in density.values], axis=0)
        return Tasks(self.geometry, self.bras, density.values, norms, threshold)

    def completed(self, sums: FloatArray) -> Blocks:
        """K, from the sums of all tasks' shares, which it overwrites. Each pair there stands for all its copies."""
        half = Blocks(self.geometry.pattern, sums)
        half.add(half.transposed())
        sums /= 2
        return self._symmetry.averaged(half)


@dataclass(frozen=True, eq=False)
class Tasks:
    """One task for each of the `bras`. `density` has the values of D's blocks, and `norms` their squared norms."""

    geometry: Geometry
    bras: IntArray
    density: FloatArray
    norms: FloatArray
    threshold: float

    def share(self, task: int) -> Share:
        """What a task adds to K."""
        return Bra(self.geometry, int(self.bras[task]), self.norms, self.threshold).share(self.density)


def add_share(share: Share, sums: FloatArray) -> None:
    """Add a task's share to the values of K's blocks."""
    for panels, places in share:
        for panel, values in zip(panels, sums, strict=True):
            add_panel(panel, places, values)
