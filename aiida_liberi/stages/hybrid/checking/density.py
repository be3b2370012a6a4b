"""The density that built a run's Hamiltonian."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.levels import Eigenproblem, adjoint, batches
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.hybrid.states import first_band_count, results_of
from aiida_liberi.stages.parallel.resources import Resources

_SPILLED = 1e-8  # the occupation of the highest band that shows that too few were taken
_SOLVING_MATRICES = 5  # S and its factor, H, its states and a density matrix


@dataclass(frozen=True, eq=False)
class OwnDensity:
    """Density matrices on the links of a run's H₀, with occupations from 0 to 1, and their -TS if that is known."""

    matrices: Blocks
    entropy_term: float | None


def own_density(run: Run, resources: Resources) -> OwnDensity | None:
    """The stored density matrices, or else those of the run's own k points. None if neither is known."""
    known = run.ingredients
    if known.density is not None:
        return OwnDensity(known.density, known.entropy_term)
    if known.sampling is None:
        return None
    return SampledStates(run, known.sampling, resources).density(run.filling)


class SampledStates:
    """The lowest states of a run's H₀ at some k points. `levels` is (spins, points, bands)."""

    def __init__(self, run: Run, sampling: Sampling, resources: Resources) -> None:
        self._run = run
        self._sampling = sampling
        self._resources = resources
        self._batches = batches(sampling.points, run.system.size)
        self._solve(first_band_count(run))

    def density(self, filling: Filling) -> OwnDensity:
        """The density matrices of the ground state with this filling."""
        run = self._run
        sampling = self._sampling
        occupations, entropy_term = sampling.filled(self.levels, filling)
        while self.levels.shape[-1] < run.system.size and np.abs(occupations[..., -1]).max() > _SPILLED:
            self._solve(min(2 * self.levels.shape[-1], run.system.size))
            occupations, entropy_term = sampling.filled(self.levels, filling)
        weighted = occupations * sampling.weights[:, None]
        total = Blocks.zeros(run.overlap_blocks.pattern, run.spins)
        for batch, columns in zip(self._batches, self._coefficients, strict=True):
            total.add_from_k(sampling.points[batch], _summed(columns, weighted[:, batch]))
        if sampling.symmetrised:
            total = Symmetry.of(run.system, run.hamiltonian_blocks).averaged(total)
        return OwnDensity(total, entropy_term)

    @property
    def columns_at_first_point(self) -> np.ndarray:
        """The states at the first k point, as (spins, n, bands)."""
        return self._coefficients[0][:, 0]

    def _solve(self, bands: int) -> None:
        run = self._run
        n = run.system.size
        points = self._sampling.points
        size = (16 if points.any() else 8) * n * (run.spins * bands * len(points) + _SOLVING_MATRICES * n)
        require_memory(size, "the run's own density", "use a machine with more memory")
        shared = Eigenproblem(run.hamiltonian_blocks, run.overlap_blocks), points, self._batches, bands
        found = results_of(_lowest_states, shared, len(self._batches), self._resources)
        self.levels = np.empty((run.spins, len(points), bands))
        for batch, (levels, _) in zip(self._batches, found, strict=True):
            self.levels[:, batch] = levels
        self._coefficients = [columns for _, columns in found]


def _summed(columns: np.ndarray, occupations: FloatArray) -> np.ndarray:
    """Σ f c c†. Some smearings make occupations negative, which `levels.density_matrices` does not take."""
    real_or_complex = columns if columns.imag.any() else columns.real.copy()
    return np.asarray(real_or_complex * occupations[..., None, :] @ adjoint(real_or_complex))


def _lowest_states(
    shared: tuple[Eigenproblem, FloatArray, list[IntArray], int], task: int
) -> tuple[FloatArray, np.ndarray]:
    problem, points, numbers, bands = shared
    return problem.states(points[numbers[task]], bands)
