"""The density of states of bands that are known on a k mesh."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from aiida_liberi.engine.common.arrays import FloatArray

# With x the positive root of x^(d+1) = x + 1, the multiples of (1/x, ..., 1/x^d) modulo 1 fill a d-cube evenly.
_ROOTS = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}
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
    mesh = [n for n in levels.shape[:3] if n > 1] or [1]
    stride = _ROOTS[len(mesh)] ** -np.arange(1, len(mesh) + 1)
    places = np.outer(stride, np.arange(count)) % 1 * np.array(mesh)[:, None]
    counts = np.zeros(len(energies))
    for band in bands:
        samples = map_coordinates(band.reshape(mesh), places, order=1, mode="grid-wrap")
        counts += np.histogram(samples, len(energies), ends)[0]
    return gaussian_filter1d(counts / (count * step), _SMOOTHING)
