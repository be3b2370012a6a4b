"""The loop that makes a hybrid Hamiltonian agree with its own density matrix D.

    H[D] = H₀ - a (K[D] + v_x[ρ]) + v_H[ρ - ρ₀] + v_xc[ρ + ρ_core] - v_xc[ρ₀ + ρ_core]

a is the fraction, K is exact exchange, and v_x is the PBE exchange of the same range, which it replaces. The
*exchange term*, in brackets, is the dear one. Each step builds it once, and then lets the other three, the
*response*, settle with it held fixed. The one-shot result is H[D₀], which has no response.
"""

import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.edges import edges_on_mesh, near_the_gap
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.mixing import Mixer
from aiida_liberi.dft.result import Step
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.stages.hybrid.exchange import Exchange
from aiida_liberi.stages.hybrid.fading import Fading
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.hybrid.options import MEV, HybridPlan
from aiida_liberi.stages.hybrid.response import Response
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States

TERM_MEMORY = 4  # the steps from which the mixing of the exchange term learns
RESPONSE_MEMORY = 12

_CONVERGED = 4e-5  # hartree, about 1 meV: the `remaining_change` at which the loop ends
_NEAR = 0.2  # hartree: the levels this close to the band edges are those that count
_SETTLED = 3e-5  # hartree: the largest residual of the response's matrices
_SETTLING_STEPS = 40
_FIRST_SETTLING = 30  # while the exchange term is far off, the residual need only fall by this factor
_DAMPING = 0.6  # of the response; in a metal the charge sloshes, and takes less
_METAL_DAMPING = 0.25
_COARSE_RESPONSE = 1.5  # the response's grid has so many times the step, which moves a gap by about 0.3 meV
# With an eigenvalue of S below this, sums over orbitals cancel too far for single precision.
_CANCELLING = 1e-4


def local_terms(problem: MeshProblem, step: float) -> LocalTerms:
    """The run's orbitals on a grid with this step, in the precision that they need."""
    is_cancelling = problem.smallest_norm < _CANCELLING and not problem.trust.faded_below
    return LocalTerms(problem.run, problem.symmetry, step, problem.resources, double=is_cancelling)


class Loop:
    """Takes a `Snapshot` forward, one build of K at a time.

    `start` holds the states of the run itself, and `fingerprint` names the calculation in its checkpoints.
    """

    def __init__(
        self,
        problem: MeshProblem,
        fading: Fading,
        plan: HybridPlan,
        overlaps: Overlaps | None,
        fingerprint: str,
    ) -> None:
        self._problem = problem
        self._fading = fading
        self._plan = plan
        self._overlaps = overlaps
        self.fingerprint = fingerprint
        self.start = problem.states()
        is_metal = edges_on_mesh(self.start.levels, problem.mesh.weights, problem.run.filling)[1] is None
        self._term_mixer = Mixer(1.0, TERM_MEMORY)
        self._response_mixer = Mixer(_METAL_DAMPING if is_metal else _DAMPING, RESPONSE_MEMORY)
        self._latest: tuple[list[Step], States] | None = None
        self._heading = ""

    def step(self, last: Snapshot | None, checkpoint: Path | None) -> Snapshot:
        """Build the exchange term for the states that `last` ended with, and find the states that it gives.

        D and K are large, so the new snapshot takes over the memory of `last`, which must not be used again.
        """
        self._heading = _heading(last.steps if last else [])
        states = self.start if last is None else self.states_of(last)
        built = self._built(states, last, checkpoint)
        if self._plan.self_consistent:
            new, snapshot = self._settled(built)
        else:
            del self._exchange  # its memory goes to the states
            self._say("solving for the levels")
            new = self._problem.states(built.correction())
            snapshot = built
        steps = [*snapshot.steps, self._compared(new, states)]
        self._latest = steps, new
        has_ended = not self._plan.self_consistent or remaining_change(steps) < _CONVERGED
        return replace(snapshot, steps=steps, converged=snapshot.converged and has_ended)

    def states_of(self, snapshot: Snapshot) -> States:
        """The states of the Hamiltonian that a step ended with."""
        if self._latest is None or self._latest[0] is not snapshot.steps:
            self._latest = snapshot.steps, self._problem.states(snapshot.correction())
        return self._latest[1]

    @cached_property
    def _exchange(self) -> Exchange:
        self._say("fitting the products of orbitals")
        return Exchange(self._problem, self._fading.of(self.start), self._plan, self._overlaps)

    @cached_property
    def _local(self) -> LocalTerms:
        return local_terms(self._problem, self._plan.grid_step)

    @cached_property
    def _coarse(self) -> LocalTerms:
        """The grid of the response, which follows only the small change of the density."""
        return local_terms(self._problem, _COARSE_RESPONSE * self._plan.grid_step)

    @cached_property
    def _start_energy(self) -> float:
        return self._free_energy(self.start)

    @cached_property
    def _response(self) -> Response:
        return Response(self._problem.run, self._coarse, self._coarse_density(self.start))

    def _coarse_density(self, states: States) -> FloatArray:
        return self._coarse.density(self._fading.density(states, self._coarse.pattern))

    def _say(self, doing: str) -> None:
        self._problem.resources.say(f"{self._heading}: {doing}")

    def _trace(self, density: Blocks, matrices: Blocks) -> float:
        """tr(D M) for one cell and all electrons."""
        return self._problem.run.spin.electrons_per_level * float(density.traces(matrices).sum())

    def _built(self, states: States, last: Snapshot | None, checkpoint: Path | None) -> Snapshot:
        """The exchange term of some states, with the response of `last`."""
        fraction = self._plan.fraction
        last_term = None if last is None else last.term_on(self._local.pattern)
        density, exact, exact_error = self._exact_exchange(states, last, checkpoint)
        self._say("summing the semilocal exchange on the grid")
        semilocal_energy, semilocal = self._local.exchange(self._local.density(density), self._plan.omega)
        near = semilocal.pattern
        exact_energy = -self._trace(density, exact) / 2
        built = Snapshot(
            fraction=fraction,
            density=density,
            exact=exact,
            semilocal=semilocal,
            mixing=Blocks.zeros(near, len(semilocal)),
            response=Blocks.zeros(near, len(semilocal)) if last is None else last.response.on(near),
            steps=last.steps if last else [],
            exact_energy=exact_energy,
            semilocal_energy=semilocal_energy,
            response_energy=0.0,
            energy_correction=fraction * (exact_energy - semilocal_energy),
            exact_error=exact_error,
            converged=True,
        )
        if last is None or last_term is None:
            return built
        # Only the blocks of overlapping atoms are mixed. The others are many, and follow those.
        term = built.term_on(near)
        mixing = Blocks(near, self._term_mixer.next(last_term.values, term.values) - term.values)
        # How far the PBE free energy of these states lies above that of the run.
        relaxation = self._free_energy(states) - self._start_energy + last.response_energy
        return replace(built, mixing=mixing, energy_correction=built.energy_correction + relaxation)

    def _exact_exchange(
        self, states: States, last: Snapshot | None, checkpoint: Path | None
    ) -> tuple[Blocks, Blocks, float]:
        """D of some states, its K, and the error of that. This overwrites the D and the K of `last`.

        K is linear, so a later build needs only the change of D, which lets most of the work be left out.
        """
        exchange = self._exchange
        self._say("building the exchange matrix")
        if last is None:
            density, built = exchange.of_start(checkpoint, self.fingerprint)
            return density, built.exact, built.error
        density = self._fading.density(states, exchange.pattern)
        change = last.density.on(density.pattern)
        np.subtract(density.values, change.values, out=change.values)
        added = exchange.of_change(change, checkpoint, f"{self.fingerprint} {len(last.steps)}")
        exact = last.exact.on(density.pattern)
        exact.add(added.exact)
        return density, exact, math.hypot(added.error, last.exact_error)

    def _compared(self, new: States, old: States) -> Step:
        """The record of a step from the `old` states to the `new` ones."""
        edges = edges_on_mesh(new.levels, self._problem.mesh.weights, self._problem.run.filling)[0]
        bands = min(new.levels.shape[-1], old.levels.shape[-1])
        after = new.levels[..., :bands]
        before = old.levels[..., :bands]
        near = near_the_gap(after, edges, _NEAR)
        counts = np.minimum(self._fading.counts(new)[..., :bands], self._fading.counts(old)[..., :bands])
        return Step(edges.gap, float((counts[near] * np.abs(after[near] - before[near])).max()), edges.moment)

    def _settled(self, built: Snapshot) -> tuple[States, Snapshot]:
        """Iterate the response at a fixed exchange term. Gives the last states, and what they were solved with."""
        self._response_mixer.shift()
        response = built.response.on(self._coarse.pattern)
        wanted = None
        for number in range(1, _SETTLING_STEPS + 1):
            self._say(f"letting the density settle, round {number}")
            states = self._problem.states(replace(built, response=response).correction())
            energy, produced = self._response.of(self._coarse_density(states))
            residual = float(np.abs(produced.values - response.values).max())
            wanted = wanted or max(_SETTLED, residual / _FIRST_SETTLING)
            if residual < wanted or number == _SETTLING_STEPS:
                break
            response = Blocks(response.pattern, self._response_mixer.next(response.values, produced.values))
        # The sum of the energies is stationary, but each alone follows the new states to first order.
        change = self._fading.density(states, built.density.pattern)
        change.add(built.density, -1)
        return states, replace(
            built,
            response=response,
            response_energy=energy,
            exact_energy=built.exact_energy - self._trace(change, built.exact),
            semilocal_energy=built.semilocal_energy + self._trace(change, built.semilocal),
            converged=residual < _SETTLED,
        )

    def _free_energy(self, states: States) -> float:
        """tr(D H₀) - TS."""
        problem = self._problem
        heat = problem.run.filling.entropy_term(states.occupations, problem.mesh.weights)
        return self._trace(problem.density(states, problem.hamiltonian.pattern), problem.hamiltonian) + heat


def _heading(steps: list[Step]) -> str:
    """The number of the step after these, and the gap on the mesh that they reached."""
    if not steps:
        return "step 1"
    return f"step {len(steps) + 1}, gap {steps[-1].gap / (1000 * MEV):.3f} eV so far"


def remaining_change(steps: list[Step]) -> float:
    """How far the levels would still move, if the steps went on shrinking as the last one did.

    The first step is no guide to that rate. The result is from a third of the last change to all of it.
    """
    last = steps[-1].change
    ratio = last / steps[-2].change if len(steps) > 2 and steps[-2].change else 1.0
    ratio = min(max(ratio, 0.25), 0.5)
    return last * ratio / (1 - ratio)
