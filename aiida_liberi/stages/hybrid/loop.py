"""The loop that makes a hybrid Hamiltonian agree with its own density matrix D.

    H[D] = H₀ - V_U - v_run[ρ₀ + ρ_core] + v_base[ρ + ρ_core] + v_H[ρ - ρ₀] - a (K[D] + v_x[ρ])

ρ₀ is the density that built H₀, with the run's functional v_run and its Hubbard term V_U. a is the fraction, K is exact
exchange, and v_x is the base's exchange of the same range, which it replaces. What is added to H₀ has three parts:

    the conversion      (v_base - v_run)[ρ₀ + ρ_core] - V_U, which is fixed;
    the exchange term   -a (K[D] + v_x[ρ]), which is the dear one;
    the response        v_H[ρ - ρ₀] + v_base[ρ + ρ_core] - v_base[ρ₀ + ρ_core].

Each step builds the exchange term once, and then lets the response settle with it held fixed. The first D is that of
the states of H₀ on the hybrid's mesh. The one-shot result has the exchange term of those, and no response.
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
from aiida_liberi.stages.hybrid.checking.density import OwnDensity
from aiida_liberi.stages.hybrid.convergence import CONVERGED, SLOWEST_PLAIN, remaining_change
from aiida_liberi.stages.hybrid.exchange import Exchange
from aiida_liberi.stages.hybrid.fading import Fading
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.hybrid.open_levels import with_whole_occupations
from aiida_liberi.stages.hybrid.options import MEV, HybridPlan
from aiida_liberi.stages.hybrid.origin import Origin, origin_of, trace
from aiida_liberi.stages.hybrid.response import Response
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States

TERM_MEMORY = 4  # the steps from which the mixing of the exchange term learns
RESPONSE_MEMORY = 12

_NEAR = 0.2  # hartree: the levels this close to the band edges are those that count
_SETTLED = 3e-5  # hartree: the largest residual of the response's matrices
_SETTLING_STEPS = 40
_FIRST_SETTLING = 30  # while the exchange term is far off, the residual need only fall by this factor
_DAMPING = 0.6  # of the response; in a metal the charge sloshes, and takes less
_METAL_DAMPING = 0.25
COARSE_RESPONSE = 1.5  # the response's grid has so many times the step, which moves a gap by about 0.3 meV
# The response's energy is of second order: with no larger change in an element of D, it is about 1e-6 hartree an atom.
_SAME_DENSITY = 1e-3


def local_terms(problem: MeshProblem, step: float) -> LocalTerms:
    """The run's orbitals on a grid with this step, in the precision that they need."""
    is_cancelling = problem.is_nearly_dependent and not problem.trust.faded_below
    return LocalTerms(problem.run, problem.symmetry, step, problem.resources, double=is_cancelling)


class Loop:
    """Takes a `Snapshot` forward, one build of K at a time.

    `own` is the run's own density, if that is known, and `start` holds the states of H₀ on the mesh. `fingerprint`
    names the calculation in its checkpoints.
    """

    def __init__(
        self,
        problem: MeshProblem,
        fading: Fading,
        own: OwnDensity | None,
        plan: HybridPlan,
        overlaps: Overlaps | None,
        fingerprint: str,
    ) -> None:
        self._problem = problem
        self._fading = fading
        self._own = own
        self._plan = plan
        self._overlaps = overlaps
        self.fingerprint = fingerprint
        states = problem.states()
        self.start = with_whole_occupations(problem, states) if plan.self_consistent else states
        self._is_split = self.start is not states
        is_metal = edges_on_mesh(self.start.levels, problem.mesh.weights, problem.run.filling)[1] is None
        self._term_mixer = Mixer(1.0, 0 if self._is_split else TERM_MEMORY)
        self._response_mixer = Mixer(_METAL_DAMPING if is_metal else _DAMPING, RESPONSE_MEMORY)
        self._latest: tuple[list[Step], States] | None = None
        self._formed: tuple[States, Blocks] | None = None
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
        remaining = remaining_change(steps, SLOWEST_PLAIN) if self._is_split else remaining_change(steps)
        has_ended = not self._plan.self_consistent or remaining < CONVERGED
        return replace(snapshot, steps=steps, converged=snapshot.converged and has_ended)

    def states_of(self, snapshot: Snapshot) -> States:
        """The states of the Hamiltonian that a step ended with."""
        if self._latest is None or self._latest[0] is not snapshot.steps:
            self._latest = snapshot.steps, self._problem.states(snapshot.correction())
        return self._latest[1]

    @cached_property
    def origin(self) -> Origin:
        """The run's own density, and its conversion to the hybrid's base."""
        return origin_of(self._problem, self._fading, self._own, self._local, self._plan.base)

    @cached_property
    def _exchange(self) -> Exchange:
        self._say("fitting the products of orbitals")
        return Exchange(self._problem, self._fading.of(self.start), self._plan, self._overlaps)

    @cached_property
    def _local(self) -> LocalTerms:
        return local_terms(self._problem, self._plan.grid_step)

    @cached_property
    def _coarse(self) -> LocalTerms:
        """The response's grid, which follows only the change of the density. That is small unless a level splits."""
        if self._is_split:
            return self._local
        return local_terms(self._problem, COARSE_RESPONSE * self._plan.grid_step)

    @cached_property
    def _response(self) -> Response:
        start = self._coarse.density(self.origin.density)
        return Response(self._problem.run, self._coarse, start, self._plan.base)

    def _coarse_density(self, states: States) -> FloatArray:
        return self._coarse.density(self._fading.density(states, self._coarse.pattern))

    def _say(self, doing: str) -> None:
        self._problem.resources.say(f"{self._heading}: {doing}")

    def _trace(self, density: Blocks, matrices: Blocks) -> float:
        return trace(self._problem.run.spin, density, matrices)

    def _built(self, states: States, last: Snapshot | None, checkpoint: Path | None) -> Snapshot:
        """The exchange term of some states, with the response of `last`."""
        plan = self._plan
        last_term = None if last is None else last.term_on(self._local.pattern)
        density, exact, exact_error = self._exact_exchange(states, last, checkpoint)
        self._say("summing the semilocal exchange on the grid")
        semilocal_energy, semilocal = self._local.exchange(
            self._local.density(density), plan.omega, plan.base
        )
        near = semilocal.pattern
        exact_energy = -self._trace(density, exact) / 2
        response_energy = self._first_response_energy(density) if last is None else last.response_energy
        # How far the free energy of these states in the base functional lies above the run's.
        relaxation = self._free_energy(states) + response_energy - self.origin.energy
        built = Snapshot(
            fraction=plan.fraction,
            origin=self.origin,
            density=density,
            exact=exact,
            semilocal=semilocal,
            mixing=Blocks.zeros(near, len(semilocal)),
            response=Blocks.zeros(near, len(semilocal)) if last is None else last.response,
            steps=last.steps if last else [],
            exact_energy=exact_energy,
            semilocal_energy=semilocal_energy,
            response_energy=0.0,
            energy_correction=plan.fraction * (exact_energy - semilocal_energy) + relaxation,
            exact_error=exact_error,
            converged=True,
        )
        if last_term is None:
            return built
        # Only the blocks of overlapping atoms are mixed. The others are many, and follow those.
        term = built.term_on(near)
        mixing = Blocks(near, self._term_mixer.next(last_term.values, term.values) - term.values)
        return replace(built, mixing=mixing)

    def _first_response_energy(self, density: Blocks) -> float:
        """That of the states of H₀, whose density differs from ρ₀ if the run had a coarser mesh."""
        own = self.origin.density
        if np.abs(density.on(own.pattern).values - own.values).max() < _SAME_DENSITY:
            return 0.0
        return self._response.of(self._coarse.density(density))[0]

    def _wide_density(self, states: States) -> Blocks:
        """D on the links of exchange. A step ends with the one that the next begins with, so the last is kept."""
        if self._formed is None or self._formed[0] is not states:
            self._formed = states, self._fading.density(states, self._exchange.pattern)
        return self._formed[1]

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
        density = self._wide_density(states)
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
        density = self._wide_density(states)
        exact_change, semilocal_change = (
            self._trace(density, term) - self._trace(built.density, term)
            for term in (built.exact, built.semilocal)
        )
        return states, replace(
            built,
            response=response,
            response_energy=energy,
            exact_energy=built.exact_energy - exact_change,
            semilocal_energy=built.semilocal_energy + semilocal_change,
            converged=residual < _SETTLED,
        )

    def _free_energy(self, states: States) -> float:
        """tr(D (H₀ + conversion)) - TS."""
        problem = self._problem
        heat = problem.run.filling.entropy_term(states.occupations, problem.mesh.weights)
        terms = [problem.hamiltonian, *self.origin.conversion]
        density = problem.density(states, problem.hamiltonian.pattern.union(self._local.pattern))
        return sum(self._trace(density, term) for term in terms) + heat


def _heading(steps: list[Step]) -> str:
    """The number of the step after these, and the gap on the mesh that they reached."""
    if not steps:
        return "step 1"
    return f"step {len(steps) + 1}, gap {steps[-1].gap / (1000 * MEV):.3f} eV so far"
