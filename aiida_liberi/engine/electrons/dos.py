"""The density of states of bands that are known on a k mesh."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from aiida_liberi.engine.common.arrays import FloatArray

# The multiples of this vector, modulo 1, fill a cube evenly: 1.2207… is the positive root of x⁴ = x + 1.
_STRIDE = 1.2207440846057596 ** -np.arange(1, 4)
_SAMPLES = 2_000_000  # of all bands together
_SMOOTHING = 2  # the width of the Gaussian that takes out the sampling noise, in steps of the energy


def density_of_states(levels: FloatArray, energies: FloatArray) -> FloatArray:
    """g(E) = Σ_n ∫ δ(E - ε_n(k)) d³k over the unit cube of k, at evenly spaced `energies`.

    `levels` is (k₁, k₂, k₃, bands) on a periodic mesh. Each band is interpolated linearly between the mesh
    points, as in the tetrahedron method. Unlike a broadening of the levels, that leaves a gap empty.
    """
    step = energies[1] - energies[0]
    ends = energies[0] - step / 2, energies[-1] + step / 2
    bands = [band for band in np.moveaxis(levels, -1, 0) if band.min() < ends[1] and band.max() > ends[0]]
    count = int(np.clip(_SAMPLES // max(len(bands), 1), 4096, 131072))
    places = np.outer(_STRIDE, np.arange(count)) % 1 * np.array(levels.shape[:3])[:, None]
    counts = np.zeros(len(energies))
    for band in bands:
        samples = map_coordinates(band, places, order=1, mode="grid-wrap")
        counts += np.histogram(samples, len(energies), ends)[0]
    return gaussian_filter1d(counts / (count * step), _SMOOTHING)
