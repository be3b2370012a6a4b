"""How the tolerance on an element of J, K or the forces is shared among the blocks that add to it.

An element sums up to millions of blocks, whose errors e add up as (Σ eᵖ)^(1/p). The power p is 1 for errors of one
sign and 2 for random ones, and it is higher still where weak blocks stay well below their allowance. The powers and
factors here are the envelope of what random molecules and crystals show; `benchmarks/campaign.py` holds them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.contraction.listing import COULOMB, EXCHANGE, Weights
from aiida_liberi.engine.contraction.sizes import Clouds
from aiida_liberi.engine.contraction.survey import surveys
from aiida_liberi.engine.interaction import ERFC, TRUNCATED, YUKAWA, Interaction
from aiida_liberi.engine.overlaps.pairs import PairList

# Shares of the tolerance. The errors are independent, so the squares of the shares add up to less than 1.
OMITTED_SHARE = 0.65  # for the blocks that are left out
_COMPUTED_SHARE = 0.45  # for the cut-offs of the computed blocks
_PAIRS_SHARE = 0.5  # for the expansions of the pairs
_GEOMETRY_SHARE = 0.2  # for the misfit of the symmetry operations

MARGIN = 4.0  # the usual factor between the two thresholds of a margin, for which the next two figures hold
BEYOND_MARGIN = 0.75  # all omitted blocks add up to this much of what the marginal ones do, at most
BIAS_OF_MARGIN = 0.06  # and the errors of one sign in the computed blocks to this much
_SMALL_SPHERE, _LARGE_OMEGA, _MOST_CAUTION = 20.0, 0.15, 16.0  # bohr, 1/bohr and a factor: see `_caution`
_HIGHEST_THRESHOLD = {False: 0.03, True: 0.01}  # in units of the tolerance, by whether forces are wanted
_USUAL_ERROR, _LEAST_ERROR = (
    0.5,
    0.3,
)  # the factors hold for integrals whose errors are this share of their tolerance
# The errors of the pairs of two atoms in all cells meet in one element, with one sign at Γ. Each adds this much, for
# a unit weight and a unit tolerance. In a force, those of opposite cells largely cancel.
_EACH_IMAGE = {False: 0.2, True: 0.04}
# A margin seldom adds more than these shares of the sum of its contributions.
_UNCANCELLED = 0.6
_UNCANCELLED_IN_MOLECULES_FORCES = 0.1


class _Sum(NamedTuple):
    """The error `factor` × (Σ eᵖ)^(1/p), with p = `power`."""

    factor: float
    power: float


# By the term, and by whether forces are wanted. Here e is a block's contribution, but no more than the limit.
_OMITTED = {
    (COULOMB, False): _Sum(0.4, 1.5),
    (EXCHANGE, False): _Sum(0.03, 1.5),
    (COULOMB, True): _Sum(0.2, 1.5),
    (EXCHANGE, True): _Sum(0.1, 1.5),
}
_COMPUTED = {
    (COULOMB, False): _Sum(0.11, 2),
    (EXCHANGE, False): _Sum(0.55, 4),
    (COULOMB, True): _Sum(0.45, 3),
    (EXCHANGE, True): _Sum(0.55, 4),
}
_PAIRS = _Sum(0.06, 1.5)  # e is what a block gains when its weaker pair changes the largest integral by 1
_SLOPE = _Sum(0.2, 1.5)  # e is a block's contribution


def _caution(interaction: Interaction) -> float:
    """By how much the limits are tightened for an interaction that acts mostly where two pairs overlap.

    Such blocks tend to have one sign, and the marginal ones hardly show it. That is so for Yukawa's kernel, for
    erfc with a large ω, and for 1/r in the small sphere of a coarse mesh.
    """
    if interaction.form == TRUNCATED:
        return max(_SMALL_SPHERE / interaction.radius, 1.0) ** 2
    if interaction.form == ERFC:
        return min(max(interaction.omega / _LARGE_OMEGA, 1.0) ** 2, _MOST_CAUTION)
    return _MOST_CAUTION if interaction.form == YUKAWA else 1.0


@dataclass(frozen=True, eq=False)
class Shares:
    """What a tolerance on the results asks of each step.

    Attributes
    ----------
    thresholds, block_errors
        The least that a block must contribute, and what its error may, each as [Coulomb, exchange]. Infinity stands
        for a term not wanted.
    computed_error
        The error of a result from the computed blocks, within these limits.
    pair_gain
        The error of a result, in units of the tolerance to which the pairs were expanded.
    slope
        The change of a result when the atoms move, for each bohr.
    images
        How many quartets that count a bra and a nearby ket make.
    largest_margin
        What the marginal blocks can be expected to add to an element, at most. It only decides the order of the work.
    """

    tolerance: float
    thresholds: FloatArray
    block_errors: FloatArray
    computed_error: float
    pair_gain: float
    slope: float
    images: float
    largest_margin: float

    @classmethod
    def of(
        cls, pairs: PairList, clouds: Clouds, weights: Weights, tolerance: float, coulomb: bool, forces: bool
    ) -> "Shares":
        """The shares for the matrices or for the `forces`, of exchange and perhaps of the `coulomb` term."""
        thresholds, errors = np.full((2, 2), np.inf)
        caution = _caution(clouds.interaction)
        is_molecules_force = forces and not pairs.system.periodic
        uncancelled = _UNCANCELLED_IN_MOLECULES_FORCES if is_molecules_force else _UNCANCELLED
        strongest, findings = clouds.norms.max(initial=1e-50), []
        cells = np.unique(pairs.atoms, axis=0, return_counts=True)[1].max(initial=0)
        of_images = _EACH_IMAGE[forces] * weights.largest * cells
        for kind in (COULOMB, EXCHANGE) if coulomb else (EXCHANGE,):
            omitted, computed = _OMITTED[kind, forces], _COMPUTED[kind, forces]
            found = surveys(pairs, clouds, weights, kind, forces, 1e-5 * tolerance / omitted.factor)
            limits = [each.limit(OMITTED_SHARE * tolerance / omitted.factor, omitted.power) for each in found]
            thresholds[kind] = min(_HIGHEST_THRESHOLD[forces] * tolerance, *limits)
            limits = [
                each.limit(_COMPUTED_SHARE * tolerance / computed.factor, computed.power) for each in found
            ]
            errors[kind] = min(_COMPUTED_SHARE * tolerance, *limits)
            lowest = thresholds[kind] / caution
            findings += [
                (
                    computed.factor * each.error(errors[kind], computed.power),
                    np.hypot(_PAIRS.factor * each.pair_error(_PAIRS.power) / strongest, of_images),
                    _SLOPE.factor * each.error(np.inf, _SLOPE.power),
                    max(each.images(thresholds[kind]), 1),
                    uncancelled * each.total(lowest, MARGIN * lowest),
                )
                for each in found
            ]
        return cls(tolerance, thresholds / caution, errors / caution, *np.max(findings, axis=0).tolist())

    @property
    def pair_tolerance(self) -> float:
        """The loosest tolerance to which the pairs may have been expanded."""
        return _PAIRS_SHARE * self.tolerance / max(self.pair_gain, 1e-100)

    @property
    def largest_defect(self) -> float:
        """By how many bohr a symmetry operation may misfit the geometry."""
        return _GEOMETRY_SHARE * self.tolerance / max(self.slope, 1e-100)

    def errors(self, integral_error: float, built_for: float, defect: float) -> FloatArray:
        """The errors of a result from the pairs, from the blocks' cut-offs, and from the symmetry's misfit.

        `integral_error` was measured on integrals whose tolerance was `built_for`.
        """
        used = max(integral_error / built_for, _LEAST_ERROR) / _USUAL_ERROR
        return np.array(
            [used * built_for * self.pair_gain, min(used, 1) * self.computed_error, defect * self.slope]
        )
