"""Follow a band from some sampled k points to its extremum, with a `LocalModel` that proposes each next point."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.lapack import Indefinite
from aiida_liberi.dft.bands.levels import LARGE, Eigenproblem
from aiida_liberi.dft.bands.local_model import RIDGE, LocalModel, Proposal, Window, shifted_matrices
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

HUGE = 2000  # functions: above so many, a proposed extremum is checked without diagonalising, and is the last step

_SETTLED = 2e-6  # hartree: a descent ends when its model promises less
_EQUALLY_GOOD = 1.75e-5  # hartree, half a meV: so much is given up for a point that has a better name
_LAST_GAIN = 3e-4  # hartree: in a large cell, a step that gains less is taken as in a huge one
_MORE_GAIN = 1.0  # the multiple of its first step's gain that the rest of a descent may add
_SAME_VALLEY = 0.3  # the share of its length by which a step may miss a valley
_MOST_STEPS = 12
_SPARE_BANDS = 24  # above the edge, from which its window is taken

_BROKEN_PROMISE = 0.3  # the share of the promised gain by which a model that holds may be wrong
_LEAST_ON_SIDE = 0.4  # of a proposed state; where two bands touch, half of it lies on each side
_SHRINKING = 0.6  # of the reach, when a model does not hold
_MOST_TRIES = 8
_BESIDE = 0.2  # the share by which a step is shortened and lengthened
_MOST_BESIDE = 2.0  # the multiple of that within which the vertex of the parabola is believed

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
        found = [[_state_of(model, start.spin)] for model, start in zip(models, self.starts, strict=True)]
        best = min(self.sign * model.window.energy for model in models)
        proposals = {n: own for n, model in enumerate(models) if (own := self._proposal(model, self.reach))}
        for n, proposal in sorted(proposals.items(), key=lambda item: self.sign * item[1].energy):
            hope = self.sign * proposal.energy - _MORE_GAIN * self._gain(models[n], proposal.energy)
            # An earlier start may have the better name, so it goes on even to a valley that is known.
            reached = [own[-1].k for own in found[:n] if len(own) > 1]
            if hope < best + _EQUALLY_GOOD and not self._leads_to(proposal, reached):
                found[n].append(self._descended(self.starts[n], models[n], proposal))
                best = min(best, self.sign * found[n][-1].energy)
        return next(
            state for own in found for state in own if self.sign * state.energy < best + _EQUALLY_GOOD
        )

    def _gain(self, model: LocalModel, energy: float) -> float:
        """How much better a level is than the edge at the model's own point."""
        return self.sign * (model.window.energy - energy)

    def _proposal(self, model: LocalModel, reach: float) -> Proposal | None:
        """The best step of a model, or None if none gains. The reach shrinks until the model keeps its promise."""
        for _ in range(_MOST_TRIES):
            step, promised = model.best_step(self.sign, reach)
            if self._gain(model, promised) < _SETTLED:
                break
            # Where the model lets some band cross the gap, its edge is a true state of the other side.
            if model.share_on_side(self.sign, step) > _LEAST_ON_SIDE:
                proposal = model.tested(step)._replace(is_extremum=bool(np.abs(step).max() != reach))
                broken = abs(proposal.energy - promised)
                if broken < _BROKEN_PROMISE * self._gain(model, promised):
                    return proposal if broken < _SETTLED else self._stretched(model, proposal)
            reach = _SHRINKING * min(np.abs(step).max(), reach)
        return None

    def _stretched(self, model: LocalModel, proposal: Proposal) -> Proposal:
        """The best proposal along the line of one, from a parabola through it and two beside it."""
        line = [
            model.tested((1 - _BESIDE) * proposal.step),
            proposal,
            model.tested((1 + _BESIDE) * proposal.step),
        ]
        shorter, middle, longer = (self.sign * own.energy for own in line)
        curvature = shorter - 2 * middle + longer
        offset = (shorter - longer) / (2 * curvature) if curvature > 0 else np.inf
        turns = bool(abs(offset) < _MOST_BESIDE)
        if turns:
            line.append(model.tested((1 + _BESIDE * offset) * proposal.step))
        best = min(line, key=lambda own: self.sign * own.energy)
        return best._replace(is_extremum=proposal.is_extremum and turns)

    def _leads_to(self, proposal: Proposal, reached: list[FloatArray]) -> bool:
        """Whether a step ends near an equivalent of one of some points."""
        lattice = lattice_vectors(self.system)
        to_reduced = reducing_steps(lattice)
        images = np.vstack([self.cell_maps, -self.cell_maps]) @ proposal.k
        offsets = (images[:, None] - np.reshape(reached, (-1, 3))) @ to_reduced.T
        apart = 2 * np.pi * (offsets - np.rint(offsets)) @ np.linalg.pinv(to_reduced @ lattice).T
        return bool((np.linalg.norm(apart, axis=-1) < _SAME_VALLEY * np.linalg.norm(proposal.step)).any())

    def _descended(self, start: Start, model: LocalModel, proposal: Proposal | None) -> EdgeState:
        """Take the proposed step, and those of further models, as long as the edge improves."""
        best = _state_of(model, start.spin)
        reach = self.reach
        size = self.system.size
        for _ in range(_MOST_STEPS):
            if proposal is None:
                break
            is_last = size > HUGE or (size > LARGE and self._gain(model, proposal.energy) < _LAST_GAIN)
            checked = self._true_state(proposal, start) if is_last and proposal.is_extremum else None
            if checked is not None and self._gain(model, checked.energy) > 0:
                return checked
            window = self._window(proposal.k, start)
            if self._gain(model, window.energy) <= 0:
                reach = _SHRINKING * min(np.abs(proposal.step).max(), reach)
            else:
                model = LocalModel(self.problem.of_spin(start.spin), self.system, window)
                best = _state_of(model, start.spin)
            proposal = self._proposal(model, reach)
        return best

    def _model(self, start: Start) -> LocalModel:
        window = start.window or self._window(start.k, start)
        return LocalModel(self.problem.of_spin(start.spin), self.system, window)

    def _window(self, k: FloatArray, start: Start) -> Window:
        count = min(start.band + _SPARE_BANDS, self.system.size)
        levels, states = self.problem.of_spin(start.spin).states(k[None], count)
        return Window.around(k, levels[0, 0], states[0, 0], start.band)

    def _true_state(self, proposal: Proposal, start: Start) -> EdgeState | None:
        """The state that a proposal stands for, by inverse iteration, or None if it is not the edge's band."""
        shift = proposal.energy - self.sign * _INTO_GAP
        shifted, overlap = shifted_matrices(self.problem.of_spin(start.spin), proposal.k, shift)
        shifted[np.diag_indices(len(shifted))] += RIDGE
        factors = Indefinite(shifted)
        if factors.negative != start.band + (self.sign < 0):  # the shift is not in the gap
            return None
        dual = overlap @ proposal.state
        for _ in range(_INVERSE_ITERATIONS):
            state = factors.solve(dual)
            source, dual = dual, overlap @ state
            norm = np.vdot(state, dual).real
            energy = shift + np.vdot(state, source - RIDGE * state).real / norm
            dual /= np.sqrt(norm)
        if self.sign * (energy - shift) < 0:
            return None
        return EdgeState(proposal.k, start.spin, float(energy), state / np.sqrt(norm))


def _state_of(model: LocalModel, spin: int) -> EdgeState:
    window = model.window
    return EdgeState(window.k, spin, window.energy, window.states[:, window.edge])
