"""The bands around a band edge near one k point, from the states at that point: k·p theory to second order.

Take F(q) = H(k + q) - σ S(k + q), with σ the energy of the edge and with phases that follow the atoms, so that a
derivative by q is a factor i d for a link with the bond d. Let C be the states of a *window* of bands around σ, and G
the inverse of F(0) among all other states. Then ε - σ are about the eigenvalues of

    C† F C + q_a C† F_a C + q_a q_b (½ C† F_ab C - C† F_a G F_b C)

This holds for degenerate bands too. Löwdin, J. Chem. Phys. 19, 1396 (1951).
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from aiida_liberi.dft.bands.levels import Eigenproblem, adjoint, small_states
from aiida_liberi.dft.matrices.bloch_products import bloch_products, expectation
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System

_WINDOW = 0.06  # hartree on each side of the edge: about what a band moves within the reach of a model
_MOST_BANDS = 128  # in a window
RIDGE = 1e-7  # hartree on the diagonal of F, which is singular in a dependent basis
_BEYOND = 1.4  # the multiple of its reach within which a step goes on to an extremum
_TRIED = np.linspace(-1, 1, 5)  # the shares of its reach at which a model is sampled along each axis


@dataclass(frozen=True, eq=False)
class Window:
    """Some neighbouring levels of one spin at one k, with their states as columns. `edge` is the place of the edge."""

    k: FloatArray
    levels: FloatArray
    states: np.ndarray
    edge: int

    @classmethod
    def around(cls, k: FloatArray, levels: FloatArray, states: np.ndarray, band: int) -> "Window":
        """The window around one band of the lowest ones."""
        distances = np.abs(levels - levels[band])
        near = np.flatnonzero(distances < _WINDOW)
        first = max(near[0], band - _MOST_BANDS)
        stop = min(near[-1] + 1, band + _MOST_BANDS)
        return cls(k, levels[first:stop], states[:, first:stop].copy(), band - first)

    @property
    def energy(self) -> float:
        """The level of the edge's band."""
        return float(self.levels[self.edge])


class Proposal(NamedTuple):
    """A step from a model's point, the k that it leads to, and about the edge's level and state there.

    `is_extremum` says that the band turns there, and that the step was not merely cut short.
    """

    step: FloatArray
    k: FloatArray
    energy: float
    state: np.ndarray
    is_extremum: bool = False


class LocalModel:
    """The model of a problem with one spin. Steps q are in 1/bohr, along orthonormal axes of the periodic directions.

    The window may be that of a slightly different Hamiltonian, such as a symmetrised one. The attribute `window` is
    the problem's own.
    """

    def __init__(self, problem: Eigenproblem, system: System, window: Window) -> None:
        self._problem = problem
        self._system = system
        self._axes = _periodic_axes(system)
        shifted, overlap = shifted_matrices(problem, window.k, window.energy)
        states = window.states if np.iscomplexobj(shifted) else window.states.real
        duals = overlap @ states
        del overlap
        levels, mixing = small_states(adjoint(states) @ shifted @ states, adjoint(states) @ duals)
        self.window = Window(window.k, levels + window.energy, states @ mixing, window.edge)
        if system.periodic:
            self._expand(shifted, duals @ mixing)

    def best_step(self, sign: int, reach: float) -> tuple[FloatArray, float]:
        """The step of at most `reach` along each axis at which `sign` times the edge is lowest, and the edge there.

        A step that ends just at the reach was cut short. One goes a little beyond it if that leads to an extremum.
        """
        count = len(self._axes)
        if not count:
            return np.zeros(0), self.window.energy
        tried = reach * np.array(list(itertools.product(_TRIED, repeat=count)))
        # The centre may be a saddle that no descent leaves, so a second one starts from the best other sample.
        tried = tried[tried.any(axis=1)]
        start = tried[(sign * np.linalg.eigvalsh(self._matrices(tried))[:, self.window.edge]).argmin()]

        def value_and_slope(step: FloatArray) -> tuple[float, FloatArray]:
            level, mixing = self._edge_at(step)
            slopes = self._slopes + 2 * np.tensordot(step, self._curvatures, 1)
            return sign * level, sign * (slopes @ mixing @ mixing.conj()).real

        def descended(first: FloatArray, bound: float) -> OptimizeResult:
            bounds = [(-bound, bound)] * count
            options = {"ftol": 1e-9, "gtol": 1e-6}
            return minimize(
                value_and_slope, first, method="L-BFGS-B", jac=True, bounds=bounds, options=options
            )

        best = min(descended(0 * start, reach), descended(start, reach), key=lambda each: each.fun)
        if np.abs(best.x).max() >= reach:
            further = descended(best.x, _BEYOND * reach)
            if np.abs(further.x).max() < _BEYOND * reach:
                best = further
        return best.x, float(sign * best.fun)

    def share_on_side(self, sign: int, step: FloatArray) -> float:
        """The share of the edge's state after a step that lies on its own side of the gap."""
        mixing = self._edge_at(step)[1]
        return float(np.linalg.norm(mixing[self.window.edge :: sign]) ** 2)

    def tested(self, step: FloatArray) -> Proposal:
        """The model's state after a step, with its mean energy in the true matrices there.

        That is right to third order, and shows where the model promises too much. It needs no dense algebra.
        """
        problem, system = self._problem, self._system
        k = self.window.k + lattice_vectors(system) @ (step @ self._axes) / (2 * np.pi)
        mixing = self._edge_at(step)[1]
        phases = np.exp(1j * system.positions @ (step @ self._axes)).repeat(np.diff(system.offsets))
        state = phases * (self.window.states @ mixing - step @ (self._responses @ mixing))
        state /= np.sqrt(expectation(problem.overlap, k, state))
        energy = expectation(problem.hamiltonian, k, state) + np.vdot(mixing, self._distrusted @ mixing).real
        if problem.correction is not None:
            energy += expectation(problem.correction, k, state)
        return Proposal(step, k, float(energy), state)

    def _edge_at(self, step: FloatArray) -> tuple[float, np.ndarray]:
        """The model's level of the edge, and its state in those of the window."""
        levels, mixing = np.linalg.eigh(self._matrices(step[None])[0])
        return levels[self.window.edge], mixing[:, self.window.edge]

    def _matrices(self, steps: FloatArray) -> np.ndarray:
        products = steps[:, :, None] * steps[:, None, :]
        changes = np.tensordot(steps, self._slopes, 1) + np.tensordot(products, self._curvatures, 2)
        return np.asarray(np.diag(self.window.levels) + changes)

    def _expand(self, shifted: np.ndarray, duals: np.ndarray) -> None:
        """Find the matrices beside q_a and q_a q_b, and G F_a C. `shifted` is F(0), and is lost. `duals` is S C."""
        states = self.window.states
        plain, first, second = self._derivatives()
        # What `Trust` changes in the window, which sums over blocks leave out.
        self._distrusted = np.diag(self.window.levels - self.window.energy) - plain
        self._slopes = adjoint(states) @ first
        sources = first - duals @ self._slopes
        # Lifting the window by a hartree makes F regular, and leaves it alone among the other states.
        shifted += duals @ adjoint(duals)
        shifted[np.diag_indices(len(shifted))] += RIDGE
        solved = np.linalg.solve(shifted, np.hstack(list(sources)).view(shifted.dtype))
        self._responses = np.array(np.hsplit(np.ascontiguousarray(solved).view(complex), len(sources)))
        curvatures = second / 2 - adjoint(sources)[:, None] @ self._responses
        self._curvatures = (curvatures + curvatures.swapaxes(0, 1)) / 2

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """C† F C, F_a C as (axes, n, bands), and C† F_ab C as (axes, axes, bands, bands)."""
        count = len(self._axes)
        rows, columns = np.triu_indices(count)
        states = self.window.states
        products = np.zeros((count + len(rows) + 1, *states.shape), complex)
        for matrix in self._terms:
            bonds = self._axes @ matrix.pattern.bonds(self._system).T
            factors = np.vstack([bonds, bonds[rows] * bonds[columns], np.ones(len(matrix.pattern))])
            products += bloch_products(matrix, self.window.k, factors, states)
        projected = adjoint(states) @ products[count:]
        places = np.empty((count, count), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return projected[-1], 1j * products[:count], -projected[places]

    @property
    def _terms(self) -> list[Blocks]:
        """The terms of F."""
        problem = self._problem
        own = problem.overlap.scaled(-self.window.energy)
        own.add(problem.hamiltonian)
        return [own] if problem.correction is None else [own, problem.correction]


def shifted_matrices(problem: Eigenproblem, k: FloatArray, energy: float) -> tuple[np.ndarray, np.ndarray]:
    """H(k) - energy S(k) and S(k), of a problem with one spin."""
    shifted = problem.matrices(k[None])[0, 0]
    overlap = problem.overlap.at(k)[0]
    for row, own in zip(shifted, overlap, strict=True):  # row by row, for lack of room for a third matrix
        row -= energy * own
    return shifted, overlap


def _periodic_axes(system: System) -> FloatArray:
    """Orthonormal rows that span the periodic directions."""
    count = sum(system.pbc)
    return np.eye(3) if count == 3 else np.linalg.svd(lattice_vectors(system))[2][:count]
