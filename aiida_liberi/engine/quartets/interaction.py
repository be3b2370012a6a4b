"""All that the blocks know of the interaction v(r), which is 1/r or erfc(ωr)/r.

The kernels see it only through the weights of a mesh, and the plan only through its two ranges.
"""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import inner


def screening_factor(k: FloatArray, omega: float | None) -> FloatArray:
    """s(k), the ratio of the Fourier transform of erfc(ωr)/r to that of 1/r.

    Toyoda and Ozaki, J. Chem. Phys. 130, 124114 (2009), Eq. (41).
    """
    # expm1 keeps the digits that 1 - exp(...) loses at small k.
    return -np.expm1(-((k / (2 * omega)) ** 2)) if omega else np.ones_like(k)


def screened_waves(omega: float, depth: float) -> float:
    """The wave number past which s(k) differs from 1 by less than exp(-depth)."""
    return 2 * omega * math.sqrt(depth)


@inner
def screened_range(omega: float, depth: float) -> float:
    """An upper bound on the distance at which erfc(ωr)/r has fallen to exp(-depth)."""
    first = math.sqrt(max(depth, 1.0)) / omega
    return math.sqrt(max(depth - math.log(max(0.5 * omega * first * first, 1.0)), 1.0)) / omega
