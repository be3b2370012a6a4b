"""How to expand a pair: its centre, whether to split its cores, its grid, and the order to try first.

These choices are made on a *pilot*: the rows with m₁ = m₂ = 0 of a few hard shells, which cost little. They change
slowly with the distance, so one pilot serves all pairs in a *bin* of distances, and is taken at the bin's near end.
The pair itself is then sampled once, or twice if its grid has yet to be checked, and its order is checked on all rows.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.overlaps.envelope import PROBE_WEIGHTS, Envelope, wave_limit
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.layout import Layout, layout_of
from aiida_liberi.engine.overlaps.polynomials import HIGHEST_DEGREE
from aiida_liberi.engine.overlaps.refine import Trial, usual_order
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.overlaps.species import PreparedBasis
from aiida_liberi.engine.settings import MAX_L, Settings

_BIN_RATIO = 1.08
_LEVEL_RATIO = 1.25  # of the degrees of two successive levels
_LOWEST_LEVEL = -2
_PILOT_PAIRS = 16  # a layout with no more shell pairs than this is its own pilot
_CENTER_STEP = 0.1  # a share of the bond
# The highest order that one centre gets before the cores are split off: of sharp orbitals, and of soft ones.
_SHARP_LIMIT, _SOFT_LIMIT = 28, 36
_SOFT = 50.0  # the finest first grid of a soft pair


class Term(NamedTuple):
    """A product, and the grid on which to sample it first."""

    product: Product
    resolution: Resolution


@dataclass(frozen=True)
class ExpansionPlan:
    """The choices for the pairs of one bin.

    Attributes
    ----------
    share
        The place of the centre along the bond, from 0 at the first atom to 1 at the second. None splits the cores.
    order
        The highest L to try first: of the whole product, or of the product of the two smooth rests.
    level
        The degree of the polynomials that stand in for the tables, counted from the first guess. Their grid has been
        checked. None samples the tables themselves.
    """

    share: float | None
    order: int
    level: int | None = None


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans the products of two species' shells that `layout` lists."""

    first: PreparedBasis
    second: PreparedBasis
    layout: Layout
    envelope: Envelope
    settings: Settings

    @cached_property
    def highest_order(self) -> int:
        """The highest L of an expansion around one centre."""
        # The high orders of confined orbitals mostly come from their edges, which no splitting helps.
        if not self.can_split or self._can_check(0):
            return MAX_L
        return _SOFT_LIMIT if self._resolution.inner < _SOFT else _SHARP_LIMIT

    @property
    def can_split(self) -> bool:
        """Whether the settings let the cores be split off."""
        return self.settings.split_cores and self.settings.route == "direct"

    def plan(self, distance: float) -> ExpansionPlan:
        """The plan for the bin of a distance. It does not depend on which pairs were planned before."""
        near = _near_end(distance)
        if near not in self._plans:
            self._plans[near] = self._new_plan(near)
        return self._plans[near]

    def whole(self, distance: float, share: float, level: int | None) -> Term:
        """The product around one centre, with `share` and `level` as in `ExpansionPlan`."""
        first, second, resolution = self.first.radials, self.second.radials, self._resolution
        if level is not None and self.first.fit and self.second.fit:
            degrees, wave = self._degrees(level), self._highest_wave * _LEVEL_RATIO ** max(level, 0)
            first, second = self.first.fit.of_degree(degrees[0]), self.second.fit.of_degree(degrees[1])
            resolution = Resolution(2.4 * wave, 2.4 * wave)
        product = Product(first, second, self.layout, distance, share * distance, negligible=self._negligible)
        return Term(product, resolution)

    def split(self, distance: float) -> list[Term]:
        """The three terms of `cores`: around the first nucleus, the second, and the midpoint."""
        near, first, second = _near_end(distance), self.first.resolution, self.second.resolution
        (left_core, left_smooth), (right_core, right_smooth) = self.first.split(near), self.second.split(near)
        outer, window = self._resolution.outer, min(110 / near, self._resolution.inner)
        terms = (
            (left_core, self.second.radials, 0.0, max(first.inner, window)),
            (left_smooth, right_core, distance, max(second.inner, window)),
            (left_smooth, right_smooth, distance / 2, window),
        )
        return [
            Term(
                Product(a, b, self.layout, distance, center, negligible=self._negligible),
                Resolution(outer, inner),
            )
            for a, b, center, inner in terms
        ]

    @cached_property
    def _plans(self) -> dict[float, ExpansionPlan]:
        return {}

    @cached_property
    def _resolution(self) -> Resolution:
        return Resolution(*map(max, astuple(self.first.resolution), astuple(self.second.resolution)))

    @cached_property
    def _negligible(self) -> float:
        """The charge that a product may lose in its far tail."""
        return budget.PAIR_TAIL * self.settings.tolerance / max(self.envelope.potential, 1.0)

    @cached_property
    def _highest_wave(self) -> float:
        """The k up to which these species' products matter to a partner."""
        own = np.maximum(self.first.norms, self.second.norms)
        limit = wave_limit(self.envelope.partner(own) * own, budget.PAIR_WAVES * self.settings.tolerance)
        return max(limit, self._resolution.inner / 2)

    @cached_property
    def _polynomial_wave(self) -> float | None:
        """2 × degree / radius at level 0, or None if polynomials cannot stand in for both species.

        Both get the same value, since what one polynomial leaves out must be finer than all that the other holds.
        """
        if not (self.first.fit and self.second.fit and self.settings.route == "direct"):
            return None
        allowed = budget.ORBITAL_RESIDUAL * self.settings.tolerance / self.envelope.potential
        waves = []
        for fit in (self.first.fit, self.second.fit):
            if (degree := fit.degree_for(allowed)) is None:
                return None
            waves.append(2 * max(degree, 12) / fit.radials.radius)
        return max(waves)

    def _degrees(self, level: int) -> list[int]:
        wave = (self._polynomial_wave or math.inf) * _LEVEL_RATIO**level
        radii = self.first.radials.radius, self.second.radials.radius
        return [round(min(wave * radius / 2, HIGHEST_DEGREE + 1)) for radius in radii]

    def _can_check(self, level: int) -> bool:
        """Whether there are polynomials for the level above this one."""
        return max(self._degrees(level + 1)) <= HIGHEST_DEGREE

    def _new_plan(self, distance: float) -> ExpansionPlan:
        level = 0 if self._can_check(0) else None
        if distance == 0:
            if level is not None:
                level = self._checked_level(
                    0.0, 0.0, self._pilot(self.whole(0.0, 0.0, level), self.layout.mmax)
                )
            return ExpansionPlan(0.0, self.layout.mmax, level)
        share, pilot = self._best_center(distance, level)
        if self.can_split and (
            pilot.short or (self._resolution.inner >= _SOFT and pilot.needed > _SHARP_LIMIT)
        ):
            smooth = self._converged_pilot(self.split(distance)[2], MAX_L)
            if pilot.short or 3 * smooth.needed < 2 * pilot.needed:
                return ExpansionPlan(None, _first_order(smooth))
        level = None if level is None else self._checked_level(distance, share, pilot)
        return ExpansionPlan(share, _first_order(pilot), level)

    def _best_center(self, distance: float, level: int | None) -> tuple[float, Trial]:
        """The share of the bond at which the centre goes, and the pilot there."""
        weighted = self.second.pull / (self.first.pull + self.second.pull)
        if self.settings.centers != "auto" or self.first is self.second:
            return weighted, self._converged_pilot(self.whole(distance, weighted, level), self.highest_order)
        # Confined orbitals start from the middle of the stretch of the axis that both reach.
        a, b = self.first.radials.radius, self.second.radials.radius
        middle = min(max((max(-a, distance - b) + min(a, distance + b)) / (2 * distance), 0.0), 1.0)
        best = middle if self.first.fit and self.second.fit else weighted
        pilots = {best: self._converged_pilot(self.whole(distance, best, level), self.highest_order)}
        order = pilots[best].expansion.lmax

        @cache
        def cost(share: float) -> float:
            if share not in pilots:
                pilots[share] = self._pilot(self.whole(distance, share, level), order)
            return self._cost(pilots[share])

        best = min(best, 0.5, key=cost) if level is None else best
        if pilots[best].bounds[-2] < 100 * self.settings.tolerance:  # otherwise no centre will do
            best = _lowest(cost, best)
        if pilots[best].short and order < self.highest_order:
            return best, self._converged_pilot(self.whole(distance, best, level), self.highest_order)
        return best, pilots[best]

    def _cost(self, pilot: Trial) -> float:
        """The harmonics that a block needs of this expansion, summed over k. One near the threshold counts in part."""
        excess = np.sqrt(pilot.partner[:, None] * pilot.tails / (0.05 * self.settings.tolerance))
        return float(PROBE_WEIGHTS @ (excess / (1 + excess)) @ (2 * np.arange(excess.shape[1]) + 1))

    def _checked_level(self, distance: float, share: float, pilot: Trial) -> int | None:
        """The lowest level whose pilot agrees with that of a higher one. `pilot` is that of level 0."""
        order, allowed = (
            min(pilot.needed + 2, pilot.expansion.lmax),
            budget.PAIR_FIT * self.settings.tolerance,
        )

        def at(level: int) -> Trial:
            return self._pilot(self.whole(distance, share, level), order)

        level, finer = 0, at(1)
        while (change := finer.change_from(pilot)) > allowed:
            level += 1
            if not self._can_check(level):
                return None
            pilot, finer = finer, at(level + 1)
        if distance == 0:  # these products cost little, and their errors all have one sign
            return level + 1
        while _LOWEST_LEVEL < level <= 0 and change < allowed / 20:  # a weak pair can do with less
            if (change := finer.change_from(at(level - 1))) < allowed / 2:
                level -= 1
        return level

    def _converged_pilot(self, term: Term, highest: int) -> Trial:
        """A pilot with enough orders, or with `highest` if those are not enough."""
        order = round(1.8 * usual_order(term.product, self.settings.tolerance))
        order = highest if 1.15 * order > highest else order
        while (pilot := self._pilot(term, order)).short and order < highest:
            order = min(order + max(2 * order // 5, 4), highest)
        return pilot

    def _pilot(self, term: Term, order: int) -> Trial:
        product = replace(term.product, layout=_axial_rows(self._pilot_layout))
        return Trial.of(product, order, term.resolution, self.envelope, self.settings.tolerance)

    @cached_property
    def _pilot_layout(self) -> Layout:
        pairs = self.layout.shell_indices
        if len(pairs) > _PILOT_PAIRS:
            left, right = self.first.hard_shells, self.second.hard_shells
            pairs = tuple((i, j) for i, j in pairs if i in left and j in right) or pairs
        return layout_of(self.first.radials.l, self.second.radials.l, pairs)


@cache
def _axial_rows(layout: Layout) -> Layout:
    """The radial rows with m₁ = m₂ = 0. They can be sampled and transformed, but map to no products."""
    starts = np.cumsum([0, *(l + 1 for l in layout.recipe[0])])
    rows = np.flatnonzero(np.isin(layout.channels[: layout.row_start[1], 0], starts))
    return replace(
        layout, channels=layout.channels[rows], scales=layout.scales[rows], row_start=np.array([0, len(rows)])
    )


def _lowest(cost: Callable[[float], float], start: float) -> float:
    """The share from 0 to 1 at which `cost` is least, by steps downhill from `start` and then a parabola."""
    best = start
    while True:
        low, high = (round(min(max(best + step, 0.0), 1.0), 9) for step in (-_CENTER_STEP, _CENTER_STEP))
        if (lower := min(best, low, high, key=cost)) == best:
            break
        best = lower
    if not low + 1e-6 < best < high - 1e-6:
        return best
    falling, rising = (cost(best) - cost(low)) / (best - low), (cost(high) - cost(best)) / (high - best)
    vertex = (low + best) / 2 - falling / max(rising - falling, 1e-300) * (high - low) / 2
    return best if abs(vertex - best) < 0.2 * _CENTER_STEP else min(best, vertex, key=cost)


def _first_order(pilot: Trial) -> int:
    """The order to try first. Spare orders cover the rows that the pilot lacks, and cost less than a second try."""
    return 5 * pilot.needed // 4 + 4


def _near_end(distance: float) -> float:
    """The shortest distance of the bin that holds `distance`."""
    return _BIN_RATIO ** math.floor(math.log(distance, _BIN_RATIO)) if distance > 0 else 0.0
