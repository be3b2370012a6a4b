"""A model of exchange that needs no integrals, and holds at the long distances where a k mesh errs.

A mesh makes the density matrix repeat with its supercell, and exchange feels those false repeats. They are far
from each other, where orbitals act as points. So in Löwdin's orthonormal orbitals K_ij(T) ≈ D_ij(T) v(r), with
r the distance between the two atoms, softened by their size.

On a mesh that is shifted by s, the repeat at the translation L has the factor cos(2π s·L). So a shift by half a step
turns the sign of most of the error, and the difference between the two meshes measures it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import erfc

from aiida_liberi.dft.bands.meshes import Mesh, period_of
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System

DECAY = 0.2  # 1/bohr: about how fast the error of a semiconductor falls with the period

_SIZE = 2.0  # bohr
_SCREENED_REACH = 2.8  # ωr: what lies beyond moves a gap by less than 0.3 meV
# The reach of a weakly screened kernel, in periods: if the nearest repeats count, they show a large error.
_MOST_PERIODS = 1.3
_UNCUT_REACH = 26.0  # bohr: a reach up to this, as that of HSE06, is never cut
_MOST_COUNTED = 1.5  # periods: the repeats that shifts are chosen for include the second nearest
_WIDER = 1.25  # the radius of the truncated 1/r that the mesh's own is compared with
_ROOT_DEGREE = 10  # of the polynomial in S that stands for its root


@dataclass(frozen=True)
class Kernel:
    """v(r) between atoms: erfc(ωr)/r, or with no ω the 1/r that ends softly at `radius`. It is 0 beyond `reach`."""

    omega: float
    radius: float
    reach: float

    @classmethod
    def pair_for(cls, system: System, kmesh: Mesh, omega: float) -> tuple["Kernel", "Kernel"]:
        """The kernel that exchange has on a mesh, and one that is nearer to that of an infinite mesh."""
        if omega:
            longest = max(_MOST_PERIODS * period_of(system, kmesh), _UNCUT_REACH)
            kernel = cls(omega, math.inf, min(_SCREENED_REACH / omega, longest))
            return kernel, kernel
        radius = Interaction.for_exchange(system, Settings(), kmesh).radius
        return cls(0.0, radius, radius + 2 * _SIZE), cls(0.0, _WIDER * radius, _WIDER * radius + 2 * _SIZE)

    def at(self, distances: FloatArray) -> FloatArray:
        """v at some distances."""
        softened = np.hypot(distances, _SIZE)
        share = erfc(self.omega * softened) if self.omega else erfc((distances - self.radius) / _SIZE) / 2
        return np.asarray(share / softened)


def telling_shifts(system: System, kmesh: Mesh) -> dict[Mesh, float]:
    """One or two half-step shifts, each with the change that it makes as a multiple of the error, up to 2.

    The first turns the sign of most of the near repeats. The second is for those that the first leaves, which may
    matter more than their distance suggests: along the bonds of silicon, D falls half as fast as along the axes.
    """
    periods = lattice_vectors(system) * np.array(kmesh)[:, None]
    period = period_of(system, kmesh)
    repeats = images_within(np.zeros((1, 3)), np.array([_MOST_COUNTED * period + 2 / DECAY]), periods)[1]
    repeats = repeats[repeats.any(axis=1)]
    weights = np.exp(-DECAY * (np.linalg.norm(repeats @ periods, axis=1) - period))
    weights /= weights.sum()
    shifts = list(itertools.product(*([1, 0] if own else [0] for own in system.pbc)))[:-1]
    turned = np.array(shifts) @ repeats.T % 2
    shares = turned @ weights
    first = shares.round(6).argmax()
    missed = weights * (1 - turned[first])
    second = np.lexsort([-shares.round(6), -(turned @ missed / missed.max(initial=1e-300)).round(6)])[0]
    return {(shifts[n][0], shifts[n][1], shifts[n][2]): 2 * float(shares[n]) for n in (first, second)}


def norm_ceiling(overlap: Blocks) -> float:
    """A bound on the eigenvalues of S at every k: the largest sum of the norms of one atom's blocks."""
    pattern = overlap.pattern
    norms = np.sqrt(np.add.reduceat(overlap.values[0] ** 2, pattern.starts[:-1]))
    return float(np.bincount(pattern.first, norms).max())


def loewdin(overlap: np.ndarray, states: np.ndarray, ceiling: float) -> np.ndarray:
    """About S^(1/2) c: states (..., n, bands) in Löwdin's orthonormal orbitals, given S and its `norm_ceiling`.

    A polynomial stands for the root, so S is not diagonalised. The results are made orthonormal in their order, which
    keeps the space of the filled ones. Single precision is enough for the model.
    """
    kind = np.complex64 if np.iscomplexobj(overlap) or states.imag.any() else np.float32
    scaled = overlap.astype(kind)
    scaled *= 4 / ceiling
    weights = Chebyshev.interpolate(np.sqrt, _ROOT_DEGREE, [0, ceiling]).coef.tolist()
    last = (states if kind is np.complex64 else states.real).astype(kind)
    term = scaled @ last / 2 - last
    total = weights[0] * last + weights[1] * term
    for weight in weights[2:]:
        last, term = term, scaled @ term - 2 * term - last
        total += weight * term
    return np.asarray(np.linalg.qr(total)[0])
