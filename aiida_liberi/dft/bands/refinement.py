"""The lowest states of a Hamiltonian that differs little from one whose states are all known.

In the known states the new Hamiltonian A is nearly diagonal. Split them into the lowest few and the rest. The lowest
new states span the columns of [1; Z], where Z solves

    A₂₁ + A₂₂ Z - Z (A₁₁ + A₁₂ Z) = 0

Jacobi's iteration finds Z with products of matrices alone. The change and Z are small, so single precision holds them.
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.levels import Eigenproblem, LargeSpan, adjoint, small_states
from aiida_liberi.engine.common.arrays import FloatArray

BYTES_PER_ELEMENT = 24  # of an `Eigenbasis`, for each of its n² elements

# The places above the wanted bands among which the widest gap is sought, to split the states there.
_CUTS = 16
# Further bands that are first diagonalised with those, since they are too near for the iteration.
_BUFFER = 48
# The size of A₂₂ off its diagonal, relative to the diagonal. Below 1, none of its levels is among the lowest.
_MOST_COUPLING = 0.9
_CONVERGED = 3e-7  # the largest last change of an element of Z. About a tenth of it is left
_MOST_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """All levels and states of one spin at one k, and the correction to H₀ that they belong to, in single precision."""

    levels: FloatArray
    states: np.ndarray
    correction: np.ndarray

    def refined(self, correction: np.ndarray, count: int) -> tuple[FloatArray, np.ndarray] | None:
        """So many of the lowest levels and states with another correction, or None if that one is too different."""
        single = self.states.astype(self.correction.dtype)
        change = adjoint(single) @ ((correction - self.correction).astype(single.dtype) @ single)
        inner = slice(count + _CUTS + _BUFFER)
        outer = slice(inner.stop, None)
        inner_levels, mixing = np.linalg.eigh(np.diag(self.levels[inner]) + change[inner, inner])
        diagonal = np.concatenate([inner_levels, self.levels[outer] + change.diagonal()[outer].real])
        # From here on `change` is the part of A off its diagonal.
        change[outer, inner] = change[outer, inner] @ mixing.astype(single.dtype)
        change[inner, outer] = adjoint(change[outer, inner])
        change[inner, inner] = 0
        np.fill_diagonal(change, 0)
        cut = count + int(np.diff(inner_levels[count - 1 : count + _CUTS]).argmax())
        tilt = _tilt(diagonal, change, cut)
        if tilt is None:
            return None
        overlap = np.eye(cut) + adjoint(tilt) @ tilt
        # A [1; Z] = [1; Z] (A₁₁ + A₁₂ Z)
        hamiltonian = overlap @ (np.diag(diagonal[:cut]) + change[:cut, cut:] @ tilt)
        levels, lowest = small_states((hamiltonian + adjoint(hamiltonian)) / 2, overlap)
        vectors = np.vstack([lowest[:, :count], tilt @ lowest[:, :count].astype(single.dtype)])
        vectors[inner] = mixing @ vectors[inner]
        return levels[:count], self.states @ vectors


class Refiner:
    """Solves a large problem at one k again and again, for corrections that come ever closer to each other."""

    def __init__(self, problem: Eigenproblem, point: FloatArray) -> None:
        self._points = point[None]
        span = problem.span(self._points)
        self._eigenpairs = span.eigenpairs if isinstance(span, LargeSpan) else None
        self._bases: dict[int, Eigenbasis] = {}

    def states(self, problem: Eigenproblem, count: int) -> tuple[FloatArray, np.ndarray]:
        """What `Eigenproblem.states` gives. Only the correction may differ from that of the first problem."""
        is_few = count + _CUTS + _BUFFER < problem.overlap.pattern.functions
        if self._eigenpairs is None or problem.correction is None or not is_few:
            return problem.states(self._points, count)
        corrections = problem.trust.applied(problem.correction.at(self._points), *self._eigenpairs)[:, 0]
        pairs = [self._of_spin(problem, spin, own, count) for spin, own in enumerate(corrections)]
        return np.array([[levels] for levels, _ in pairs]), np.array([[states] for _, states in pairs])

    def _of_spin(
        self, problem: Eigenproblem, spin: int, correction: np.ndarray, count: int
    ) -> tuple[FloatArray, np.ndarray]:
        if spin in self._bases and (found := self._bases[spin].refined(correction, count)):
            return found
        hamiltonian = problem.hamiltonian[spin : spin + 1].at(self._points) + correction
        span = LargeSpan(problem.overlap.at(self._points)[0], 0.0)
        levels, states = (own[0, 0] for own in span.states(hamiltonian, len(correction)))
        single = np.complex64 if np.iscomplexobj(correction) else np.float32
        self._bases[spin] = Eigenbasis(levels, states, correction.astype(single))
        return levels[:count], states[:, :count]


def _tilt(diagonal: FloatArray, coupling: np.ndarray, cut: int) -> np.ndarray | None:
    """Z, for A as its diagonal and the rest, or None unless it surely leads to the lowest states."""
    heights = diagonal[cut:] - diagonal[cut - 1]
    if (
        heights.min() <= 0
        or np.sqrt(1 / heights @ np.abs(coupling[cut:, cut:]) ** 2 @ (1 / heights)) > _MOST_COUPLING
    ):
        return None
    inverse_gaps = (1 / (diagonal[:cut] - diagonal[cut:, None])).astype(np.float32)
    tilt = coupling[cut:, :cut] * inverse_gaps
    last_step = np.abs(tilt).max()
    for _ in range(_MOST_ITERATIONS):
        products = coupling[:, cut:] @ tilt
        better = (coupling[cut:, :cut] + products[cut:] - tilt @ products[:cut]) * inverse_gaps
        step = np.abs(better - tilt).max()
        if step < _CONVERGED:
            return np.asarray(better)
        if step > last_step:
            return None
        tilt, last_step = better, step
    return None
