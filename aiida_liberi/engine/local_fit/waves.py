"""The mesh in k on which auxiliary functions meet, with the weights of the fit's metric and of the kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import Interaction

PRODUCT_WAVE = 1.6  # the waves in a product of two orbitals reach about this multiple of an orbital's own

_WINDOW_WAVE = 7.0  # 1/bohr: how far the fading of a primitive at its radius spreads its wave number
_ENDED = 1e-7  # the share of 1/r at which a kernel counts as zero
# A product's misfit meets the products of other atoms, which are smooth. So the metric is that of 1/r, with so much
# more weight below this wave number in 1/bohr. In silicon that makes the error of the levels four times smaller.
_LONG_WAVE_WEIGHT = 10.0
_LONG_WAVE = 0.7


@dataclass(frozen=True, eq=False)
class Waves:
    """The nodes `k` of the midpoint rule. For one l and one centre, (f|g) = Σ w f̃ g̃ with either set of weights w."""

    k: FloatArray
    metric: FloatArray
    kernel: FloatArray

    @classmethod
    def of(cls, orbital_wave: float, interaction: Interaction, longest: float) -> "Waves":
        """A mesh for orbitals with wave numbers up to `orbital_wave`, and charges up to `longest` bohr apart."""
        kernel_range = interaction.reach(_ENDED)
        step = 2 * math.pi / (longest + min(kernel_range, longest))
        k = np.arange(step / 2, PRODUCT_WAVE * orbital_wave + _WINDOW_WAVE, step)
        factor = interaction.factor(k) if kernel_range < longest else _cut_off(k, interaction.omega, longest)
        metric = 1 + _LONG_WAVE_WEIGHT / (1 + (k / _LONG_WAVE) ** 2)
        return cls(k, 8 * step * metric, 8 * step * factor)

    def unscreened(self) -> "Waves":
        """The same mesh with the kernel 1/r, for charges that lie well within its period."""
        return replace(self, kernel=np.full(len(self.k), 8 * (self.k[1] - self.k[0])))


def _cut_off(k: FloatArray, omega: float, radius: float) -> FloatArray:
    """The factor s(k) of erfc(ωr)/r when it is set to zero past a radius, which spares a small ω a very fine mesh.

    By parts, s = 1 - erfc(ωR) cos kR - (2ω/√π) ∫ exp(-ω²r²) cos kr dr.
    """
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(math.ceil(k[-1] * radius / 3) + 32)  # enough for the shortest wave
    r = radius * (1 + nodes) / 2
    slopes = radius * weights * omega / math.sqrt(math.pi) * np.exp(-((omega * r) ** 2))
    return np.asarray(1 - math.erfc(omega * radius) * np.cos(k * radius) - np.cos(np.outer(k, r)) @ slopes)
