"""The Coulomb metric of functions f(r) Y_lm on one centre."""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray


def coulomb_vectors(l: int, r: FloatArray, f: FloatArray) -> FloatArray:
    """For each row of `f`, a radial function on `r`, a vector v such that v · v' is the Coulomb integral (f|f').

    (f|f') = 4π ∫ Q Q' r^(-2l-2) dr, where Q(r) = ∫_0^r f t^(l+2) dt is the multipole moment inside r. The last
    element of v accounts for all r beyond the mesh.
    """
    f, r = f[:, r > 0], r[r > 0]
    scaled = r / r[-1]
    moments = CubicSpline(r, f * r**2 * scaled**l, axis=1).antiderivative()(r)
    weights = np.diff(np.concatenate([r[:1], (r[1:] + r[:-1]) / 2, r[-1:]]))
    # Near the origin Q is smaller than the error of its spline, which r^-l would magnify: so cap it.
    bounded = np.minimum(np.abs(moments) / scaled**l, np.maximum.accumulate(np.abs(f), axis=1) * r**3)
    inside = np.sign(moments) * bounded / r * np.sqrt(weights)
    outside = moments[:, -1:] / math.sqrt((2 * l + 1) * r[-1])
    return math.sqrt(4 * math.pi) * np.hstack([inside, outside])


def coulomb_normalized(basis: Basis) -> Basis:
    """A copy of the basis, scaled so that (P|P) is close to 1 for every function."""
    return Basis([_normalized(shell) for shell in basis], basis.name, basis.element)


def _normalized(shell: Shell) -> Shell:
    r = np.union1d(shell.r, np.linspace(0, shell.cutoff, 50)) if len(shell.r) < 50 else shell.r
    scale = 1 / np.linalg.norm(coulomb_vectors(shell.l, r, shell(r)[None]))
    primitives = None if shell.primitives is None else shell.primitives * [1, scale]
    return replace(shell, f=shell.f * scale, primitives=primitives)
