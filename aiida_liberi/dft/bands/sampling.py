"""The k points and the smearing with which a run summed its own density."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc, eval_hermite

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

_SHARP = 12.0  # widths: this far from the Fermi level, a level is full or empty to all digits
_HIGHEST_ORDER = 40  # up to which that holds
_SAME_POINT = 5  # digits to which two k points must agree to count as one
_COUNT_ERROR = 1e-9  # levels


@dataclass(frozen=True)
class Smearing:
    """A smearing other than Fermi's. `width` is in hartree, and a Gaussian is Methfessel and Paxton's of order 0."""

    kind: Literal["methfessel-paxton", "cold"]
    width: float
    order: int = 0

    def __post_init__(self) -> None:
        if self.kind not in ("methfessel-paxton", "cold"):
            raise InputError(f"the smearing must be 'methfessel-paxton' or 'cold', not {self.kind!r}")
        if not 0 < self.width < math.inf:
            raise InputError(f"the width of the smearing must be above 0, not {self.width:g}")
        if self.order not in range(_HIGHEST_ORDER + 1):
            raise InputError(
                f"the order of the smearing must be from 0 to {_HIGHEST_ORDER}, not {self.order}"
            )

    @property
    def temperature(self) -> float:
        """The kT of the Fermi function that falls as steeply at the Fermi level.

        The slope of the Fermi function is 1/(4 kT), and that of this smearing is `steepness`/(√π width).
        """
        if self.kind == "cold":
            steepness = 2 / math.sqrt(math.e)
        else:
            steepness = (2 * self.order + 1) * math.comb(2 * self.order, self.order) / 4**self.order
        return self.width * math.sqrt(math.pi) / (4 * steepness)

    def occupations(self, above: FloatArray) -> FloatArray:
        """The occupations of levels that lie so many hartree above the Fermi level."""
        x = np.clip(above / self.width, -_SHARP, _SHARP)
        if self.kind == "cold":  # Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999)
            x = x + math.sqrt(0.5)
            return np.asarray(erfc(x) / 2 + np.exp(-(x**2)) / math.sqrt(2 * math.pi))
        terms = sum(_coefficient(n) * eval_hermite(2 * n - 1, x) for n in range(1, self.order + 1))
        return np.asarray(erfc(x) / 2 + terms * np.exp(-(x**2)))

    def entropy_terms(self, above: FloatArray) -> FloatArray:
        """The -TS of each of those levels, in hartree."""
        x = np.clip(above / self.width, -_SHARP, _SHARP)
        if self.kind == "cold":
            x = x + math.sqrt(0.5)
            return np.asarray(-self.width * x * np.exp(-(x**2)) / math.sqrt(2 * math.pi))
        last = _coefficient(self.order) * eval_hermite(2 * self.order, x)
        return np.asarray(-self.width * last * np.exp(-(x**2)) / 2)


def _coefficient(n: int) -> float:
    """A_n of Methfessel and Paxton, Phys. Rev. B 40, 3616 (1989)."""
    return float((-1) ** n / (math.factorial(n) * 4**n * math.sqrt(math.pi)))


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a run summed its density.

    Attributes
    ----------
    points, weights
        Rows of k in reciprocal vectors, each of which stands for its opposite too, and weights that add up to 1.
    smearing
        None for the Fermi function of the run's `Filling`.
    symmetrised
        Whether the code averaged the density over the crystal's symmetry.
    """

    points: FloatArray
    weights: FloatArray
    smearing: Smearing | None = None
    symmetrised: bool = False

    @classmethod
    def of_mesh(
        cls, kmesh: tuple[int, int, int], shift: FloatArray | None = None, smearing: Smearing | None = None
    ) -> "Sampling":
        """The whole mesh k = (i + shift)/n. Without a shift it holds Γ."""
        steps = np.indices(kmesh).reshape(3, -1).T + (0.0 if shift is None else np.asarray(shift))
        return cls(steps / kmesh, np.full(len(steps), 1 / len(steps)), smearing)

    def reduced_for(self, system: System) -> "Sampling":
        """The same sum with fewer points: k is 0 along the open directions, and k and -k are one point."""
        points = self.points * np.array(system.pbc)
        scale = 10**_SAME_POINT
        both = np.rint(np.array([points, -points]) * scale).astype(np.int64) % scale
        keys = (both @ [scale**2, scale, 1]).min(axis=0)
        _, kept, sources = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(sources, self.weights)
        return replace(self, points=points[kept], weights=weights / weights.sum())

    def filled(self, levels: FloatArray, filling: Filling) -> tuple[FloatArray, float]:
        """The occupations of levels (spins, points, n), and their -TS in hartree."""
        occupations, fermis = filling.of(levels, self.weights)
        if self.smearing is None:
            return occupations, filling.entropy_term(occupations, self.weights)
        counts = occupations.sum(axis=-1) @ self.weights
        if filling.moment is None or filling.spin is Spin.PAIRED:
            fermis[:] = self._fermi(self.smearing, levels, counts.sum(), fermis[0])
        else:
            for spin, count in enumerate(counts):
                fermis[spin] = self._fermi(self.smearing, levels[spin : spin + 1], count, fermis[spin])
        above = levels - fermis[:, None, None]
        entropy = self.smearing.entropy_terms(above).sum(axis=(0, 2)) @ self.weights
        return self.smearing.occupations(above), float(filling.spin.electrons_per_level * entropy)

    def _fermi(self, smearing: Smearing, levels: FloatArray, count: float, guess: float) -> float:
        """The Fermi level near a guess. These occupations do not fall steadily, so there may be others far from it."""

        def excess(fermi: float) -> float:
            return float(smearing.occupations(levels - fermi).sum(axis=(0, 2)) @ self.weights - count)

        if abs(excess(guess)) > _COUNT_ERROR:
            for reach in smearing.width * 2.0 ** np.arange(-3, 8):
                if excess(guess - reach) * excess(guess + reach) <= 0:
                    return float(brentq(excess, guess - reach, guess + reach, xtol=1e-13))
        return guess
