"""The exact engine's measure of the pair-local fit's error.

Around one atom of each species, the nearest atoms are cut out as a small molecule, with their blocks of the density
matrix. Its K is built both ways. It has the strongest four-centre integrals, which are those that the fit misses most.
"""

import warnings
from dataclasses import replace

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.terms.exchange.fitted import FittedExchange, add_share
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.local_fit.auxiliary import in_any_level
from aiida_liberi.engine.local_fit.fit import LocalFit
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning
from aiida_liberi.stages.integrate.jk import matrices
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

_ATOMS = 4  # of a probe
_MOST_BONDS = 4.0  # times those of the probe, as in a close-packed solid; more are repeats of a coarse mesh


class Probe:
    """The molecule around one atom, and its exact K to a tolerance. `strengths` are those of `_bond_strengths`."""

    def __init__(
        self,
        system: System,
        density: Blocks,
        strengths: FloatArray,
        atom: int,
        settings: Settings,
        resources: Resources,
    ) -> None:
        mine = density.pattern.first == atom
        row = density.pattern[mine]
        vectors = row.bonds(system)
        nearest = np.argsort(np.linalg.norm(vectors, axis=1).round(3), kind="stable")[:_ATOMS]
        atoms = row.second[nearest]
        self._molecule = System([system.symbols[each] for each in atoms], vectors[nearest], system.bases)
        self._kinds = system.kinds[atoms]
        self._density = _among(density, atoms, row.cells[nearest])
        # The bonds that are cut add errors like those of the others, with either sign.
        inside = strengths[mine][nearest].sum()
        self._scale = min(strengths[mine].sum() / inside, _MOST_BONDS) ** 0.5 if inside else 1.0
        self._is_screened = bool(settings.omega)
        with warnings.catch_warnings():
            # These would be about a tolerance that the user did not ask for.
            warnings.simplefilter("ignore", AccuracyWarning)
            overlaps = overlaps_of(self._molecule, settings, resources)
            given = Density.of(self._molecule, self._density.at(np.zeros(3)))
            exact = matrices(overlaps, given, settings, resources, coulomb=False)
        self._exact: FloatArray = exact.arrays["K"]

    def error(self, fit: LocalFit) -> float:
        """The most that the fit's error around the atom could move a level with coefficients of typical sizes."""
        if not self._is_screened:
            fit = replace(fit, waves=fit.waves.unscreened())
        pattern = self._density.pattern
        exchange = FittedExchange(fit, self._kinds, pattern, Symmetry.none(self._molecule), negligible=0.0)
        tasks = exchange.tasks(self._density, threshold=0.0)
        sums = np.zeros_like(self._density.values)
        for task in range(len(tasks.bras)):
            add_share(tasks.share(task), sums)
        difference = exchange.completed(sums).at(np.zeros(3)) - self._exact
        sizes = np.concatenate([in_any_level(fit.uses[kind]) for kind in self._kinds])
        return self._scale * float(np.abs(np.linalg.eigvalsh(difference * np.outer(sizes, sizes))).max())


def probes(system: System, density: Blocks, settings: Settings, resources: Resources) -> list[Probe]:
    """A probe around the most strongly bound atom of each species. They are too small to be worth a cluster."""
    here = replace(resources, client=None, progress=None)
    strengths = _bond_strengths(density)
    # The rounding lets the first of some equivalent atoms win.
    of_atom = np.bincount(density.pattern.first, strengths).round(3)
    kinds = system.kinds
    atoms = [int(np.where(kinds == kind, of_atom, -1).argmax()) for kind in range(len(system.bases))]
    return [Probe(system, density, strengths, atom, settings, here) for atom in atoms]


def _bond_strengths(density: Blocks) -> FloatArray:
    """The square of the largest element of each link, or 0 for an atom's own."""
    return np.where(density.pattern.on_site, 0.0, density.largest() ** 2)


def _among(density: Blocks, atoms: IntArray, cells: IntArray) -> Blocks:
    """The blocks between some images of atoms, as those of a molecule."""
    first, second = np.indices((len(atoms),) * 2).reshape(2, -1)
    pattern = Pattern.of(density.pattern.sizes[atoms], first, second, np.zeros((len(first), 3), np.int64))
    among = Blocks.zeros(pattern, len(density))
    sources = density.pattern.find(atoms[first], atoms[second], cells[second] - cells[first])
    for link, source in enumerate(sources):
        if source != MISSING:
            among.block(link)[...] = density.block(source)
    return among
