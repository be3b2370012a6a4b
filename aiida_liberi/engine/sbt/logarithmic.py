"""The Siegman-Talman fast spherical Bessel transform.

In ρ = ln r and κ = ln k the transform is a correlation, which two Fourier transforms give:

    f̃_l(k) = k^(m - 3/2) ∫ [r^(m + 3/2) f(r)] [(kr)^(3/2 - m) j_l(kr)] dρ.

Toyoda and Ozaki, J. Chem. Phys. 130, 124114 (2009), Eqs. (19) to (23).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, loggamma

from aiida_liberi.engine.common.arrays import ComplexArray, FloatArray
from aiida_liberi.engine.sbt.base import MAX_ORDER, BesselTransform, require_positive, whole_number
from aiida_liberi.engine.sbt.fourier import from_spectrum, spectrum
from aiida_liberi.errors import InputError

_SERIES_REACH = 8.0  # k₀ rmax
_SERIES_TERMS = 24  # enough for j_l(x) at x ≤ _SERIES_REACH


@dataclass(frozen=True)
class LogTransform(BesselTransform):
    """The transform between logarithmic meshes of `ngrid` points: `rmin` to `rmax`, and `kmin` upwards.

    Parameters
    ----------
    kmin
        The first wave number. By default, half of the mesh lies below 1 / rmax.
    m
        The error varies as k^(m - 3/2), so a larger m favours small k. An order l uses min(m, l).
    small_k
        Below k₀ = 8 / rmax, where the error of m = 0 diverges, use the trapezoidal rule: Eq. (23).
    """

    ngrid: int
    rmin: float
    rmax: float
    kmin: float | None = None
    m: int = 0
    small_k: bool = True

    def __post_init__(self) -> None:
        whole_number("ngrid", self.ngrid, 16, 2**22)
        whole_number("m", self.m, 0, MAX_ORDER)
        for name in ("rmin", "rmax") if self.kmin is None else ("rmin", "rmax", "kmin"):
            require_positive(name, getattr(self, name))
        if self.rmin >= self.rmax:
            raise InputError(f"rmin must lie below rmax, but they are {self.rmin:g} and {self.rmax:g}")

    @cached_property
    def r(self) -> FloatArray:
        """The mesh of the input."""
        return self.rmin * np.exp(self._step * np.arange(self.ngrid))

    @property
    def weights(self) -> FloatArray:
        """The weights of ∫ dr on `r`."""
        return self._step * self.r

    @cached_property
    def reversed(self) -> "LogTransform":
        """The transform of this kind whose input mesh is `k` and whose output mesh is `r`."""
        kmin = self.kmin or math.sqrt(self.rmin / self.rmax) / self.rmax
        return replace(self, rmin=kmin, rmax=kmin * self.rmax / self.rmin, kmin=self.rmin)

    @property
    def _step(self) -> float:
        return math.log(self.rmax / self.rmin) / (self.ngrid - 1)

    @cached_property
    def _tables(self) -> dict[int, tuple[ComplexArray, FloatArray]]:
        """A cache of `_mellin` and `_power_series` by order. Neither depends on the function that is transformed."""
        return {}

    def _ascending(self, f: FloatArray, orders: list[int]) -> Iterator[tuple[int, FloatArray]]:
        size, spectra = 2 * self.ngrid, {}  # the zeros keep the two ends of the mesh apart
        scaled_r, scaled_k = self.r / self.rmax, self.k * self.rmax
        for l in orders:
            m = min(self.m, l)
            if m not in spectra:
                spectra[m] = spectrum(f * scaled_r ** (m + 1.5), size).conj()
            if l not in self._tables:
                self._tables[l] = self._mellin(l, m), self._power_series(l)
            mellin, series = self._tables[l]
            values = from_spectrum(spectra[m] * mellin, size)[:, : self.ngrid] * scaled_k ** (m - 1.5)
            if self.small_k:
                moments = (f * scaled_r ** (l + 3)) @ self._even_powers
                values[:, : series.shape[1]] = self._step * moments @ series
            yield l, self.rmax**3 * values

    def _mellin(self, l: int, m: int) -> ComplexArray:
        """M_lm(t) of Eq. (22), from ∫ x^(s-1) j_l(x) dx = 2^(s-2) √π Γ((l + s)/2) / Γ((l + 3 - s)/2)."""
        t = np.pi * np.arange(self.ngrid + 1) / (self.ngrid * self._step)
        s = 1.5 - m - 1j * t
        logarithm = (s - 2) * math.log(2) + loggamma((l + s) / 2) - loggamma((l + 3 - s) / 2)
        return (
            np.exp(logarithm + 1j * t * math.log(self.rmin * self.k[0]))
            * math.sqrt(math.pi)
            / (2 * self.ngrid)
        )

    @cached_property
    def _even_powers(self) -> FloatArray:
        return np.vander((self.r / self.rmax) ** 2, _SERIES_TERMS, increasing=True)

    def _power_series(self, l: int) -> FloatArray:
        """The terms of j_l(k rmax) at each k below k₀, as [term, k].

        With the moments of f they give the trapezoidal rule at all those k, so nothing is interpolated.
        """
        x, n = self.k[self.k * self.rmax < _SERIES_REACH] * self.rmax, np.arange(_SERIES_TERMS)[:, None]
        logarithm = (l + 2 * n) * np.log(x / 2) - gammaln(n + 1) - gammaln(l + n + 1.5)
        return (-1.0) ** n * math.sqrt(math.pi) / 2 * np.exp(logarithm)
