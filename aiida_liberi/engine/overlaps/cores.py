"""Split radial functions into a core and a smooth rest.

A cusp or a core wiggle at a distance from the expansion centre needs hundreds of harmonics. So write each
orbital as core + smooth, where the core ends short of the other nucleus and the rest has no feature much
smaller than that. Then

    a b = a_core b + a_smooth b_core + a_smooth b_smooth,

and the three terms converge quickly around the first nucleus, the second, and a point between them.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaincc

from aiida_liberi.engine.overlaps.radial import Radials

_FLATNESS = 6  # the window differs from 1 as r^12 at the nucleus
_DECAY = 22.0  # and has fallen to 1e-5 at the core radius
_RADIUS = 0.7  # of the bond: larger cores feel the other nucleus, and smaller ones leave a rougher rest
_TERMS = 5


def split_core(radials: Radials, bond: float) -> tuple[Radials, Radials]:
    """Each function f as a core w (f - g) and a smooth rest, for a neighbour `bond` bohr away. They add up to f.

    w is a window around the nucleus. g is r^l times a polynomial in r², fitted to f where w falls, so that the
    window's own edge leaves little trace in either piece.
    """
    radius = _RADIUS * bond
    end = 1.4 * radius
    whole = radials.refined(np.linspace(0, end, 600)[1:])
    count = int(np.searchsorted(whole.knots, end * (1 - 2e-3)))
    r = whole.knots[: count + 1]

    def window(radii: np.ndarray) -> np.ndarray:
        return gammaincc(_FLATNESS, _DECAY * (radii / radius) ** 2)

    def polynomials(radii: np.ndarray, l: int) -> np.ndarray:
        return (radii[:, None] / radius) ** (l + 2 * np.arange(_TERMS))

    edge = np.linspace(0.1, 1.1, 60) * radius
    weight = (window(edge) * (1 - window(edge)))[:, None]
    targets = weight * whole(edge)
    at_knots = np.vstack([whole.cubics[:count, :, 0], np.zeros(len(whole.l))])
    for n, l in enumerate(whole.l):
        fit = np.linalg.lstsq(weight * polynomials(edge, l), targets[:, n], rcond=None)[0]
        at_knots[:, n] -= r ** whole.over_r[n] * (polynomials(r, l) @ fit)
    core = CubicSpline(r, window(r)[:, None] * at_knots).c[::-1].transpose(1, 2, 0)
    smooth = whole.cubics.copy()
    smooth[:count] -= core
    return replace(whole, knots=r, cubics=core), replace(whole, cubics=smooth)
