"""What the fitted exchange leaves out of nearly dependent orbitals.

A combination of orbitals with a tiny norm has huge coefficients, which blow the fit's errors up. So the hybrid's terms
are those of the density P D P, and act as P C P, where P fades such combinations out: see `Trust`.
"""

import warnings
from dataclasses import replace

import numpy as np

from aiida_liberi.dft.bands.edges import edges_on_mesh
from aiida_liberi.dft.bands.levels import Trust, adjoint
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputWarning
from aiida_liberi.stages.hybrid.options import HybridPlan
from aiida_liberi.stages.hybrid.states import MeshProblem, States, results_of

_FADED_BELOW = 1e-4  # a squared norm at which the fit's errors move a combination by about 0.1 hartree
WHOLE_ABOVE = Trust(0.0, _FADED_BELOW).full_above

# Below so many tolerances, the error of K could sink a combination into the bands.
_FLOORED_PER_TOLERANCE = 2.0
_EXACT_TRUST = Trust(floored_below=1e-2)
_COUPLING = 0.04  # hartree: twice what K + v_x typically has between a band and a faded combination
_NEAR = 0.1  # hartree above the gap: the empty levels whose loss counts
# The loss beyond which what is left of a level still has huge coefficients, and is dropped too.
_ARTEFACT = 0.02
_NOTICEABLE = 1e-3  # the share of a level's norm whose loss is worth a warning


def trust_of(plan: HybridPlan) -> Trust:
    """How far the plan's correction is trusted in nearly dependent combinations."""
    if plan.uses_overlaps:
        return _EXACT_TRUST
    return Trust(_FLOORED_PER_TOLERANCE * max(plan.tolerance, _FADED_BELOW), _FADED_BELOW)


class Fading:
    """P at each point of a mesh. In most runs it is the identity."""

    def __init__(self, problem: MeshProblem) -> None:
        self._problem = problem
        self._weak: list[tuple[FloatArray, np.ndarray]] = []
        if problem.trust.faded_shares(np.array(problem.smallest_norm)):
            shared = problem.overlap, problem.mesh.points, problem.trust
            self._weak = results_of(_weak_combinations, shared, len(problem.mesh.points), problem.resources)

    def density(self, states: States, pattern: Pattern) -> Blocks:
        """P D P on a pattern."""
        return self._problem.density(self.of(states), pattern)

    def of(self, states: States) -> States:
        """The states P c, each as far as it `counts`."""
        if not self._weak:
            return states
        coefficients = states.coefficients.copy()
        for point, (norms, axes) in enumerate(self._weak):
            shares = self._problem.trust.faded_shares(norms)
            coefficients[:, point] -= axes * shares @ (adjoint(axes) @ coefficients[:, point])
        return replace(states, coefficients=coefficients * np.sqrt(self.counts(states))[..., None, :])

    def counts(self, states: States) -> FloatArray:
        """How far each level counts, from 1 down to 0 for an artefact: a level that lies in the faded combinations."""
        return 1 / (1 + (self._losses(states) / _ARTEFACT) ** 4)

    def largest_loss(self, states: States) -> float:
        """The largest loss of a level that is filled or near the gap."""
        problem = self._problem
        edges = edges_on_mesh(states.levels, problem.mesh.weights, problem.run.filling)[0]
        return float(self._losses(states)[states.levels < edges.conduction + _NEAR].max())

    def _losses(self, states: States) -> FloatArray:
        """The share of its norm that P takes from each level."""
        losses = np.zeros_like(states.levels)
        for point, (norms, axes) in enumerate(self._weak):
            parts = np.abs(adjoint(axes) @ states.coefficients[:, point]) ** 2
            losses[:, point] = norms * self._problem.trust.faded_shares(norms) ** 2 @ parts
        return losses


def error_of_loss(loss: float) -> float:
    """The likely error of the exchange term in a level that has lost this share of its norm, in hartree."""
    return _COUPLING * loss**0.5


def warn_of_loss(name: str, loss: float) -> None:
    """Warn if a level has lost much of its norm."""
    if loss > _NOTICEABLE:
        warnings.warn(
            f"{name}: the orbitals are nearly dependent, and a level at or below the gap or the Fermi level lies to "
            f"{loss:.1%} in combinations of them that the hybrid leaves uncorrected. A level that lies mostly there is "
            "an artefact of the run: repeat that with fewer or shorter orbitals. A tolerance below 1e-5 corrects all, "
            "at a far higher cost",
            InputWarning,
            stacklevel=4,
        )


def _weak_combinations(shared: tuple[Blocks, FloatArray, Trust], point: int) -> tuple[FloatArray, np.ndarray]:
    """The eigenpairs of S at one point that P does not keep whole."""
    overlap, points, trust = shared
    norms, axes = np.linalg.eigh(overlap.at(points[point])[0])
    weak = trust.faded_shares(norms) > 0
    return np.abs(norms[weak]), axes[:, weak]
