"""Fill bands that are known on a k mesh, as if the mesh were infinitely fine.

A plain sum needs levels that are less than kT apart: at room temperature, a million points for aluminium. But the
bands are smooth, so a cubic spline through a coarser mesh gives those levels. Unlike the planes of the tetrahedron
method, it does not lie above the bottom of a band and below its top.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.engine.common.arrays import FloatArray

_SAMPLES = 3_000_000  # of all the bands near the Fermi level together
_MOST_SAMPLES = 1_000_000  # of one band
# Of the finer mesh, in its steps. They are unrelated, so that no symmetry makes its points repeat each other's levels.
_OFFSETS = (0.1372, 0.3819, 0.7549)
_BIN = 4e-6  # hartree, 0.1 meV: levels are gathered in bins of this width
_TAIL = 15  # kT: a band that lies further from the Fermi level is full or empty
_MARGIN = 0.02  # hartree: beyond that tail, for the error of the plain sum's Fermi level


@dataclass(frozen=True)
class FermiSea:
    """The Fermi level in hartree, and the up minus down electrons. With a fixed moment it is the higher level."""

    fermi: float
    moment: float

    @classmethod
    def of_points(cls, levels: FloatArray, weights: FloatArray, filling: Filling) -> "FermiSea":
        """The plain sum over levels (spins, points, bands)."""
        occupations, fermis = filling.of(levels, weights)
        electrons = occupations.sum(axis=-1) @ weights
        return cls(float(fermis.max()), float(electrons[0] - electrons[-1]))

    @classmethod
    def of_bands(cls, levels: FloatArray, filling: Filling) -> "FermiSea":
        """The integral over bands (spins, k₁, k₂, k₃, bands) that are given on a whole periodic mesh."""
        levels = levels[..., np.isfinite(levels).all(axis=(0, 1, 2, 3))]
        is_near = _near_the_fermi_level(levels, filling)
        samples = min(_SAMPLES / max(is_near.sum(), 1), _MOST_SAMPLES)
        energies = []
        weights = []
        for spin, band in np.ndindex(is_near.shape):
            values = levels[spin, ..., band]
            own, shares = _binned(_refined(values, samples) if is_near[spin, band] else values.mean())
            # Each bin stands as a k point at which only this spin has a level.
            padded = np.full((len(levels), len(own), 1), np.inf)
            padded[spin, :, 0] = own
            energies.append(padded)
            weights.append(shares)
        return cls.of_points(np.concatenate(energies, axis=1), np.concatenate(weights), filling)


def _near_the_fermi_level(levels: FloatArray, filling: Filling) -> np.ndarray:
    """Which bands may be partly filled, as (spins, bands)."""
    flat = levels.reshape(len(levels), -1, levels.shape[-1])
    fermis = filling.of(flat, np.full(flat.shape[1], 1 / flat.shape[1]))[1][:, None]
    distances = np.maximum(flat.min(axis=1) - fermis, fermis - flat.max(axis=1))
    return np.asarray(distances < _TAIL * filling.temperature + _MARGIN)


def _refined(band: FloatArray, samples: float) -> FloatArray:
    """A band (k₁, k₂, k₃) on a mesh of about so many points, if that is finer."""
    axes = [axis for axis, count in enumerate(band.shape) if count > 1]
    if not axes or samples <= band.size:
        return band
    factor = (samples / band.size) ** (1 / len(axes))
    for axis in axes:
        count = band.shape[axis]
        finer = math.ceil(factor * count)
        closed = np.concatenate([band, band.take([0], axis)], axis)
        spline = CubicSpline(np.arange(count + 1) / count, closed, axis, bc_type="periodic")
        band = spline((np.arange(finer) + _OFFSETS[axis]) / finer)
    return band


def _binned(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean level in each bin that has any, and its share of all the levels."""
    flat = np.ravel(values, order="K")
    bins = ((flat - flat.min()) / _BIN).astype(np.int64)
    counts = np.bincount(bins)
    used = counts > 0
    return np.bincount(bins, flat)[used] / counts[used], counts[used] / flat.size
