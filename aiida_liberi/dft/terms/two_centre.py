"""Overlap and kinetic-energy integrals between the shells of two atoms, to the accuracy of a run's own terms."""

from collections.abc import Iterable

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.one_center import one_center_kinetic, one_center_overlap
from aiida_liberi.engine.overlaps.species import significant_radials
from aiida_liberi.engine.overlaps.two_center import TwoCenter

_TOLERANCE = 2e-5  # well below what the codes' own tables and grids leave in their Hamiltonians
_COINCIDENT = 1e-6  # bohr


class TwoCentreTables:
    """The integrals between any two of some sets of shells."""

    def __init__(self, bases: Iterable[Basis]) -> None:
        self._radials = {basis: significant_radials(basis, _TOLERANCE) for basis in bases}
        self._integrals = TwoCenter(max(own.radius for own in self._radials.values()), _TOLERANCE)

    def radius(self, basis: Basis) -> float:
        """The distance beyond which a set's functions are negligible."""
        return self._radials[basis].radius

    def blocks(self, left: Basis, right: Basis, bonds: FloatArray, kinetic: bool) -> FloatArray:
        """S, and with `kinetic` also T, as [matrix, bond, left function, right function]."""
        blocks = np.zeros((1 + kinetic, len(bonds), left.size, right.size))
        apart = np.linalg.norm(bonds, axis=1) > _COINCIDENT
        if apart.any():
            radials = self._radials[left], self._radials[right]
            blocks[:, apart] = self._integrals.blocks(*radials, bonds[apart], kinetic)[0]
        if not apart.all():
            blocks[0, ~apart] = one_center_overlap(left, right)
            if kinetic:
                blocks[1, ~apart] = one_center_kinetic(left, right)[0]
        return blocks
