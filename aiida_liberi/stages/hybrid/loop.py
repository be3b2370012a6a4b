"""The loop that makes a hybrid Hamiltonian agree with its own density matrix D.

    H[D] = H₀ - a (K[D] + v_x[ρ]) + v_H[ρ - ρ₀] + v_xc[ρ + ρ_core] - v_xc[ρ₀ + ρ_core]

a is the fraction, K is exact exchange, and v_x is the PBE exchange of the same range, which it replaces. The
*exchange term*, in brackets, is the dear one. Each step builds it once, and then lets the other three, the
*response*, settle with it held fixed. The one-shot result is H[D₀], which has no response.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.edges import edges_on_mesh
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.mixing import Mixer
from aiida_liberi.dft.result import Step
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.stages.hybrid.local import LocalTerms, Response
from aiida_liberi.stages.hybrid.options import HybridPlan
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem, States
from aiida_liberi.stages.integrate.jk import matrices
from aiida_liberi.stages.parallel.resources import Resources

_CONVERGED = 4e-5  # hartree, about 1 meV: the `remaining_change` at which the loop ends
_NEAR = 0.2  # hartree: the levels this close to the band edges are those that count
_SETTLED, _SETTLING_STEPS = 3e-5, 40  # the largest residual of the response's matrices, and the tries for it


class Loop:
    """Takes a `Snapshot` forward, one build of K at a time. `start` holds the states of the run itself."""

    def __init__(
        self, problem: MeshProblem, plan: HybridPlan, overlaps: Overlaps, resources: Resources
    ) -> None:
        self._problem, self._plan, self._overlaps, self._resources = problem, plan, overlaps, resources
        self.local, self.start = (
            LocalTerms(problem, plan.grid_step, resources),
            problem.states(),
        )
        self._start_density = self.local.density(self.start.density)
        self._response = Response(problem.run, self.local, self._start_density)
        is_metal = edges_on_mesh(self.start.levels, problem.mesh.weights, problem.run.filling)[1] is None
        self._exchange_mixer, self._response_mixer = Mixer(1.0, 4), Mixer(0.25 if is_metal else 0.6, 12)

    def step(self, last: Snapshot | None, checkpoint: Path | None) -> Snapshot:
        """Build the exchange term for the states that `last` ended with, and find the states that it gives."""
        problem, plan, mesh = self._problem, self._plan, self._problem.mesh
        states = self.start if last is None else self.states_of(last)
        # K is linear, so a later build needs only the change of D, which lets most blocks be left out.
        folded, error = self._exact_exchange(states.density - (last.density if last else 0), checkpoint)
        folded = folded + last.exact if last else folded
        density = self._start_density if last is None else self.local.density(states.density)
        exact, (semilocal_energy, semilocal) = mesh.unfolded(folded), self.local.exchange(density, plan.omega)
        exact_energy = -problem.trace(states.density, mesh.on_points(exact)) / 2
        correction = plan.fraction * (exact_energy - semilocal_energy)
        term, response = CellMatrices.summed(exact, semilocal).scaled(-plan.fraction), semilocal.scaled(0)
        if last is not None:
            correction, response = correction + self._relaxation_energy(states, last), last.response
            term = replace(term, values=self._exchange_mixer.next(last.term.values, term.values))
        if plan.self_consistent:
            new, response, response_energy, settled = self._settled(term, response)
            # The sum of the energies is stationary, but each alone follows the new states to first order.
            exact_energy -= problem.trace(new.density - states.density, mesh.on_points(exact))
            semilocal_energy += problem.trace(new.density - states.density, mesh.on_points(semilocal))
        else:
            new, response_energy, settled = problem.states(term), 0.0, True
        steps = [*(last.steps if last else []), self._compared(new, states)]
        return Snapshot(
            density=states.density,
            exact=folded,
            term=term,
            response=response,
            steps=steps,
            exact_energy=exact_energy,
            semilocal_energy=semilocal_energy,
            response_energy=response_energy,
            energy_correction=correction,
            exact_error=float(np.hypot(error, last.exact_error if last else 0)),
            converged=not plan.self_consistent or (settled and remaining_change(steps) < _CONVERGED),
        )

    def states_of(self, snapshot: Snapshot) -> States:
        """The states of the Hamiltonian that a step ended with."""
        return self._problem.states(snapshot.term, snapshot.response)

    def _compared(self, new: States, old: States) -> Step:
        """The record of a step from the `old` states to the `new` ones."""
        edges = edges_on_mesh(new.levels, self._problem.mesh.weights, self._problem.run.filling)[0]
        near = (new.levels > edges.valence - _NEAR) & (new.levels < edges.conduction + _NEAR)
        return Step(edges.gap, float(np.abs(new.levels[near] - old.levels[near]).max()), edges.moment)

    def _exact_exchange(self, density: np.ndarray, checkpoint: Path | None) -> tuple[FloatArray, float]:
        """K of each spin's density matrix, folded, and an estimate of the largest error of an element."""
        mesh = self._problem.mesh
        whole, settings = mesh.whole_mesh(density), self._plan.settings()
        given = (
            Density.of(mesh.system, whole, mesh.kmesh)
            if mesh.system.periodic
            else Density.of(mesh.system, whole[:, 0])
        )
        result = matrices(self._overlaps, given, settings, self._resources, checkpoint, coulomb=False)
        return mesh.folded(result.arrays["K"].reshape(whole.shape)), result.report.error_estimate

    def _settled(
        self, term: CellMatrices, response: CellMatrices
    ) -> tuple[States, CellMatrices, float, bool]:
        """Iterate the response at a fixed exchange term.

        Gives the last states, the response that they were solved with, its energy, and whether it settled.
        """
        self._response_mixer.shift()
        wanted = None
        for left in reversed(range(_SETTLING_STEPS)):
            states = self._problem.states(term, response)
            energy, produced = self._response.of(self.local.density(states.density))
            residual = float(np.abs(produced.values - response.values).max())
            # While the exchange term is still far off, there is no use in settling to the last digit.
            wanted = wanted or max(_SETTLED, residual / 30)
            if residual < wanted or not left:
                break
            response = replace(response, values=self._response_mixer.next(response.values, produced.values))
        return states, response, energy, residual < _SETTLED

    def _relaxation_energy(self, states: States, last: Snapshot) -> float:
        """How far the PBE free energy of the states that `last` ended with lies above that of the run."""
        problem, start = self._problem, self.start
        heat = [
            problem.run.filling.entropy_term(each.occupations, problem.mesh.weights)
            for each in (states, start)
        ]
        first_order = problem.trace(states.density - start.density, problem.hamiltonian)
        return first_order + last.response_energy + heat[0] - heat[1]


def remaining_change(steps: list[Step]) -> float:
    """How far the levels would still move, if the steps went on shrinking as the last one did.

    The first step is no guide to that rate. The result is from a third of the last change to all of it.
    """
    last = steps[-1].change
    ratio = last / steps[-2].change if len(steps) > 2 and steps[-2].change else 1.0
    ratio = min(max(ratio, 0.25), 0.5)
    return last * ratio / (1 - ratio)
