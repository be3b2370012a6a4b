"""Fill levels with electrons."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, xlogy

from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.engine.common.arrays import FloatArray

_ROUNDING = 1e-8  # levels: the error of a running sum of weights
_SLACK = 1e-10  # levels: so few more or less put the Fermi level at either end of a gap
_SHARP = 40  # kT: this far from the Fermi level, a level is full or empty to all digits


@dataclass(frozen=True)
class Filling:
    """How levels are filled: by Fermi's function at `temperature`, which is kT in hartree.

    `moment` fixes the number of up electrons minus that of down ones. With None they share one Fermi level.
    """

    electrons: float
    temperature: float
    moment: float | None = None
    spin: Spin = Spin.PAIRED

    def of(self, levels: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The occupations, from 0 to 1, of levels (spins, points, n), and the Fermi level of each spin.

        `weights` are those of the k points, and add up to 1.
        """
        if len(levels) != self.spin.channels:
            raise ValueError(f"{len(levels)} sets of levels do not fit {self.spin.value} spins")
        if self.moment is None or self.spin is Spin.PAIRED:
            count = self.electrons / self.spin.electrons_per_level
            fermi = np.full(len(levels), self._fermi(levels, weights, count))
        else:
            counts = (self.electrons + self.moment) / 2, (self.electrons - self.moment) / 2
            fermi = np.array([self._fermi(own, weights, n) for own, n in zip(levels, counts, strict=True)])
        return expit((fermi[:, None, None] - levels) / self.temperature), fermi

    def entropy_term(self, occupations: FloatArray, weights: FloatArray) -> float:
        """-TS of some occupations, in hartree."""
        terms = xlogy(occupations, occupations) + xlogy(1 - occupations, 1 - occupations)
        return float(self.temperature * self.spin.electrons_per_level * terms.sum(axis=(0, 2)) @ weights)

    def _fermi(self, levels: FloatArray, weights: FloatArray, count: float) -> float:
        """The middle of the range of Fermi levels that fill so many levels: in a gap, that range is wide."""
        finite = np.isfinite(levels)
        order = np.argsort(levels[finite])
        energies = levels[finite][order]
        shares = np.broadcast_to(weights[:, None], levels.shape)[finite][order]
        below = np.concatenate([[0], np.cumsum(shares)])
        margin = _SHARP * self.temperature
        # The Fermi level lies near the levels at which a cold filling ends, and only those near it are partly filled.
        ends = np.clip(
            np.searchsorted(below, [count - _ROUNDING, count + _ROUNDING]) - 1, 0, len(energies) - 1
        )
        lowest, highest = energies[ends] + [-margin, margin]
        near = slice(*np.searchsorted(energies, [lowest - margin, highest + margin]))
        full = shares[: near.start].sum()

        def excess(fermi: float, wanted: float) -> float:
            return float(full + expit((fermi - energies[near]) / self.temperature) @ shares[near] - wanted)

        def level_for(wanted: float) -> float:
            if excess(lowest, wanted) >= 0:
                return float(lowest)
            if excess(highest, wanted) <= 0:
                return float(highest)
            return float(brentq(excess, lowest, highest, (wanted,), 1e-14))

        return (level_for(count - _SLACK) + level_for(count + _SLACK)) / 2
