"""Follow a band from some sampled k points to its extremum, with a `LocalModel` that proposes each next point."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from aiida_liberi.dft.bands.levels import Eigenproblem
from aiida_liberi.dft.bands.local_model import LocalModel, Window, shifted_matrices
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import System

HUGE = (
    2000  # functions: above so many, a proposed point is checked without diagonalising, and is the last one
)

_SETTLED = 2e-6  # hartree: a descent ends when its model promises less, or was right to within this
_EQUALLY_GOOD = 1.75e-5  # hartree, half a meV: so much is given up for a point that has a better name
_MODEL_ERROR = 0.5  # the share of its promise by which a model may be wrong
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

    `reach` is the longest step along an axis, in 1/bohr. Earlier `starts` win among those that are equally good.
    """

    problem: Eigenproblem
    system: System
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
            if promised - doubt < best + _EQUALLY_GOOD:
                found[n].append(self._descended(self.starts[n], models[n], *proposals[n]))
                best = min(best, self.sign * found[n][-1].energy)
        return next(
            state for own in found for state in own if self.sign * state.energy < best + _EQUALLY_GOOD
        )

    def _descended(self, start: Start, model: LocalModel, step: FloatArray, promised: float) -> EdgeState:
        """Take the proposed step, and those of further models, as long as the edge improves."""
        best = _state_of(model, start.spin)
        reach = self.reach
        for _ in range(_MOST_STEPS):
            if self.sign * (best.energy - promised) < _SETTLED:
                break
            if self.system.size > HUGE:
                checked = self._nearest_state(
                    model.point_at(step), start.spin, promised, model.state_at(step)
                )
                return min(best, checked, key=lambda state: self.sign * state.energy)
            window = self._window(model.point_at(step), start)
            if self.sign * window.energy >= self.sign * best.energy:
                reach = np.abs(step).max() / 3
            else:
                best = EdgeState(window.k, start.spin, window.energy, window.states[:, window.edge])
                if abs(window.energy - promised) < _SETTLED and np.abs(step).max() < reach:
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
        # The transpose is in LAPACK's order, and so is factorised in place.
        factors = lu_factor(shifted.T, overwrite_a=True, check_finite=False)
        state = guess
        for _ in range(_INVERSE_ITERATIONS):
            source = overlap @ state
            state = lu_solve(factors, source, trans=1, check_finite=False)
            norm = np.vdot(state, overlap @ state).real
            energy = shift + np.vdot(state, source).real / norm
            state /= np.sqrt(norm)
        return EdgeState(k, spin, float(energy), state)


def _state_of(model: LocalModel, spin: int) -> EdgeState:
    window = model.window
    return EdgeState(window.k, spin, window.energy, window.states[:, window.edge])
