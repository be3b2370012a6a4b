"""The radial functions of a basis in Fourier space, and the sizes that later stages read from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.sbt.base import BesselTransform
from aiida_liberi.engine.sbt.linear import LinearTransform
from aiida_liberi.engine.sbt.logarithmic import LogTransform
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError

_NGRIDS = {"linear": (2**10, 2**12, 2**14, 2**16), "log": (2**11, 2**13, 2**15)}  # tried in turn
_ROOM = 3.0  # a linear mesh is this much longer than its shells, so that f̃ can be interpolated in k
_DEGREE = 9
_RAMP = 1.2
_UNRESOLVED = 1e-3  # see `highest_wave`

_highest_waves: WeakKeyDictionary[Basis, float] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class TransformedBasis:
    """A basis with f̃(k) = ∫ j_l(kr) f(r) r² dr of each shell.

    Attributes
    ----------
    k, values
        An ascending mesh, and f̃ on it as [shell, k]. Shells of very different sizes are transformed on
        meshes of their own, and `k` then joins those.
    r2, laplacian
        <r²> and <-∇²> of each shell, divided by its norm.
    k_range
        For each shell, the k beyond which less than the tolerance of its norm lies.
    sbt, ngrid
        The transform, and the points of its largest mesh.
    """

    basis: Basis
    k: FloatArray
    values: FloatArray
    r2: FloatArray
    laplacian: FloatArray
    k_range: FloatArray
    sbt: str
    ngrid: int

    def pulls(self, centers: str) -> FloatArray:
        """The χ of each shell in the 2010 paper's Eq. (30): how strongly it draws an expansion centre."""
        if centers == "auto":
            raise InputError("centers = 'auto' is found by trial, and has no weights: choose C1, C2 or C3")
        return {"C1": np.ones_like(self.r2), "C2": 1 / self.r2, "C3": self.laplacian / self.r2}[centers]

    def at(self, k: FloatArray) -> FloatArray:
        """f̃ at other wave numbers, as [shell, k]. It is zero past the mesh."""
        return resampled(self.k, self.values, [shell.l for shell in self.basis], k, self.sbt)


class _Size(NamedTuple):
    r2: float
    laplacian: float
    extent: float


def transform_basis(basis: Basis, settings: Settings) -> TransformedBasis:
    """Transform every shell: Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010), Eq. (8)."""
    r2, laplacian, extent = np.array([_size(shell, settings.tolerance) for shell in basis]).T
    # One logarithmic mesh serves all sizes. A linear one serves those within a factor of two.
    groups = np.log2(extent.max() / extent).astype(int) * (settings.sbt == "linear")
    k_range, tables = np.empty(len(r2)), []
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        shells = [basis.shells[n] for n in members]
        for ngrid in (settings.ngrid,) if settings.ngrid else _NGRIDS[settings.sbt]:
            room = _ROOM if settings.sbt == "linear" else 1.0
            mesh = mesh_for(settings.sbt, ngrid, room * extent[members].max(), laplacian.max())
            values = _transformed(shells, mesh)
            k_range[members] = _k_range(values, mesh, settings.tolerance)
            if k_range[members].max() < mesh.k[-1] / 3:
                break
        tables.append((members, mesh.k, values))
    k = tables[0][1]
    for _, coarser, _ in tables[1:]:
        k = _continued(k, coarser)
    joined = np.zeros((len(r2), len(k)))
    for members, own, values in tables:
        if own is tables[0][1]:
            joined[members, : len(own)] = values
        else:
            joined[members] = resampled(own, values, [basis.shells[n].l for n in members], k, settings.sbt)
    ngrid = max(len(own) for _, own, _ in tables)
    return TransformedBasis(basis, k, joined, r2, laplacian, k_range, settings.sbt, ngrid)


def highest_wave(basis: Basis) -> float:
    """The wave number in 1/bohr beyond which no shell has more than a thousandth of its norm."""
    if basis not in _highest_waves:
        _highest_waves[basis] = float(transform_basis(basis, Settings(tolerance=_UNRESOLVED)).k_range.max())
    return _highest_waves[basis]


def mesh_for(sbt: str, ngrid: int, rmax: float, laplacian: float) -> BesselTransform:
    """A transform for functions that end by `rmax`, the sharpest of which has this <-∇²>."""
    if sbt == "linear":
        return LinearTransform(ngrid, rmax)
    return LogTransform(ngrid, 1e-6 * min(1 / math.sqrt(laplacian), rmax), rmax, 1e-3 / rmax)


def _continued(k: FloatArray, coarser: FloatArray) -> FloatArray:
    """One linear mesh, and then a coarser one. The step grows gradually, since a spline rings at a jump."""
    step, target = k[-1] - k[-2], coarser[1] - coarser[0]
    ramp = k[-1] + np.cumsum(step * _RAMP ** np.arange(1, math.log(target / step, _RAMP)))
    k = np.concatenate([k, ramp[ramp < coarser[-1]]])
    return np.concatenate([k, coarser[coarser > k[-1] + target / 2]])


def _size(shell: Shell, tolerance: float) -> _Size:
    """⟨r²⟩ and ⟨-∇²⟩ of a shell, and the radius beyond which it is negligible."""
    r, weights = shell.quadrature()
    f, slope = shell.spline(r), shell.spline(r, 1)
    density = weights * (f * r) ** 2
    norm = density.sum()
    kinetic = weights @ ((slope * r) ** 2 + shell.l * (shell.l + 1) * f**2)
    last = np.flatnonzero(f**2 * r**3 > norm * min(1e-2 * tolerance, 1e-6) ** 2)[-1]
    # A table that is constant up to its end has no slope, yet is as sharp as its size.
    laplacian = max(kinetic / norm, 1 / shell.cutoff**2)
    return _Size(density @ r**2 / norm, laplacian, shell.r[np.searchsorted(shell.r, r[last])])


def _transformed(shells: Sequence[Shell], mesh: BesselTransform) -> FloatArray:
    values, ls = np.array([shell(mesh.r) for shell in shells]), np.array([shell.l for shell in shells])
    for l in np.unique(ls):
        values[ls == l] = mesh.forward(values[ls == l], l)
    return values


def _k_range(values: FloatArray, mesh: BesselTransform, tolerance: float) -> FloatArray:
    """For each row f̃ of `values`, the k beyond which the share `tolerance` of ∫ f̃² k² dk lies."""
    beyond = np.cumsum((mesh.reversed.weights * (values * mesh.k) ** 2)[:, ::-1], axis=1)[:, ::-1]
    depths, edges = -np.log(beyond / beyond[:, :1] + 1e-300), mesh.k - mesh.reversed.weights / 2
    return np.array([np.interp(-math.log(tolerance), depth, edges) for depth in depths])


def resampled(k: FloatArray, values: FloatArray, ls: ArrayLike, new: FloatArray, sbt: str) -> FloatArray:
    """The rows of `values` at `new`, through a spline of high degree that knows their form at k = 0."""
    from scipy.interpolate import make_interp_spline

    inside, l = np.minimum(new, k[-1]), np.array(ls)[:, None]
    if sbt == "linear":
        mirrored = np.hstack([(-1.0) ** l * values[:, 15::-1], values])
        result = make_interp_spline(np.concatenate([-k[15::-1], k]), mirrored, _DEGREE, axis=1)(inside)
    else:
        spline = make_interp_spline(np.log(k), values, _DEGREE, axis=1)
        result = spline(np.log(np.maximum(inside, k[0]))) * np.minimum(new / k[0], 1) ** l
    return result * (new <= k[-1])
