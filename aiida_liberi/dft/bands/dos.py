"""The density of states of bands that are known on a k mesh."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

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
    flat = levels.reshape(-1, levels.shape[-1])
    bands = flat[:, (flat.min(axis=0) < ends[1]) & (flat.max(axis=0) > ends[0])]
    count = int(np.clip(_SAMPLES // max(bands.shape[1], 1), 4096, 131072))
    samples = _interpolation([n for n in levels.shape[:3] if n > 1] or [1], count) @ (
        (bands - ends[0]) / step
    )
    # The first and the last bin collect what lies beyond the ends.
    bins = np.clip(samples + 1, 0, len(energies) + 1).astype(np.int64)
    counts = np.bincount(bins.ravel(), minlength=len(energies) + 2)[1:-1]
    return gaussian_filter1d(counts / (count * step), _SMOOTHING)


def _interpolation(mesh: list[int], count: int) -> csr_array:
    """The matrix that interpolates linearly from the points of a periodic mesh to so many evenly spread places."""
    strides = _ROOTS[len(mesh)] ** -np.arange(1, len(mesh) + 1)
    corners = np.zeros((1, count), np.int32)
    weights = np.ones((1, count))
    for points, stride in zip(mesh, strides, strict=True):
        places = stride * points * np.arange(count)
        below = places.astype(np.int32)
        share = places - below
        corners = np.vstack([corners * points + below % points, corners * points + (below + 1) % points])
        weights = np.vstack([weights * (1 - share), weights * share])
    starts = len(corners) * np.arange(count + 1, dtype=np.int32)
    return csr_array((weights.T.ravel(), corners.T.ravel(), starts), (count, math.prod(mesh)))
