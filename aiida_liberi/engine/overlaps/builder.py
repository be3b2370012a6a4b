"""The expansion of a pair of atoms: where its centres go, and whether its cores are split off."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from aiida_liberi.engine.overlaps.envelope import Envelope
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.layout import Layout, layout_of
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.refine import GRIDS, Refined, refine
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.overlaps.species import PreparedBasis
from aiida_liberi.engine.sbt.orbitals import TransformedBasis
from aiida_liberi.engine.settings import MAX_L, Settings
from aiida_liberi.engine.system import System

# The highest order, and the number of grids, that one centre gets before the cores are split off. Soft orbitals
# have no core to split: their high orders come from the cut-off radius.
_SHARP_LIMITS, _SOFT_LIMITS = (28, 4), (MAX_L, GRIDS)
_SOFT = 50.0  # the finest first grid of a soft pair


@dataclass(frozen=True, eq=False)
class PairDensity:
    """The products of two atoms' orbitals at one distance, as a sum of expansions. A negligible one has none.

    `error` is 0 when the expansions met the tolerance, and otherwise a bound on what they lack.
    """

    layout: Layout
    parts: tuple[Expansion, ...]
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class PairBuilder:
    """Expands pairs of some species to one tolerance."""

    species: Mapping[str, PreparedBasis]
    envelope: Envelope
    settings: Settings

    @classmethod
    def of(cls, bases: Mapping[str, TransformedBasis], settings: Settings) -> "PairBuilder":
        """A builder whose pairs are fit to meet any other pair of these bases."""
        species = {label: PreparedBasis.of(basis, settings) for label, basis in bases.items()}
        return cls(species, Envelope(np.max([kind.norms for kind in species.values()], axis=0)), settings)

    def for_derivatives(self) -> "PairBuilder":
        """A builder whose pairs are fit to meet the densities of `gradient_density`."""
        return replace(self, envelope=self.envelope.of_gradients())

    def pairs_of(self, system: System) -> PairList:
        """The pairs of atoms whose orbitals meet."""
        return PairList.within(system, {label: kind.radials.radius for label, kind in self.species.items()})

    def density(self, left: str, right: str, distance: float) -> PairDensity:
        """The products a b."""
        return self.expand(self.species[left], self.species[right], distance)

    def gradient_density(self, left: str, right: str, distance: float) -> PairDensity:
        """The products a b', and after them a' b, where ' marks the shells that make up the gradients."""
        plain = [len(self.species[label].radials.l) for label in (left, right)]
        first, second = self.species[left].with_gradients, self.species[right].with_gradients
        shells = np.ndindex(len(first.radials.l), len(second.radials.l))
        pairs = tuple((i, j) for i, j in shells if (i < plain[0]) != (j < plain[1]))
        # A gradient raises each order by one, and it has no transform of its own for the α route.
        lmax = None if self.settings.lmax is None else min(self.settings.lmax + 1, MAX_L)
        settings = replace(self.settings, lmax=lmax, route="direct")
        builder = PairBuilder(self.species, replace(self.envelope, mutual=False), settings)
        return builder.expand(first, second, distance, pairs)

    def lone_density(self, label: str) -> PairDensity:
        """The functions of one species by themselves, as auxiliary functions are used."""
        alone = self.species[label]
        return self.expand(alone, replace(alone, radials=Radials.unit(alone.radials.radius)), 0.0)

    def expand(
        self,
        first: PreparedBasis,
        second: PreparedBasis,
        distance: float,
        pairs: tuple[tuple[int, int], ...] | None = None,
        always_split: bool = False,
    ) -> PairDensity:
        """The products of two species' shells: all of them, or those of `pairs`."""
        settings, shells = self.settings, (first.radials.l, second.radials.l)
        layout = layout_of(*shells) if pairs is None else layout_of(*shells, pairs)
        if distance >= first.radials.radius + second.radials.radius:
            return PairDensity(layout, ())
        center = distance * second.pull / (first.pull + second.pull)
        whole = Product(first.radials, second.radials, layout, distance, center)
        terms = [(whole, Resolution(*map(max, astuple(first.resolution), astuple(second.resolution))))]
        results = []
        if settings.route == "alpha":
            from aiida_liberi.engine.overlaps.alpha import through_alpha

            terms = [(through_alpha(whole, first.transformed, second.transformed, settings), terms[0][1])]
        elif settings.split_cores and distance > 0:
            if not always_split:
                most, grids = _SOFT_LIMITS if terms[0][1].inner < _SOFT else _SHARP_LIMITS
                results = [
                    refine(*terms[0], self.envelope, settings.tolerance, range(most + 1), grids, hasty=True)
                ]
            if always_split or results[0].error:
                terms, results = _split(whole, first.resolution, second.resolution), []
        if settings.lmax is not None:
            results = [self._refine(*term, range(settings.lmax, settings.lmax + 1)) for term in terms]
        results = results or [self._refine(*term, range(MAX_L + 1)) for term in terms]
        parts = tuple(result.expansion for result in results if result.expansion is not None)
        return PairDensity(layout, parts, max(result.error for result in results))

    def _refine(self, product: Product, resolution: Resolution, orders: range) -> Refined:
        return refine(product, resolution, self.envelope, self.settings.tolerance, orders)


def _split(whole: Product, first: Resolution, second: Resolution) -> list[tuple[Product, Resolution]]:
    """The three terms of `cores`, each with its centre and its first grid."""
    from aiida_liberi.engine.overlaps.cores import split_core

    bond, outer = whole.distance, max(first.outer, second.outer)
    left_core, left_smooth = split_core(whole.left, bond)
    right_core, right_smooth = split_core(whole.right, bond)
    window = min(110 / bond, max(first.inner, second.inner))
    return [
        (replace(whole, left=left_core, center=0.0), Resolution(outer, max(first.inner, window))),
        (
            replace(whole, left=left_smooth, right=right_core, center=bond),
            Resolution(outer, max(second.inner, window)),
        ),
        (replace(whole, left=left_smooth, right=right_smooth, center=bond / 2), Resolution(outer, window)),
    ]
