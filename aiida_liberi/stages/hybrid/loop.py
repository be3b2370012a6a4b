"""The loop that makes a hybrid Hamiltonian agree with its own density matrix D.

    H[D] = H₀ - a (K[D] + v_x[ρ]) + v_H[ρ - ρ₀] + v_xc[ρ + ρ_core] - v_xc[ρ₀ + ρ_core]

a is the fraction, K is screened exact exchange, and v_x is the short-range PBE exchange that it replaces. The
*exchange term*, in brackets, is the dear one. Each step builds it once, and then lets the other three, the
*response*, settle with it held fixed. The one-shot result is H[D₀], which has no response.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.electrons.bloch import CellMatrices
from aiida_liberi.engine.electrons.edges import edges_on_mesh
from aiida_liberi.engine.electrons.mixing import Mixer
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.formats.runs.result import Step
from aiida_liberi.stages.hybrid.local import LocalTerms, Response
from aiida_liberi.stages.hybrid.options import Plan
from aiida_liberi.stages.hybrid.progress import Progress
from aiida_liberi.stages.hybrid.states import MeshProblem, States
from aiida_liberi.stages.integrate.jk import matrices
from aiida_liberi.stages.parallel.resources import Resources

CONVERGED = 4e-5  # hartree: the loop ends when no level near the Fermi level moves by more, about 1 meV
_NEAR = 0.2  # hartree: the levels this close to the band edges are those that count
_SETTLED, _SETTLING_STEPS = 1e-5, 40  # the largest residual of the response's matrices, and the tries for it


class Loop:
    """Takes a `Progress` forward, one build of K at a time. `start` holds the states of the run itself."""

    def __init__(self, problem: MeshProblem, plan: Plan, overlaps: Overlaps, resources: Resources) -> None:
        self._problem, self._plan, self._overlaps, self._resources = problem, plan, overlaps, resources
        self.local, self.start = (
            LocalTerms(problem.run, problem.mesh, plan.grid_step, resources),
            problem.states(),
        )
        self._start_density = self.local.density(self.start.density)
        self._response = Response(problem.run, self.local, self._start_density)
        is_metal = edges_on_mesh(self.start.levels, problem.mesh.weights, problem.run.filling)[1] is None
        self._exchange_mixer, self._response_mixer = Mixer(1.0, 4), Mixer(0.25 if is_metal else 0.6, 12)

    def step(self, last: Progress | None, checkpoint: Path | None) -> Progress:
        """Build the exchange term for the states that `last` ended with, and find the states that it gives."""
        problem, plan = self._problem, self._plan
        states = self.start if last is None else self.states_of(last)
        # K is linear, so a later build needs only the change of D, which lets most blocks be left out.
        exact, error = self._exact_exchange(states.density - (last.density if last else 0), checkpoint)
        exact = exact + last.exact if last else exact
        density = self._start_density if last is None else self.local.density(states.density)
        semilocal_energy, semilocal = self.local.exchange(density, plan.omega)
        term = CellMatrices.summed(problem.mesh.unfolded(exact), semilocal).scaled(-plan.fraction)
        exact_energy = (
            -problem.trace(states.density, problem.mesh.on_points(problem.mesh.unfolded(exact))) / 2
        )
        if last is None:
            relaxation, response = 0.0, semilocal.scaled(0)
        else:
            relaxation, response = self._relaxation_energy(states, last), last.response
            term = replace(term, values=self._exchange_mixer.next(last.term.values, term.values))
        if plan.self_consistent:
            new, response, response_energy, settled = self._settled(term, response)
        else:
            new, response_energy, settled = problem.states(term), 0.0, True
        edges = edges_on_mesh(new.levels, problem.mesh.weights, problem.run.filling)[0]
        near = (new.levels > edges.valence - _NEAR) & (new.levels < edges.conduction + _NEAR)
        change = float(np.abs(new.levels[near] - states.levels[near]).max())
        return Progress(
            density=states.density,
            exact=exact,
            term=term,
            response=response,
            steps=[*(last.steps if last else []), Step(edges.gap, change, edges.moment)],
            exact_energy=exact_energy,
            semilocal_energy=semilocal_energy,
            response_energy=response_energy,
            energy_correction=relaxation + plan.fraction * (exact_energy - semilocal_energy),
            exact_error=float(np.hypot(error, last.exact_error if last else 0)),
            converged=not plan.self_consistent or (settled and change < CONVERGED),
        )

    def states_of(self, progress: Progress) -> States:
        """The states of the Hamiltonian that a step ended with."""
        return self._problem.states(progress.term, progress.response)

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

    def _relaxation_energy(self, states: States, last: Progress) -> float:
        """How far the PBE free energy of the states that `last` ended with lies above that of the run."""
        problem, start = self._problem, self.start
        heat = [
            problem.run.filling.entropy_term(each.occupations, problem.mesh.weights)
            for each in (states, start)
        ]
        first_order = problem.trace(states.density - start.density, problem.hamiltonian)
        return first_order + last.response_energy + heat[0] - heat[1]
