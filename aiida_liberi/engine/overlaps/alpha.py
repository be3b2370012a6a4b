"""The papers' way to a pair's expansion: move each orbital to the centre through its Γ and α functions.

Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010), Eqs. (5) to (11), in the frame whose z is the bond.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.sbt.base import BesselTransform
from aiida_liberi.engine.sbt.orbitals import TransformedBasis, mesh_for
from aiida_liberi.engine.settings import MAX_L, Settings
from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.gaunt import axial_coupling
from aiida_liberi.engine.special.harmonics import gauss_legendre, legendre

_NGRID = {"linear": 2**9, "log": 2**11}  # points of the transform on a pair's first grid
_MOST_NGRID = 2**13
_ROOM = 1.3  # the mesh is this much longer than the moved orbital


def gamma_functions(
    transformed: FloatArray, l: int, distance: float, mesh: BesselTransform, lmax: int
) -> FloatArray:
    """Γ_λλ'(r) = (2/π) ∫ j_λ(kr) j_λ'(ka) f̃(k) k² dk, Eq. (7), for the rows f̃ of `transformed`.

    The result is [λ, n, row, r] with λ' = |λ - l| + 2n: no other λ' couples to an orbital of this l.
    """
    shifts = spherical_bessel(lmax + l, mesh.k * distance)
    gamma = np.zeros((lmax + 1, l + 1, *transformed.shape))
    for prime, shift in enumerate(shifts):
        orders = np.arange(abs(prime - l), min(prime + l, lmax) + 1, 2)
        series = mesh.reversed.series(shift * transformed, orders)
        gamma[orders, (prime - np.abs(orders - l)) // 2] = 2 / math.pi * series
    return gamma


def axial_alpha(gamma: FloatArray) -> FloatArray:
    """α_λm as [m, λ, row, r], Eq. (6), for an orbital on the positive z axis, where m is conserved."""
    lmax, l = gamma.shape[0] - 1, gamma.shape[1] - 1
    alpha = np.zeros((l + 1, lmax + 1, *gamma.shape[2:]))
    for order in range(lmax + 1):
        coupling = axial_coupling(order, l)
        alpha[: len(coupling), order] = np.tensordot(coupling, gamma[order, : len(coupling)], 1)
    return alpha


@dataclass(frozen=True, eq=False)
class AlphaProduct(Product):
    """A `Product` whose orbitals are first expanded around the centre, as φ = Σ_λ α_λm(r) Y_λm."""

    bases: Sequence[TransformedBasis]
    settings: Settings
    _last: dict[tuple[int, int], list[BSpline]] = field(default_factory=dict)

    def sample(self, r: FloatArray, lmax: int, resolution: Resolution) -> FloatArray:
        """P_L(r) of each radial row, as [L, row, r]: Eq. (11), with a Gauss rule in θ for its Gaunt sum."""
        order, ngrid = self._cutoffs(lmax, resolution.scale)
        if (order, ngrid) not in self._last:
            self._last.clear()
            self._last[order, ngrid] = [self._alphas(side, order, ngrid) for side in (0, 1)]
        u, weights = gauss_legendre(order + lmax // 2 + 1)
        theta, layout, channels = legendre(max(order, lmax, self.layout.mmax), u), self.layout, []
        for spline, basis in zip(self._last[order, ngrid], self.bases, strict=True):
            m = np.concatenate([np.arange(shell.l + 1) for shell in basis.basis])
            channels.append(spline(r).transpose(1, 0, 2) @ theta[m, : order + 1])
        values = np.empty((lmax + 1, len(layout.scales), len(r)))
        for M in range(layout.mmax + 1):
            rows = slice(*layout.row_start[M : M + 2])
            products = channels[0][layout.channels[rows, 0]] * channels[1][layout.channels[rows, 1]]
            values[:, rows] = np.tensordot(theta[M, : lmax + 1] * weights, products, (1, 2))
        return values * layout.scales[:, None]

    def _cutoffs(self, lmax: int, scale: float) -> tuple[int, int]:
        """The highest λ of the α functions, and the points of their transform.

        Unless the user gave them, both rise with the grid's `scale`, so that comparing two grids tests them too.
        """
        order = self.settings.lmax if self.settings.lmax is not None else lmax + round(6 * scale)
        ngrid = min(_NGRID[self.settings.sbt] * 2 ** round(math.log2(scale) + 0.2), _MOST_NGRID)
        return min(order, MAX_L), self.settings.ngrid or ngrid

    def _alphas(self, side: int, order: int, ngrid: int) -> BSpline:
        """One atom's α functions as [r, channel, λ]."""
        basis, height, radius = self.bases[side], self.heights[side], (self.left, self.right)[side].radius
        mesh = mesh_for(self.settings.sbt, ngrid, _ROOM * (radius + abs(height)), basis.laplacian.max())
        transformed, ls = basis.at(mesh.k), [shell.l for shell in basis.basis]
        alphas: dict[int, FloatArray] = {}
        for l in set(ls):
            members = np.flatnonzero(np.equal(ls, l))
            alpha = axial_alpha(gamma_functions(transformed[members], l, abs(height), mesh, order))
            if height < 0:
                alpha[:, (l + 1) % 2 :: 2] *= -1
            alphas |= {n: alpha[:, :, row] for row, n in enumerate(members.tolist())}
        stacked = np.concatenate([alphas[n] for n in range(len(ls))])
        return make_interp_spline(mesh.r, stacked.transpose(2, 0, 1), 5)


def through_alpha(
    whole: Product, first: TransformedBasis, second: TransformedBasis, settings: Settings
) -> Product:
    """`whole`, to be sampled by way of α functions. An on-site product needs none, and is returned as it is."""
    if whole.distance == 0:
        return whole
    return AlphaProduct(
        whole.left,
        whole.right,
        whole.layout,
        whole.distance,
        whole.center,
        (first, second),
        settings,
        negligible=whole.negligible,
    )
