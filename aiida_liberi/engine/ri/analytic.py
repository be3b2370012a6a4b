"""(ab|P) and (P|Q) when the orbitals and the auxiliary functions are all Gaussians."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian.shells import Primitives, Shells
from aiida_liberi.engine.gaussian.three_center import three_center_rows
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.ri.base import AuxiliaryIntegrals
from aiida_liberi.engine.system import System


class AnalyticIntegrals(AuxiliaryIntegrals):
    """The integrals from the Gaussian recursions, exact to rounding. `far_field` allows multipoles."""

    def __init__(
        self, system: System, auxiliary: Mapping[str, Basis], omega: float | None, far_field: bool = True
    ) -> None:
        radii = {label: max(shell.cutoff for shell in basis) for label, basis in system.bases.items()}
        super().__init__(PairList.within(system, radii), auxiliary)
        self._omega, self._far_field = omega, far_field
        shells = Shells.of(self.bases, system.positions)
        self._auxiliary_and_unit, self._primitives = shells.with_unit(), Primitives.of(shells)

    @cached_property
    def _orbitals(self) -> Shells:
        system = self.pairs.system
        return Shells.of([system.bases[symbol] for symbol in system.symbols], system.positions)

    @property
    def noise(self) -> float:
        return 1e-13

    def rows(self, chosen: IntArray) -> FloatArray:
        return self._rows(self._orbitals, self.pairs.atoms[chosen], self._far_field)

    def reference_rows(self, chosen: IntArray) -> FloatArray:
        """(ab|P) with no multipoles, and with the two atoms swapped so that the recursions take other steps."""
        swapped = [self._rows(self._orbitals, self.pairs.atoms[[n], ::-1], False) for n in chosen]
        shapes = self.pairs.shapes[chosen]
        return np.vstack(
            [
                rows.reshape(b, a, -1).swapaxes(0, 1).reshape(a * b, -1)
                for rows, (a, b) in zip(swapped, shapes, strict=True)
            ]
        )

    def metric_rows(self, atom: int) -> FloatArray:
        rows = self._rows(self._auxiliary_and_unit, np.array([[atom, len(self.bases)]]), self._far_field)
        return rows[:, : self.offsets[atom + 1]]

    def _rows(self, shells: Shells, atoms: IntArray, far_field: bool) -> FloatArray:
        return three_center_rows(shells, atoms, self._primitives, self.size, self._omega, far_field)
