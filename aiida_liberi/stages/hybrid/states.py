"""The electrons of a run on a k mesh, under its own Hamiltonian or a corrected one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_liberi.dft.bands.levels import Span, density_matrices
from aiida_liberi.dft.bands.supercell import Supercell
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.machine.capacity import require_memory

_COPIES = 12  # of a real array over the whole mesh that exist at once, for each spin and once more


@dataclass(frozen=True, eq=False)
class States:
    """Levels and their occupations, (spins, points, n), and their coefficients as columns."""

    levels: FloatArray
    occupations: FloatArray
    coefficients: np.ndarray

    @cached_property
    def density(self) -> np.ndarray:
        """Each spin's own density matrix, as (spins, points, n, n). With one spin it holds half the electrons."""
        return density_matrices(self.coefficients, self.occupations)


class MeshProblem:
    """H₀ and S of a run at the points of a mesh. All matrices here are in the standard order."""

    def __init__(self, run: Run, kmesh: tuple[int, int, int]) -> None:
        require_memory(mesh_bytes(run, kmesh), f"the k mesh {list(kmesh)}", "use a coarser one")
        self.run, self.mesh = run, Supercell(run.system, kmesh)
        self.hamiltonian = run.order.undo(self.mesh.on_points(run.hamiltonian_cells))
        self.span = Span(run.order.undo(self.mesh.on_points(run.overlap_cells)))

    def states(self, *corrections: CellMatrices) -> States:
        """The states of H₀ plus some corrections, filled with the run's electrons."""
        hamiltonian = self.hamiltonian
        if corrections:
            hamiltonian = hamiltonian + self.span.bounded(
                self.mesh.on_points(CellMatrices.summed(*corrections))
            )
        levels, coefficients = self.span.states(hamiltonian)
        return States(levels, self.run.filling.of(levels, self.mesh.weights)[0], coefficients)

    def trace(self, density: np.ndarray, matrices: np.ndarray) -> float:
        """Σ_spin tr(D M) for one cell, from each spin's own D and M at the points of the mesh."""
        traces = np.einsum("skij,skji,k->", density, matrices, self.mesh.weights)
        return float(traces.real) * 2 / len(density)


def mesh_bytes(run: Run, kmesh: tuple[int, int, int]) -> float:
    """About how much memory the matrices of a hybrid calculation take on a mesh."""
    return 8.0 * _COPIES * (run.spins + 1) * float(np.prod(kmesh, dtype=float)) * run.system.size**2
