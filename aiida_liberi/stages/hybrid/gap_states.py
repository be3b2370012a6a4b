"""The two states at the edges of the gap, and how a small change of the Hamiltonian moves them apart."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.edge_search import EdgeState
from aiida_liberi.dft.matrices.bloch_products import expectation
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
        valence, conduction = (
            expectation(change[edge.spin : edge.spin + 1], edge.k, edge.coefficients)
            for edge in (self.valence, self.conduction)
        )
        return conduction - valence
