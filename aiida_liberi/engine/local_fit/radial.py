"""A species' orbitals and auxiliary functions, on even meshes in r and in k.

Pseudopotential orbitals are smooth and end at a radius, so the midpoint rule serves in both spaces.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.waves import PRODUCT_WAVE, Waves
from aiida_liberi.engine.special.bessel import spherical_bessel

HIGHEST_L = 7  # of an auxiliary function: the principal components of real bases rarely have more

# 1/bohr: enough for the L that only products with a neighbour have, which lie far from the nucleus.
_SMOOTH_WAVE = 5.0
_POINTS_PER_WAVE = 5  # of the mesh in r, in the shortest wavelength
_WIDEST_STEP = 0.05  # bohr: the orbitals' kinks at their cut-off then change an integral by less than 1e-6
_TABLE_POINTS = 8000  # of an orbital's table, which linear interpolation then holds to about 1e-6
_DEPENDENT = 1e-9  # primitives whose combination has a smaller squared norm than this are left out


@dataclass(frozen=True, eq=False)
class Species:
    """The orbitals of a species, and auxiliary shells that are orthonormal in the metric.

    Attributes
    ----------
    radius, r
        Where the orbitals end, and the mesh up to there.
    l, transforms
        The l of each auxiliary shell, and g̃(k) = ∫ j_l(kr) g(r) r² dr as [shell, k].
    potentials
        The radial function u of each, as [shell, r], with which (f|g) = ∫ f u r² dr.
    """

    basis: Basis
    radius: float
    r: FloatArray
    l: IntArray
    transforms: FloatArray
    potentials: FloatArray

    @classmethod
    def with_primitives(cls, basis: Basis, radius: float, wave: float, waves: Waves) -> "Species":
        """A species with a nearly complete auxiliary set: standing waves that fade out at the radius.

        `wave` is the highest wave number in its orbitals.
        """
        highest = PRODUCT_WAVE * wave
        count = math.ceil(radius / min(_WIDEST_STEP, 2 * math.pi / (_POINTS_PER_WAVE * highest)))
        r = (np.arange(count) + 0.5) * radius / count
        numbers = np.arange(0.5, highest * radius / math.pi) * math.pi / radius
        standing = spherical_bessel(HIGHEST_L, np.outer(numbers, r)) * (1 - (r / radius) ** 2)
        bessels = spherical_bessel(HIGHEST_L, np.outer(r, waves.k))
        on_site_l = 2 * max(shell.l for shell in basis)
        transforms = []
        for l in range(HIGHEST_L + 1):
            used = numbers < (highest if l <= on_site_l else _SMOOTH_WAVE)
            transforms.append(_orthonormal((standing[l, used] * r**2) @ bessels[l], waves))
        l_of_shell = np.repeat(np.arange(HIGHEST_L + 1), [len(own) for own in transforms])
        potentials = [(own * waves.metric) @ bessels[l].T for l, own in enumerate(transforms)]
        return cls(basis, radius, r, l_of_shell, np.vstack(transforms), np.vstack(potentials))

    def combined(self, l: IntArray, mixing: FloatArray) -> "Species":
        """The species with other auxiliary shells: the rows of `mixing` times these."""
        return replace(self, l=l, transforms=mixing @ self.transforms, potentials=mixing @ self.potentials)

    def orbitals_at(self, r: FloatArray) -> FloatArray:
        """The radial function of each shell of orbitals, as [shell, r], for radii up to `radius`."""
        places = r * (_TABLE_POINTS / self.radius)
        rows = np.minimum(places.astype(int), _TABLE_POINTS - 1)
        below = self._table.take(rows, axis=1)
        return np.asarray(below + (places - rows) * (self._table.take(rows + 1, axis=1) - below))

    @cached_property
    def _table(self) -> FloatArray:
        return np.array([shell(np.linspace(0, self.radius, _TABLE_POINTS + 1)) for shell in self.basis])

    @cached_property
    def orbital_l(self) -> IntArray:
        """The l of each shell of orbitals."""
        return np.array([shell.l for shell in self.basis])

    @cached_property
    def starts(self) -> IntArray:
        """The number of each auxiliary shell's first function, and then the number of all."""
        return np.concatenate([[0], np.cumsum(2 * self.l + 1)])

    @property
    def middles(self) -> IntArray:
        """The number of each auxiliary shell's function with m = 0."""
        return self.starts[:-1] + self.l

    @property
    def size(self) -> int:
        """The number of auxiliary functions."""
        return int(self.starts[-1])


def primitive_count(basis: Basis, radius: float, wave: float) -> float:
    """About how many auxiliary functions `Species.with_primitives` gives."""
    on_site = (min(2 * max(shell.l for shell in basis), HIGHEST_L) + 1) ** 2
    return (
        (on_site * PRODUCT_WAVE * wave + ((HIGHEST_L + 1) ** 2 - on_site) * _SMOOTH_WAVE) * radius / math.pi
    )


def functions_of(l: IntArray) -> tuple[IntArray, IntArray]:
    """The shell and the m of each function of some shells, in the standard order."""
    shells = np.repeat(np.arange(len(l)), 2 * l + 1)
    return shells, np.concatenate([np.arange(-own, own + 1) for own in l])


def _orthonormal(transforms: FloatArray, waves: Waves) -> FloatArray:
    """Orthonormal combinations of some functions of one l."""
    unit = transforms / np.sqrt(transforms**2 @ waves.metric)[:, None]
    norms, axes = np.linalg.eigh(unit * waves.metric @ unit.T)
    kept = norms > _DEPENDENT
    return np.asarray((axes[:, kept] / np.sqrt(norms[kept])).T @ unit)
