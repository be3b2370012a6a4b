"""The auxiliary functions of a system, and the tables of their coefficients and couplings against the distance."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.auxiliary import Sample, principal_shells, spreads_of
from aiida_liberi.engine.local_fit.coefficients import batches_of, coefficients
from aiida_liberi.engine.local_fit.couplings import couplings
from aiida_liberi.engine.local_fit.distances import STENCIL, Stencils
from aiida_liberi.engine.local_fit.radial import Species
from aiida_liberi.engine.local_fit.waves import Waves

_COEFFICIENT_STEP = 0.15  # bohr between the nodes of a table
_COUPLING_STEP = 0.1
_RIDGE = 2e-6  # a larger one shrinks the exchange energy, and a smaller one lets the coefficients cancel
_SAMPLE_WIDTH = 1.5  # bohr: the neighbours within such a range of distances make one sample
# Of the sum of two radii: products of farther atoms are too weak to shape the auxiliary set.
_SAMPLED_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Bonds:
    """The species of the two atoms of some links, as (links, 2), and their distances in bohr."""

    species: IntArray
    distances: FloatArray


@dataclass(frozen=True, eq=False)
class Table:
    """A function of the distance for some bonds. `values[a, b]` is [node, value] from the species a to the species b.

    Bond n reads the nodes from `first[n]` on, with the `weights[n]`.
    """

    values: dict[tuple[int, int], np.ndarray]
    first: IntArray
    weights: FloatArray


@dataclass(frozen=True, eq=False)
class LocalFit:
    """Each species with its auxiliary shells.

    Attributes
    ----------
    uses
        For each species, the typical coefficient of each orbital in the filled levels.
    sizes
        For each species, the typical coefficient of a function of each auxiliary shell.
    """

    waves: Waves
    species: list[Species]
    uses: list[FloatArray]
    sizes: list[FloatArray]

    def coefficient_table(self, bonds: Bonds) -> Table:
        """C[P, j, i] in the bond frame, on the first atom of each bond."""

        def both_ways(left: Species, right: Species, nodes: FloatArray) -> list[np.ndarray]:
            sides: list[list[np.ndarray]] = [[], []]
            for batch in batches_of(left, right, len(nodes)):
                found = coefficients(left, right, self.waves, nodes[batch], _RIDGE)
                for side, values in zip(sides, found, strict=True):
                    side.append(values.swapaxes(2, 3).astype(np.float32))
            return [np.concatenate(side) for side in sides]

        return self._table(bonds, _COEFFICIENT_STEP, both_ways)

    def coupling_table(self, bonds: Bonds) -> Table:
        """(P|Q) in the bond frame, as [|m|, shell of the second atom, shell of the first]."""

        def both_ways(left: Species, right: Species, nodes: FloatArray) -> list[np.ndarray]:
            values = couplings(left, right, self.waves.k, self.waves.kernel, nodes)
            return [values.swapaxes(2, 3), values * (-1.0) ** np.add.outer(left.l, right.l)]

        return self._table(bonds, _COUPLING_STEP, both_ways)

    def _table(
        self, bonds: Bonds, step: float, both_ways: Callable[[Species, Species, FloatArray], list[np.ndarray]]
    ) -> Table:
        """Tabulate a function that gives its values from the left species to the right one, and then back."""
        count = len(bonds.distances)
        table = Table({}, np.zeros(count, np.int64), np.zeros((count, STENCIL)))
        ordered = np.sort(bonds.species, axis=1)
        for a, b in np.unique(ordered, axis=0).tolist():
            chosen = (ordered == (a, b)).all(axis=1)
            stencils = Stencils.of(bonds.distances[chosen], step)
            table.first[chosen] = stencils.first
            table.weights[chosen] = stencils.weights
            sides = both_ways(self.species[a], self.species[b], stencils.nodes)
            for key, values in zip(((a, b), (b, a)), sides, strict=True):
                table.values[key] = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
        return table


class Candidates:
    """Nearly complete auxiliary sets, and how much a system's products need of them.

    `neighbours` has each link of the system both ways, and each atom's link to itself. For `uses`, see `LocalFit`.
    """

    def __init__(
        self, primitives: list[Species], waves: Waves, neighbours: Bonds, uses: list[FloatArray]
    ) -> None:
        self._primitives = primitives
        self._waves = waves
        self._uses = uses
        self._spreads = spreads_of(primitives, waves, _samples(primitives, neighbours), uses)

    def fit(self, smallest: float) -> LocalFit:
        """The fit with the auxiliary shells whose coefficients exceed `smallest`."""
        chosen = [
            principal_shells(species, self._waves, spread, smallest)
            for species, spread in zip(self._primitives, self._spreads, strict=True)
        ]
        return LocalFit(self._waves, [own[0] for own in chosen], self._uses, [own[1] for own in chosen])


def _samples(species: list[Species], neighbours: Bonds) -> list[Sample]:
    """A few distances for each two species, which stand for all their neighbours."""
    on_site = (neighbours.distances == 0) & (neighbours.species[:, 0] == neighbours.species[:, 1])
    atoms = np.bincount(neighbours.species[on_site, 0])
    samples = []
    for a, b in combinations_with_replacement(range(len(species)), 2):
        distances = neighbours.distances[(neighbours.species == (a, b)).all(axis=1)]
        distances = distances[distances < _SAMPLED_SHARE * (species[a].radius + species[b].radius)]
        if len(distances):
            bins = np.unique(np.ceil(distances / _SAMPLE_WIDTH), return_inverse=True)[1]
            counts = np.bincount(bins)
            # Both atoms of a like pair add to the same species.
            shares = counts / (2 if a == b else 1)
            samples.append(
                Sample(a, b, np.bincount(bins, distances) / counts, shares / atoms[a], shares / atoms[b])
            )
    return samples
