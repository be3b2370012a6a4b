"""The errors that a k mesh leaves in exchange and in the moments, from the same mesh shifted by half a step."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.dft.bands.edge_search import EdgeState
from aiida_liberi.dft.bands.levels import EMPTY, batches
from aiida_liberi.dft.bands.mesh_error import Kernel, loewdin, norm_ceiling, telling_shifts
from aiida_liberi.dft.matrices.bloch_products import bloch_products
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.stages.hybrid.states import SHELL_ELEMENTS, MeshProblem, States, results_of


@dataclass(frozen=True, eq=False)
class ShiftedMeshes:
    """A crystal's states on a mesh, and then on each of its `telling_shifts`.

    `multiples` is a column with the change that each shift makes, as a multiple of the error.
    """

    solved: list[tuple[MeshProblem, States]]
    multiples: FloatArray

    @classmethod
    def of(cls, problem: MeshProblem, states: States, correction: Blocks | None) -> "ShiftedMeshes":
        """Solve the shifted meshes. `states` are those of `problem.states(correction)`."""
        kmesh = problem.mesh.kmesh
        changes = telling_shifts(problem.run.system, kmesh)
        shifted = [problem.on_mesh(kmesh, shift) for shift in changes]
        solved = [(problem, states), *((own, own.states(correction)) for own in shifted)]
        return cls(solved, np.array(list(changes.values()))[:, None])

    def exchange_errors(self, probes: list[EdgeState], omega: float) -> FloatArray:
        """The error of the model's ⟨K⟩ in some states, as [shift, probe]."""
        problem = self.solved[0][0]
        kernels = Kernel.pair_for(problem.run.system, problem.mesh.kmesh, omega)
        exchange = _model_exchange(self.solved, probes, kernels)
        ours, wider = exchange[0]
        converged = wider - (wider - exchange[1:, 1]) / self.multiples
        return np.asarray(ours - converged)

    def moment_errors(self) -> FloatArray:
        """The error of each atom's up minus down electrons, as [shift, atom]."""
        moments = np.array([_mulliken_moments(problem, states) for problem, states in self.solved])
        return np.asarray((moments[0] - moments[1:]) / self.multiples)


def _mulliken_moments(problem: MeshProblem, states: States) -> FloatArray:
    pattern = problem.overlap.pattern
    density = problem.density(states, pattern).values
    of_links = np.add.reduceat((density[0] - density[-1]) * problem.overlap.values[0], pattern.starts[:-1])
    return np.asarray(np.bincount(pattern.first, of_links), float)


def _model_exchange(
    solved: list[tuple[MeshProblem, States]], probes: list[EdgeState], kernels: tuple[Kernel, Kernel]
) -> FloatArray:
    """The model's ⟨K⟩ as [mesh, kernel, edge], with the density matrices of some meshes of one run."""
    system, overlap = solved[0][0].run.system, solved[0][0].overlap
    ceiling = norm_ceiling(overlap)
    filled = [(problem, _in_loewdins_orbitals(problem, states, ceiling)) for problem, states in solved]
    edges = [
        replace(edge, coefficients=loewdin(overlap.at(edge.k)[0], edge.coefficients[:, None], ceiling))
        for edge in probes
    ]
    reach = max(kernel.reach for kernel in kernels)
    pattern = Pattern.within(system, reach / 2)
    distances = np.linalg.norm(pattern.bonds(system), axis=1)
    # The links are taken in spherical shells of equal volume, which the group keeps.
    shells = np.floor((distances / reach) ** 3 * pattern.elements / max(SHELL_ELEMENTS, system.size**2))
    total = np.zeros((len(solved), len(kernels), len(edges)))
    for shell in np.unique(shells):
        links = pattern[shells == shell]
        factors = np.array([kernel.at(distances[shells == shell]) for kernel in kernels])
        for own, (problem, states) in zip(total, filled, strict=True):
            own += _exchange_of(edges, problem.density(states, links), factors)
    return total


def _exchange_of(edges: list[EdgeState], density: Blocks, factors: FloatArray) -> FloatArray:
    """The model's ⟨K⟩ as [kernel, edge], given each kernel's values on the links."""
    found = []
    for edge in edges:
        products = bloch_products(density[edge.spin : edge.spin + 1], edge.k, factors, edge.coefficients)
        found.append((edge.coefficients.conj() * products).sum(axis=(1, 2)).real)
    return np.column_stack(found)


def _in_loewdins_orbitals(problem: MeshProblem, states: States, ceiling: float) -> States:
    """The states that hold electrons, in Löwdin's orbitals."""
    used = int((states.occupations > EMPTY).sum(axis=-1).max())
    numbers = batches(problem.mesh.points, problem.run.system.size)
    shared = problem.overlap, problem.mesh.points, states.coefficients[..., :used], ceiling, numbers
    parts = results_of(_loewdin_batch, shared, len(numbers), problem.resources)
    return States(states.levels[..., :used], states.occupations[..., :used], np.concatenate(parts, axis=1))


def _loewdin_batch(
    shared: tuple[Blocks, FloatArray, np.ndarray, float, list[IntArray]], task: int
) -> np.ndarray:
    overlap, points, coefficients, ceiling, numbers = shared
    return loewdin(overlap.at(points[numbers[task]])[0], coefficients[:, numbers[task]], ceiling)
