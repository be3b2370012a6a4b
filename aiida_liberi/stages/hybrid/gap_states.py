"""The two states at the edges of the gap, and how a small change of the Hamiltonian moves them apart."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.dft.bands.levels import Span
from aiida_liberi.dft.bands.mesh_error import loewdin, model_exchange
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.run import Run
from aiida_liberi.stages.hybrid.states import MeshProblem, States


@dataclass(frozen=True, eq=False)
class _Edge:
    """One state: its k point, its spin, and its coefficients in the orbitals and in Löwdin's orbitals."""

    k: np.ndarray
    spin: int
    coefficients: np.ndarray
    orthonormal: np.ndarray


class GapStates:
    """The states at the `edges` of a run with a gap. `correction`, in the standard order, is added to its H₀."""

    def __init__(self, run: Run, edges: Edges, correction: CellMatrices | None = None) -> None:
        self._edges = []
        for point, energy in ((edges.valence_k, edges.valence), (edges.conduction_k, edges.conduction)):
            k = np.array(point)
            span, hamiltonian = Span(run.order.undo(run.overlap(k))), run.order.undo(run.hamiltonian(k))
            levels, states = span.states(hamiltonian + (span.bounded(correction.at(k)) if correction else 0))
            spin, level = divmod(int(np.abs(levels - energy).argmin()), levels.shape[1])
            self._edges.append(_Edge(k, spin, states[spin, :, level], loewdin(span, states[spin, :, level])))

    @property
    def gain(self) -> float:
        """Σ |c|² of the two states: random errors in the elements of H move the gap by so many times their size."""
        return float(sum(np.vdot(edge.coefficients, edge.coefficients).real for edge in self._edges))

    def shift(self, change: CellMatrices, orthonormal: bool = False) -> float:
        """The first-order change of the gap. With `orthonormal`, the matrices are in Löwdin's orbitals."""
        shifts = []
        for edge in self._edges:
            state = edge.orthonormal if orthonormal else edge.coefficients
            shifts.append(np.vdot(state, change.at(edge.k)[edge.spin] @ state).real)
        return float(shifts[1] - shifts[0])

    def model_shift(self, problem: MeshProblem, states: States, omega: float) -> float:
        """How far the whole of `model_exchange`, for some states on a mesh, opens the gap."""
        model = model_exchange(
            problem.mesh, loewdin(problem.span, states.coefficients), states.occupations, omega
        )
        return -self.shift(model, orthonormal=True)
