"""The expansion of a pair of atoms: where its centres go, and whether its cores are split off."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.overlaps.envelope import Envelope
from aiida_liberi.engine.overlaps.expansion import PairDensity
from aiida_liberi.engine.overlaps.layout import Layout, layout_of
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.planning import Planner, Term
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.refine import Refined, refine
from aiida_liberi.engine.overlaps.species import PreparedBasis
from aiida_liberi.engine.sbt.orbitals import TransformedBasis
from aiida_liberi.engine.settings import MAX_L, Settings
from aiida_liberi.engine.system import System

__all__ = ["PairBuilder", "PairDensity"]


@dataclass(frozen=True, eq=False)
class PairBuilder:
    """Expands pairs of some species to one tolerance."""

    species: Mapping[str, PreparedBasis]
    envelope: Envelope
    settings: Settings
    _planners: dict[tuple[PreparedBasis, PreparedBasis, Layout], Planner] = field(
        default_factory=dict, init=False
    )

    @classmethod
    def of(cls, bases: Mapping[str, TransformedBasis], settings: Settings) -> "PairBuilder":
        """A builder whose pairs meet the tolerance in an integral with any other pair of these bases."""
        species = {label: PreparedBasis.of(basis, settings) for label, basis in bases.items()}
        return cls(species, Envelope(np.max([kind.norms for kind in species.values()], axis=0)), settings)

    def for_derivatives(self) -> "PairBuilder":
        """A builder whose pairs meet the tolerance in an integral with a `gradient_density`."""
        return replace(self, envelope=self.envelope.of_gradients())

    def pairs_of(self, system: System) -> PairList:
        """The pairs of atoms whose orbitals meet."""
        return PairList.within(system, {label: kind.radials.radius for label, kind in self.species.items()})

    def density(self, left: str, right: str, distance: float) -> PairDensity:
        """The products a b of the orbitals of two species, `distance` bohr apart."""
        return self.expand(self.species[left], self.species[right], distance)

    def gradient_density(self, left: str, right: str, distance: float) -> PairDensity:
        """The products a b', and after them a' b, where ' marks the shells that make up the gradients."""
        plain = [len(self.species[label].radials.l) for label in (left, right)]
        first, second = self.species[left].with_gradients, self.species[right].with_gradients
        shells = np.ndindex(len(first.radials.l), len(second.radials.l))
        pairs = tuple((i, j) for i, j in shells if (i < plain[0]) != (j < plain[1]))
        return self._of_gradients.expand(first, second, distance, pairs)

    @cached_property
    def _of_gradients(self) -> "PairBuilder":
        # A gradient raises each order by one, and it has no transform of its own for the α route.
        lmax = None if self.settings.lmax is None else min(self.settings.lmax + 1, MAX_L)
        settings = replace(self.settings, lmax=lmax, route="direct")
        return PairBuilder(self.species, replace(self.envelope, mutual=False), settings)

    def lone_density(self, label: str) -> PairDensity:
        """The functions of one species by themselves, as auxiliary functions are used."""
        alone = self.species[label]
        return self.expand(alone, replace(alone, radials=Radials.unit(alone.radials.radius), fit=None), 0.0)

    def expand(
        self,
        first: PreparedBasis,
        second: PreparedBasis,
        distance: float,
        pairs: tuple[tuple[int, int], ...] | None = None,
    ) -> PairDensity:
        """The products of two species' shells: all of them, or those of `pairs`."""
        shells = first.radials.l, second.radials.l
        layout = layout_of(*shells) if pairs is None else layout_of(*shells, pairs)
        if distance >= first.radials.radius + second.radials.radius:
            return PairDensity(layout, ())
        planner = self._planners.setdefault(
            (first, second, layout), Planner(first, second, layout, self.envelope, self.settings)
        )
        results = self._parts(planner, distance)
        parts = tuple(result.expansion for result in results if result.expansion is not None)
        return PairDensity(layout, parts, max(result.error for result in results))

    def _parts(self, planner: Planner, distance: float) -> list[Refined]:
        """One expansion, or three if the plan splits the cores or one centre turns out not to do."""
        plan, settings = planner.plan(distance), self.settings
        if plan.share is not None:
            term = planner.whole(distance, plan.share, plan.level)
            if settings.route == "alpha":
                from aiida_liberi.engine.overlaps.alpha import through_alpha

                bases = planner.first.transformed, planner.second.transformed
                term = term._replace(product=through_alpha(term.product, *bases, settings))
            can_split = planner.can_split and distance > 0
            # The pilot found one centre enough, so a pair that needs a few orders more may have them.
            whole = self._refine(
                term, plan.order, min(planner.highest_order + 8, MAX_L) if can_split else None
            )
            if not (whole.error and can_split):
                return [whole]
        *cores, smooth = planner.split(distance)
        return [*(self._refine(core) for core in cores), self._refine(smooth, plan.order)]

    def _refine(self, term: Term, first_order: int = 0, limit: int | None = None) -> Refined:
        """Expand a term to the user's `lmax`, or as far as it needs. Give up early if that is beyond a `limit`."""
        lmax = self.settings.lmax
        orders = range((limit or MAX_L) + 1) if lmax is None else range(lmax, lmax + 1)
        return refine(
            *term, self.envelope, self.settings.tolerance, orders, first_order, hasty=limit is not None
        )
