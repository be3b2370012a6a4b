"""The terms of the hybrid Hamiltonian that are local potentials, summed on a grid with a task for each patch."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from aiida_liberi.dft.grid.orbitals import GridOrbitals, GridShells, overlapping_links
from aiida_liberi.dft.grid.symmetry import with_symmetric_atoms
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.grid.wedge import BOX, MOST_BOXES, Wedge
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms import xc
from aiida_liberi.dft.terms.hartree import HartreeSolver
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks

# From a density and the volumes of its points to the energy and the potential, as in `terms.xc`.
Functional = Callable[[FloatArray, FloatArray], tuple[float, FloatArray]]

# Bytes of memory, as measured.
_FIELD = 32  # a function and its gradient at one point
_SORTING = 60  # for a point of the wedge, while the boxes are made
_CLASSES = 32  # for a point of the whole grid, while the wedge is chosen
_HARTREE = 64  # for a point of the whole grid: the kernel and the transforms
_LIBXC = 400  # for a point of a patch and a channel
_RESPONSE_FIELDS = 7  # ρ₀ and its potential, the core, two densities, and the two fields that the tasks read
_CONVERSION_FIELDS = 2  # beside the density: the core, and their sum
_MATRICES = 4  # D, and a matrix with its transpose and its mean
# Points on mirrors and axes, and operations that do not fit the grid, leave a wedge larger than its share.
_WEDGE_EXCESS = 2


class LocalTerms:
    """A run's orbitals on a grid. Matrices are in the standard order, on the links of `pattern`.

    A density is (ρ, ∇ρ) and a potential is (∂e/∂ρ, ∂e/∂∇ρ), both as (channels, 4, points of the `wedge`). They must
    have the `symmetry`. `double` asks for double precision in the products, which nearly dependent orbitals need.
    """

    def __init__(self, run: Run, symmetry: Symmetry, step: float, resources: Resources, double: bool) -> None:
        operations = with_symmetric_atoms(symmetry.operations)
        self.system = operations.system
        self.pattern = overlapping_links(self.system, symmetry)
        self.wedge, self._places = Wedge.of(operations, step)
        self._orbitals = GridOrbitals(
            self.system, self.pattern, self.wedge, np.float64 if double else np.float32
        )
        self._spin = run.spin
        self._ghosts = run.system.ghosts
        self._symmetry = symmetry
        self._resources = replace(resources, progress=None)
        self._tasks = range(len(self.wedge.patches))

    def density(self, matrices: Blocks) -> FloatArray:
        """The electrons' density, from a density matrix for each channel."""
        density = np.empty((len(matrices), 4, len(self.wedge.numbers)))

        def keep(patch: int, values: FloatArray) -> None:
            np.multiply(values, self._spin.electrons_per_level, out=density[..., self.wedge.patches[patch]])

        shared = (self._orbitals, matrices.on(self.pattern).values)
        run_tasks(_density_in_patch, shared, self._tasks, keep, self._resources)
        return density

    def matrix(self, potential: FloatArray) -> Blocks:
        """The matrices of a potential."""
        return self._integrated(_Integrand(self._orbitals, potential), len(potential))[1]

    def semilocal(
        self, functional: Functional, density: FloatArray, added: FloatArray | None = None
    ) -> tuple[float, Blocks]:
        """A functional's energy, and the matrices of its potential plus an `added` one."""
        return self._integrated(_Integrand(self._orbitals, added, functional, density), len(density))

    def exchange(self, density: FloatArray, omega: float, base: str = "pbe") -> tuple[float, Blocks]:
        """The short-range exchange energy of a density in the `base` functional, and its potential's matrices."""
        return self.semilocal(partial(xc.short_range_exchange, self._spin, omega=omega, base=base), density)

    def potential(self, functional: Functional, density: FloatArray) -> tuple[float, FloatArray]:
        """A functional's energy and its potential."""
        energies = np.zeros(len(self._tasks))
        potential = np.empty_like(density)

        def keep(patch: int, share: tuple[float, FloatArray]) -> None:
            energies[patch], potential[..., self.wedge.patches[patch]] = share

        integrand = _Integrand(self._orbitals, None, functional, density)
        run_tasks(_Integrand.potential, integrand, self._tasks, keep, self._resources)
        return float(energies.sum()), potential

    def hartree(self, charge: FloatArray) -> FloatArray:
        """The electrostatic potential of a neutral ρ. Both are given at the points of the wedge."""
        return self._hartree_solver(charge[self._places]).ravel()[self.wedge.numbers]

    def atomic_field(self, shells: Mapping[str, Shell]) -> FloatArray:
        """The sum of a radial function of each species over all atoms but ghosts, and its gradient: (4, points)."""
        field = np.zeros((4, len(self.wedge.numbers)))
        if shells:
            # Each is sampled as an s orbital, whose Y₀₀ is then taken out.
            bases = {label: [shell] for label, shell in shells.items()}
            sampled = GridShells(self.system, bases, self.wedge, np.float32, skipped=self._ghosts)
            for patch, points in enumerate(self.wedge.patches):
                field[:, points] = np.hstack([values.sum(axis=1) for values in sampled.values(patch)])
        return math.sqrt(4 * math.pi) * field

    @cached_property
    def _hartree_solver(self) -> HartreeSolver:
        return HartreeSolver(self.wedge.grid)

    def _integrated(self, integrand: "_Integrand", channels: int) -> tuple[float, Blocks]:
        """The sums over all patches. The mean over the group makes up for the points outside the wedge."""
        energies = np.zeros(len(self._tasks))
        half = Blocks.zeros(self.pattern, channels)
        # The patches are added in their order, so that the last digits do not depend on the workers. An unfolded
        # Hamiltonian is made of these sums, and its bytes are what AiiDA's cache knows it by.
        waiting: dict[int, Blocks] = {}
        due = 0

        def add(patch: int, share: tuple[float, Blocks]) -> None:
            nonlocal due
            energies[patch], waiting[patch] = share
            while due in waiting:
                half.add(waiting.pop(due))
                due += 1

        run_tasks(_Integrand.half_matrix, integrand, self._tasks, add, self._resources)
        half.add(half.transposed())
        return float(energies.sum()), self._symmetry.averaged(half)


@dataclass(frozen=True, eq=False)
class _Integrand:
    """What the tasks of a matrix share: a potential that is `given`, a `functional` of a `density`, or both."""

    orbitals: GridOrbitals
    given: FloatArray | None
    functional: Functional | None = None
    density: FloatArray | None = None

    def potential(self, patch: int) -> tuple[float, FloatArray]:
        """The functional's energy in a patch, and the whole potential there."""
        wedge = self.orbitals.wedge
        points = wedge.patches[patch]
        given = np.zeros(1) if self.given is None else self.given[..., points]
        if self.functional is None or self.density is None:
            return 0.0, given
        energy, potential = self.functional(self.density[..., points], wedge.volumes[points])
        return energy, potential + given

    def half_matrix(self, patch: int) -> tuple[float, Blocks]:
        """The functional's energy in a patch, and the `GridOrbitals.half_matrix` of the whole potential."""
        energy, potential = self.potential(patch)
        return energy, self.orbitals.half_matrix(patch, potential)


def _density_in_patch(shared: tuple[GridOrbitals, FloatArray], patch: int) -> FloatArray:
    orbitals, matrices = shared
    return orbitals.density(patch, matrices)


def grid_bytes(run: Run, step: float, operations: int, threads: int, self_consistent: bool) -> float:
    """About the most memory that one `LocalTerms` and its fields take, with a `Response` if `self_consistent`."""
    channels = run.spin.channels
    grid = UniformGrid.covering(run.system, step)
    share = _wedge_share(grid, operations)
    if self_consistent:
        for_points = grid.size * (_HARTREE + share * _RESPONSE_FIELDS * _FIELD * channels)
    else:
        for_points = grid.size * (_CLASSES + share * max(_SORTING, _FIELD * channels))
    pattern = overlapping_links(run.system, Symmetry.none(run.system))
    # An atom's links reach twice as far as a box's orbitals, so to 8 times as many functions. Boxes add a rim.
    in_box = np.bincount(pattern.first, pattern.sizes[pattern.second]).max() / 4
    for_thread = 8 * in_box * (in_box + 5 * BOX) + _LIBXC * channels * BOX * MOST_BOXES
    return float(for_points + 8 * _MATRICES * channels * pattern.elements + threads * for_thread)


def conversion_bytes(run: Run, step: float, operations: int) -> float:
    """What the change of the run's functional takes beyond the `grid_bytes`."""
    grid = UniformGrid.covering(run.system, step)
    return grid.size * _wedge_share(grid, operations) * _CONVERSION_FIELDS * _FIELD * run.spin.channels


def _wedge_share(grid: UniformGrid, operations: int) -> float:
    """The share of a grid's points in its wedge. The axes of a molecule or a chain need not be those of the grid."""
    return min(_WEDGE_EXCESS / operations, 1) if grid.periodic > 1 else 1
