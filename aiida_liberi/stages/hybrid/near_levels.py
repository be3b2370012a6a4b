"""The levels that people look at, by which the work on K is chosen."""

import numpy as np

from aiida_liberi.dft.bands.edges import edges_on_mesh, near_the_gap
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.stages.hybrid.states import MeshProblem, States

_LOOKED_AT = 0.3  # hartree, or 8 eV, on either side of the gap
_MOST_LEVELS = 0.9  # the share of them that a figure must hold for: a few have far larger coefficients
_SMALLEST_SIZE = 2.0  # smaller coefficients belong to orbitals that overlap, whose errors add up in step
_LARGEST_SIZE = 10.0  # Σ |c|²: beyond this the orbitals are nearly dependent, and a finer fit costs too much
_POINTS = 8  # the most points of the mesh that are looked at, and the most elements of their matrices
_ELEMENTS = 2**22
_BANDS = 200  # the most levels at one point


class NearLevels:
    """Some of the run's levels near the gap, or near a metal's Fermi level.

    `scales` are the lengths of the orbitals, if they are not normalised. Matrices are then those of normalised ones.
    """

    def __init__(self, problem: MeshProblem, states: States, scales: FloatArray | None) -> None:
        edges = edges_on_mesh(states.levels, problem.mesh.weights, problem.run.filling)[0]
        near = near_the_gap(states.levels, edges, _LOOKED_AT)
        useful = np.flatnonzero(near.any(axis=(0, 2)))
        points = _spread(useful, int(np.clip(_ELEMENTS // problem.run.system.size**2, 1, _POINTS)))
        bands = _spread(np.flatnonzero(near[:, points].any(axis=(0, 1))), _BANDS)
        self._points = problem.mesh.points[points]
        self._near = near[:, points][..., bands]
        self._filled = states.occupations[:, points][..., bands][self._near] > 0.5
        self._coefficients = states.coefficients[:, points][..., bands]
        if scales is not None:
            self._coefficients = self._coefficients * scales[:, None]

    @property
    def size(self) -> float:
        """Σ |c|² of most of the levels. An error of K moves them in proportion."""
        sizes = (np.abs(self._coefficients) ** 2).sum(axis=-2)[self._near]
        return float(np.clip(np.quantile(sizes, _MOST_LEVELS), _SMALLEST_SIZE, _LARGEST_SIZE))

    def moved_by(self, change: Blocks, copies: float) -> float:
        """How far most of the levels move, to first order, under so many changes like this one in other places.

        What it does to all filled levels alike, or to all empty ones, adds up. The rest adds at random.
        """
        products = change.at(self._points) @ self._coefficients
        shifts = (self._coefficients.conj() * products).sum(axis=-2).real[self._near]
        moves = []
        for own in (shifts[self._filled], shifts[~self._filled]):
            if len(own):
                moves.append(np.abs(copies * own.mean() + copies**0.5 * (own - own.mean())))
        return float(max(np.quantile(own, _MOST_LEVELS) for own in moves))


def _spread(numbers: np.ndarray, count: int) -> np.ndarray:
    """At most so many of some numbers, evenly spread from the first on."""
    return numbers[:: -(-len(numbers) // count)]
