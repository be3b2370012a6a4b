"""The two states at the edges of the gap, and how a small change of the Hamiltonian moves them apart."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.edge_search import EdgeState
from aiida_liberi.dft.matrices.bloch_products import bloch_products
from aiida_liberi.dft.matrices.blocks import Blocks


@dataclass(frozen=True, eq=False)
class GapStates:
    """The highest filled state and the lowest empty one."""

    valence: EdgeState
    conduction: EdgeState

    @property
    def gain(self) -> float:
        """Σ |c|² of the two states: random errors in the elements of H move the gap by so many times their size."""
        return float(sum(np.linalg.norm(edge.coefficients) ** 2 for edge in (self.valence, self.conduction)))

    def shift(self, change: Blocks) -> float:
        """The first-order change of the gap, when each spin's Hamiltonian changes by so much."""
        return _expectation(self.conduction, change) - _expectation(self.valence, change)


def _expectation(edge: EdgeState, matrices: Blocks) -> float:
    own = matrices[edge.spin : edge.spin + 1]
    product = bloch_products(own, edge.k, np.ones((1, len(own.pattern))), edge.coefficients[:, None])
    return float(np.vdot(edge.coefficients, product).real)
