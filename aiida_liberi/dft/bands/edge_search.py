"""Follow a band from some sampled k points to its extremum, with a `LocalModel` that proposes each next point."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from aiida_liberi.dft.bands.levels import LARGE, Eigenproblem
from aiida_liberi.dft.bands.local_model import RIDGE, LocalModel, Window, shifted_matrices
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

HUGE = (
    2000  # functions: above so many, a proposed point is checked without diagonalising, and is the last one
)

_SETTLED = 2e-6  # hartree: a descent ends when its model promises less, or was right to within this
_EQUALLY_GOOD = 1.75e-5  # hartree, half a meV: so much is given up for a point that has a better name
_MODEL_ERROR = 0.5  # the share of its promise by which a model may be wrong
_SAME_VALLEY = 0.3  # the share of its length by which a step may miss a valley
_LAST_GAIN = 3e-4  # hartree: in a large cell, a step that promises less is taken as in a huge one
_MOST_STEPS = 12
_SPARE_BANDS = 24  # above the edge, from which its window is taken
_INTO_GAP = 5e-4  # hartree from the proposed level to the shift of the inverse iteration
_INVERSE_ITERATIONS = 6


@dataclass(frozen=True, eq=False)
class Start:
    """A sampled point from which an edge is sought: its spin, its band and, if it is known, the `Window` there."""

    k: FloatArray
    spin: int
    band: int
    window: Window | None = None


@dataclass(frozen=True, eq=False)
class EdgeState:
    """The state at a band edge, with its coefficients in the standard order."""

    k: FloatArray
    spin: int
    energy: float
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class EdgeSearch:
    """The search for the lowest conduction level, with a `sign` of 1, or the highest valence level, with -1.

    `cell_maps` are those of the problem's symmetry, and `reach` is the longest step along an axis, in 1/bohr.
    Earlier `starts` win among those that are equally good.
    """

    problem: Eigenproblem
    system: System
    cell_maps: IntArray
    sign: int
    reach: float
    starts: list[Start]

    def edge(self) -> EdgeState:
        """The best state that the starts lead to."""
        models = [self._model(start) for start in self.starts]
        proposals = [model.best_step(self.sign, self.reach) for model in models]
        found = [[_state_of(model, start.spin)] for model, start in zip(models, self.starts, strict=True)]
        best = min(self.sign * model.window.energy for model in models)
        for n in np.argsort([self.sign * energy for _, energy in proposals], kind="stable"):
            promised = self.sign * proposals[n][1]
            doubt = _MODEL_ERROR * (self.sign * models[n].window.energy - promised)
            # An earlier start may have the better name, so it goes on even to a valley that is known.
            reached = [own[-1].k for own in found[:n] if len(own) > 1]
            if promised - doubt < best + _EQUALLY_GOOD and not self._leads_to(
                models[n], proposals[n][0], reached
            ):
                found[n].append(self._descended(self.starts[n], models[n], *proposals[n]))
                best = min(best, self.sign * found[n][-1].energy)
        return next(
            state for own in found for state in own if self.sign * state.energy < best + _EQUALLY_GOOD
        )

    def _leads_to(self, model: LocalModel, step: FloatArray, reached: list[FloatArray]) -> bool:
        """Whether a step ends near an equivalent of one of some points."""
        lattice = lattice_vectors(self.system)
        to_reduced = reducing_steps(lattice)
        images = np.vstack([self.cell_maps, -self.cell_maps]) @ model.point_at(step)
        offsets = (images[:, None] - np.reshape(reached, (-1, 3))) @ to_reduced.T
        apart = 2 * np.pi * (offsets - np.rint(offsets)) @ np.linalg.pinv(to_reduced @ lattice).T
        return bool((np.linalg.norm(apart, axis=-1) < _SAME_VALLEY * np.linalg.norm(step)).any())

    def _descended(self, start: Start, model: LocalModel, step: FloatArray, promised: float) -> EdgeState:
        """Take the proposed step, and those of further models, as long as the edge improves."""
        best = _state_of(model, start.spin)
        reach = self.reach
        for _ in range(_MOST_STEPS):
            gain = self.sign * (best.energy - promised)
            if gain < _SETTLED:
                break
            is_inside = np.abs(step).max() < reach
            if self.system.size > HUGE or (self.system.size > LARGE and gain < _LAST_GAIN and is_inside):
                checked = self._nearest_state(
                    model.point_at(step), start.spin, promised, model.state_at(step)
                )
                return min(best, checked, key=lambda state: self.sign * state.energy)
            window = self._window(model.point_at(step), start)
            if self.sign * window.energy >= self.sign * best.energy:
                reach = np.abs(step).max() / 3
            else:
                best = EdgeState(window.k, start.spin, window.energy, window.states[:, window.edge])
                if abs(window.energy - promised) < _SETTLED and is_inside:
                    break
                model = LocalModel(self.problem.of_spin(start.spin), self.system, window)
            step, promised = model.best_step(self.sign, reach)
        return best

    def _model(self, start: Start) -> LocalModel:
        window = start.window or self._window(start.k, start)
        return LocalModel(self.problem.of_spin(start.spin), self.system, window)

    def _window(self, k: FloatArray, start: Start) -> Window:
        count = min(start.band + _SPARE_BANDS, self.system.size)
        levels, states = self.problem.of_spin(start.spin).states(k[None], count)
        return Window.around(k, levels[0, 0], states[0, 0], start.band)

    def _nearest_state(self, k: FloatArray, spin: int, energy: float, guess: np.ndarray) -> EdgeState:
        """The true state at k that a model's state and level stand for, by inverse iteration."""
        shift = energy - self.sign * _INTO_GAP
        shifted, overlap = shifted_matrices(self.problem.of_spin(spin), k, shift)
        shifted[np.diag_indices(len(shifted))] += RIDGE
        # The transpose is in LAPACK's order, and so is factorised in place.
        factors = lu_factor(shifted.T, overwrite_a=True, check_finite=False)
        state = guess
        for _ in range(_INVERSE_ITERATIONS):
            source = overlap @ state
            state = lu_solve(factors, source, trans=1, check_finite=False)
            norm = np.vdot(state, overlap @ state).real
            energy = shift + np.vdot(state, source - RIDGE * state).real / norm
            state /= np.sqrt(norm)
        return EdgeState(k, spin, float(energy), state)


def _state_of(model: LocalModel, spin: int) -> EdgeState:
    window = model.window
    return EdgeState(window.k, spin, window.energy, window.states[:, window.edge])
