"""What J, K and the forces share: the terms of the density, the shares of the tolerance, and the rounds of tasks."""

import functools
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.contraction.ladder import Ladder, first_rung
from aiida_liberi.engine.contraction.listing import weights_of
from aiida_liberi.engine.contraction.screening import Limits
from aiida_liberi.engine.contraction.shares import (
    BEYOND_MARGIN,
    BIAS_OF_MARGIN,
    OMITTED_SHARE,
    Shares,
)
from aiida_liberi.engine.contraction.sizes import Clouds, clouds_of
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.interaction import Interaction, check_kernel
from aiida_liberi.engine.quartets.estimate import largest_error
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import TIGHTEST, Settings
from aiida_liberi.engine.symmetry.classes import Classes
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.symmetry.matrices import MatrixAction
from aiida_liberi.engine.symmetry.search import find_operations
from aiida_liberi.engine.symmetry.subgroups import groups_for
from aiida_liberi.errors import AccuracyWarning
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.integrate.kept import kept
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.overlaps import assemble, build_each, build_overlaps
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources

_ROUNDS = 16  # margins, at most
_BELOW_THRESHOLD = 0.3  # a pair that is left out must contribute less than this share of the first threshold
_NEAR_THRESHOLD = (
    3.0  # in thresholds: what a few omitted blocks can add up to when there are no marginal ones
)


class RoundSums(NamedTuple):
    """What the marginal blocks of a round add to the results, what the others do, and the counts for the report."""

    marginal: FloatArray
    others: FloatArray
    counts: dict[str, int]


@dataclass(frozen=True, eq=False)
class ContractionPlan:
    """How a density will be contracted.

    Attributes
    ----------
    workload
        Its overlaps are fine enough for this density, and may be finer than those that were given.
    shares
        Those of the first rung of the `ladder`, with the tolerance that was asked for.
    classes, means
        For each group of the chain, from the largest to the identity: its classes of pairs, and the density's
        mean over it. The last mean is the density itself.
    errors
        The expected errors of a result from all causes but the omitted blocks.
    """

    workload: Workload
    clouds: Clouds
    ladder: Ladder
    shares: Shares
    classes: list[Classes]
    means: list[Density]
    errors: FloatArray

    @classmethod
    def of(
        cls,
        given: Overlaps,
        density: Density,
        settings: Settings,
        resources: Resources,
        coulomb: bool = True,
        forces: bool = False,
    ) -> "ContractionPlan":
        """Plan K and perhaps J, or their `forces`, for which the overlaps must be built for derivatives."""
        settings, system = given.followed_by(settings), given.system
        check_kernel(system, settings, exchange_only=not (coulomb or forces))
        interaction = Interaction.for_exchange(system, settings, density.mesh)
        weights = weights_of(density, density if forces else None, settings.density_screening)
        with one_blas_thread():
            clouds = clouds_of(given.placed, interaction)
            survey = functools.partial(
                Shares.of, given.pairs, clouds, weights, coulomb=coulomb, forces=forces
            )
            ladder = Ladder(survey)
            shares = replace(ladder[first_rung(settings.tolerance)], tolerance=settings.tolerance)
        weakest = _BELOW_THRESHOLD * shares.thresholds.min() / max(weights.largest, 1e-100)
        overlaps = _fine_enough(given, shares.pair_tolerance, weakest / budget.PAIR_DROP, resources, forces)
        own, cache = (
            replace(settings, tolerance=overlaps.settings.tolerance),
            resources.memory_mb * MEGABYTE // 2,
        )
        with one_blas_thread():
            integrator = kept(
                given,
                "integrator",
                (overlaps.placed, own, cache, interaction),
                lambda: Integrator(overlaps.placed, own, cache, interaction),
            )
            error = kept(overlaps, "error", (own, interaction), lambda: largest_error(overlaps, integrator))
            groups = [Operations.identity(system)]
            if settings.symmetry:
                operations = kept(given, "operations", None, lambda: find_operations(system))
                groups = groups_for(operations, density, shares.largest_defect, rest_cost=2 if forces else 1)
            means = [MatrixAction(group, density.mesh).averaged(density.pieces) for group in groups]
            return cls(
                Workload(overlaps, settings, integrator),
                clouds_of(overlaps.placed, interaction),
                ladder,
                shares,
                [Classes(group, overlaps.pairs) for group in groups],
                [density.with_pieces(mean) for mean in means],
                shares.errors(error, own.tolerance, groups[0].defects.max()),
            )

    def fingerprint(self, limits: Limits, *extras: np.ndarray | str) -> str:
        """A digest of all that decides the tasks of a round and their results."""
        density, groups = self.means[-1], [each.group for each in self.classes]
        symmetry = [
            array for group in groups for array in (group.atoms, group.rotations.round(6) + 0.0, group.swaps)
        ]
        bounds = np.concatenate([limits.thresholds, limits.margins, limits.ceilings, limits.errors])
        cuts = " ".join(f"{value:.2e}" for value in bounds)
        labels = np.array(density.mesh), density.parities, density.phases, density.owners
        return self.workload.fingerprint(density.pieces, *labels, *symmetry, cuts, *extras)

    def in_rounds(
        self,
        sum_round: Callable[[Limits, Path | None], RoundSums],
        largest: Callable[[FloatArray], float],
        checkpoint: Path | None,
    ) -> tuple[FloatArray, FloatArray, dict[str, int]]:
        """Sum one margin after another, until one shows that the weaker blocks do not matter, and then the rest.

        A large margin means that the blocks share a sign, so that the errors of the computed ones add up too. The
        strong blocks therefore wait for the last rung, and get its accuracy.

        `sum_round` sums the blocks within some limits, and `largest` gives the largest element of a result that a
        sum makes. Returns the sum of all blocks, the errors of a result by their cause, and the summed counts.
        """
        totals = Counter[str]()
        paths = _paths_of_rounds(checkpoint)

        def summed(limits: Limits) -> RoundSums:
            sums = sum_round(limits, next(paths))
            totals.update(sums.counts)
            return sums

        tolerance = self.shares.tolerance
        first = first_rung(tolerance)
        rounds = list[tuple[Limits, FloatArray]]()
        margins = list[float]()
        excess = 1.0
        for rung in range(first, first + _ROUNDS):
            with one_blas_thread():
                at_once = rung == first and self._expects_one_margin
                limits = self.ladder.whole(rung) if at_once else self.ladder.margin(rung, excess)
            sums = summed(limits)
            rounds.append((limits, sums.marginal + sums.others))
            margins.append(self.ladder.widening(rung) * largest(sums.marginal))
            omitted = max(BEYOND_MARGIN * margins[-1], _NEAR_THRESHOLD * limits.thresholds.min())
            excess = omitted / (OMITTED_SHARE * tolerance)
            if excess <= 1:
                break
        # A round can be too rough for a rung far below it. It and those before it then join the strong blocks.
        while not all(self.ladder.is_accurate(limits, rung) for limits, _ in rounds):
            del rounds[0]
        total = functools.reduce(np.add, (part for _, part in rounds))
        if np.isfinite(rounds[0][0].ceilings).any():
            highest = rung + 1 - len(rounds)
            total += summed(self.ladder.above_margin(highest, rung, max(margins) / tolerance)).others
        return total, np.append(self.errors, [BIAS_OF_MARGIN * margins[-1], omitted]), dict(totals)

    @property
    def _expects_one_margin(self) -> bool:
        """Whether the survey shows that the first margin will be small. One round for all blocks is then quicker."""
        return BEYOND_MARGIN * self.shares.largest_margin <= OMITTED_SHARE * self.shares.tolerance


def _paths_of_rounds(checkpoint: Path | None) -> Iterator[Path | None]:
    """The checkpoint of each round: the given one, and then those whose names end in .1, .2, …"""
    yield checkpoint
    for number in itertools.count(1):
        yield checkpoint and checkpoint.with_name(f"{checkpoint.name}.{number}")


def _fine_enough(
    given: Overlaps, for_all: float, for_weak: float, resources: Resources, forces: bool
) -> Overlaps:
    """Overlaps that meet the tolerance `for_all`, and lack no pair that the tolerance `for_weak` would keep."""
    resources, overlaps = replace(resources, progress=None), given
    if for_all < given.settings.tolerance:
        finer = replace(given.settings, tolerance=_rounded_down(for_all))
        overlaps = kept(given, "finer", (finer, forces), lambda: _rebuilt(given, finer, resources, forces))
    if for_weak < overlaps.settings.tolerance:
        tolerance = _rounded_down(for_weak)
        fuller = kept(
            overlaps,
            "fuller",
            (tolerance, forces),
            lambda: _with_weak_pairs(overlaps, tolerance, resources, forces),
        )
        return fuller or overlaps
    return overlaps


def _rounded_down(tolerance: float) -> float:
    """One of a few tolerances, so that like densities share their overlaps."""
    return max(10 ** (math.floor(3 * math.log10(tolerance)) / 3), TIGHTEST)


def _rebuilt(given: Overlaps, settings: Settings, resources: Resources, forces: bool) -> Overlaps:
    with warnings.catch_warnings():
        # These would be about a tolerance that the user did not ask for. The error estimate sees the same faults.
        warnings.simplefilter("ignore", AccuracyWarning)
        return build_overlaps(given.system, given.transforms, settings, resources, forces)


def _with_weak_pairs(
    overlaps: Overlaps, tolerance: float, resources: Resources, forces: bool
) -> Overlaps | None:
    """The overlaps with the further pairs that a tighter tolerance keeps, or None if there are none."""
    with one_blas_thread():
        builder = overlaps.builder(replace(overlaps.settings, tolerance=tolerance))
    builder = builder.for_derivatives() if forces else builder
    pairs, built = builder.pairs_of(overlaps.system), {}
    for key, number in zip(overlaps.pairs.keys(), overlaps.density_of, strict=True):
        built[key] = overlaps.densities[number]
    keys = pairs.keys()
    weak = build_each(builder.density, [key for key in keys if key not in built], resources)
    if not any(density.parts for density in weak.values()):
        return None
    # What a weak pair lacks of the tighter tolerance is far below the tolerance of the others.
    built |= {key: replace(density, error=0.0) for key, density in weak.items()}
    return assemble(overlaps.transforms, overlaps.settings, pairs, keys, built)
