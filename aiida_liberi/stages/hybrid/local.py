"""The terms of the hybrid Hamiltonian that are local potentials, summed on a grid."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from aiida_liberi.dft.grid import functionals
from aiida_liberi.dft.grid.hartree import HartreeSolver
from aiida_liberi.dft.grid.orbitals import GridOrbitals
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks

_CANCELLING = (
    1e-5  # with an eigenvalue of S below this, sums over orbitals cancel too far for single precision
)
BYTES_PER_POINT = 400  # of memory, for each spin: the densities, the potentials, and libxc's copies


class LocalTerms:
    """A run's orbitals on a grid. Matrices are in the standard order.

    A density is (ρ, ∇ρ) and a potential is (∂e/∂ρ, ∂e/∂∇ρ), both as (spins, 4, *grid). With one spin, a
    density holds both.
    """

    def __init__(self, problem: MeshProblem, step: float, resources: Resources) -> None:
        run = problem.run
        self._run, self._mesh, self.grid = run, problem.mesh, UniformGrid.covering(run.system, step)
        shells = {label: basis.shells for label, basis in run.system.bases.items()}
        dtype = np.float64 if problem.span.norms.min() < _CANCELLING else np.float32
        self._orbitals = GridOrbitals(run.system, shells, self.grid, dtype)
        # The grid stays in this process: sending it to a cluster would take longer than summing it.
        self._resources = replace(resources, client=None, progress=None)

    @property
    def cells(self) -> IntArray:
        """The lattice cells of every `matrix`."""
        return self._orbitals.cells

    def density(self, matrices: np.ndarray) -> FloatArray:
        """The density of one density matrix for each spin, given at the points of the mesh."""
        mesh, orbitals = self._mesh, self._orbitals
        blocks = mesh.folded(mesh.whole_mesh(matrices))[:, mesh.number_of(self.cells)] * 2 / len(matrices)
        density = np.zeros((len(matrices), 4, *self.grid.shape))

        def keep(number: int, values: np.ndarray) -> None:
            own = density[:, :, *orbitals.boxes[number]]
            own[...] = values.reshape(own.shape)

        blocks = np.ascontiguousarray(blocks, orbitals.dtype)
        run_tasks(
            lambda d, n: orbitals.density(n, d), blocks, range(len(orbitals.boxes)), keep, self._resources
        )
        return density

    def matrix(self, potential: FloatArray) -> CellMatrices:
        """The matrices of a potential, as (spins, cells, n, n)."""
        orbitals, size = self._orbitals, self._run.system.size
        half = np.zeros((len(potential), len(self.cells) * size**2))

        def work(whole: FloatArray, number: int) -> tuple[IntArray, np.ndarray]:
            return orbitals.half_matrix(
                number, whole[:, :, *orbitals.boxes[number]].reshape(len(whole), 4, -1)
            )

        def add(_: int, share: tuple[IntArray, np.ndarray]) -> None:
            for total, values in zip(half, share[1], strict=True):
                np.add.at(total, share[0].ravel(), values.ravel().astype(float))

        run_tasks(work, potential, range(len(orbitals.boxes)), add, self._resources)
        halves = CellMatrices(self.cells, half.reshape(len(half), -1, size, size))
        return CellMatrices.summed(halves, halves.transposed())

    def exchange(self, density: FloatArray, omega: float) -> tuple[float, CellMatrices]:
        """The short-range PBE exchange energy of a density, and the matrices of its potential."""
        energy, potential = functionals.short_range_exchange(density, self.grid.weight, omega)
        return energy, self.matrix(potential)


class Response:
    """How the run's own Hartree and PBE terms change when the density moves away from the run's ρ₀."""

    def __init__(self, run: Run, local: LocalTerms, start: FloatArray) -> None:
        self._local, self._start, self._weight = local, start, local.grid.weight
        self._core, self._hartree = _core_density(run, local.grid) / len(start), HartreeSolver(local.grid)

    @cached_property
    def _pbe_at_start(self) -> tuple[float, FloatArray]:
        return functionals.pbe(self._start + self._core, self._weight)

    def of(self, density: FloatArray) -> tuple[float, CellMatrices]:
        """The energy of the change beyond its first order, and v_H[ρ - ρ₀] + v_xc[ρ + core] - v_xc[ρ₀ + core]."""
        change, (first_energy, first_potential) = density - self._start, self._pbe_at_start
        energy, potential = functionals.pbe(density + self._core, self._weight)
        charge = change[:, 0].sum(axis=0)
        hartree = self._hartree(charge)
        potential -= first_potential
        potential[:, 0] += hartree
        energy += (
            self._weight * (np.vdot(charge, hartree) / 2 - np.vdot(first_potential, change)) - first_energy
        )
        return float(energy), self._local.matrix(potential)


def _core_density(run: Run, grid: UniformGrid) -> FloatArray:
    """The core corrections of all atoms but ghosts, as (4, *grid). Each is sampled as an s orbital without Y₀₀."""
    shells = {label: [core] for label, core in run.core_densities.items() if core is not None}
    cores, density = (
        GridOrbitals(run.system, shells, grid, skipped=run.system.ghosts),
        np.zeros((4, *grid.shape)),
    )
    for number, box in enumerate(cores.boxes):
        own = density[:, *box]
        own[...] = math.sqrt(4 * math.pi) * cores.values(number).sum(axis=0).reshape(own.shape)
    return density
