"""A sample of a metal's states, and how a small change of the Hamiltonian moves them from the Fermi level."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.edge_search import EdgeState
from aiida_liberi.dft.matrices.bloch_products import expectation
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.stages.hybrid.states import MeshProblem, States

_BELOW = 0.55  # hartree, 15 eV: the levels down to so far below the Fermi level count
_ABOVE = 0.1  # hartree: and those up to so far above it
_SURFACE_WIDTH = 0.015  # hartree: of the Gaussian that picks the Fermi surface out of a coarse mesh
_SURFACE_SAMPLES = 10
_LEVEL_SAMPLES = 10


@dataclass(frozen=True, eq=False)
class FermiStates:
    """States that stand for the Fermi `surface`, and others for the `levels` around it, with the lowest first.

    To first order, the Fermi level moves by the mean shift of the states on the surface.
    """

    surface: list[EdgeState]
    levels: list[EdgeState]

    @classmethod
    def of(cls, problem: MeshProblem, states: States, fermi: float) -> "FermiStates":
        """A sample of the states on the mesh, in which each stands for as many as any other."""
        order = np.argsort(states.levels, axis=None, kind="stable")
        spins, points, bands = np.unravel_index(order, states.levels.shape)
        energies = states.levels.ravel()[order]
        weights = problem.mesh.weights[points]

        def sample(shares: FloatArray, quantiles: FloatArray) -> list[EdgeState]:
            running = np.cumsum(shares)
            return [
                EdgeState(
                    problem.mesh.points[points[n]],
                    int(spins[n]),
                    float(energies[n]),
                    states.coefficients[spins[n], points[n], :, bands[n]],
                )
                for n in np.searchsorted(running, quantiles * running[-1], side="right")
            ]

        squares = ((energies - fermi) / _SURFACE_WIDTH) ** 2
        counts = ((energies > fermi - _BELOW) & (energies < fermi + _ABOVE)) | (squares == squares.min())
        middles = (np.arange(_SURFACE_SAMPLES) + 0.5) / _SURFACE_SAMPLES
        return cls(
            sample(weights * np.exp(squares.min() - squares), middles),
            sample(weights * counts, np.arange(_LEVEL_SAMPLES) / _LEVEL_SAMPLES),
        )

    @property
    def gain(self) -> float:
        """Σ |c|² of a typical level and of a typical state on the surface, as `GapStates.gain`."""
        return sum(
            float(np.mean([np.linalg.norm(state.coefficients) ** 2 for state in own]))
            for own in (self.surface, self.levels)
        )

    def shift(self, change: Blocks) -> float:
        """The first-order change of the occupied bands' width, when each spin's Hamiltonian changes by so much."""
        lowest, *surface = (
            expectation(change[state.spin : state.spin + 1], state.k, state.coefficients)
            for state in (self.levels[0], *self.surface)
        )
        return float(np.mean(surface)) - lowest
