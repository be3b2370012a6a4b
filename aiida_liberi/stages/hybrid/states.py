"""The electrons of a run on a k mesh, under its own Hamiltonian or a corrected one. Each k point is a task."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from aiida_liberi.dft.bands.edge_search import HUGE
from aiida_liberi.dft.bands.irreducible import IrreducibleMesh
from aiida_liberi.dft.bands.levels import (
    RELEASED_TRUST,
    Eigenproblem,
    Trust,
    batches,
    density_matrices,
    smallest_norm,
)
from aiida_liberi.dft.bands.meshes import CENTRED, Mesh
from aiida_liberi.dft.bands.refinement import BYTES_PER_ELEMENT, Refiner
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources
from aiida_liberi.stages.parallel.tasks import run_tasks

Shared = TypeVar("Shared")
Result = TypeVar("Result")

SHELL_ELEMENTS = 2**23  # of the part of a model's density matrix that exists at one time, or else n²

_FEWEST_EMPTY = 12  # bands above the filled ones
_EMPTY_SHARE = 0.2  # of the filled bands, if that is more
_SPILLED = 1e-10  # the occupation of the highest band that shows that too few were taken
_REFINED_FROM = 400  # functions: below so many, refining states is no quicker than finding them anew
_REMEMBERED_MESHES = 4  # a mesh, its two shifts, and the one on which edges are sought
_CANCELLING = 1e-4  # an eigenvalue of S

_HELD_STATES = 7  # those that are remembered, two of the loop, and the parts of one that is being joined
_POINT_BYTES = 100  # of the lists of all points of a mesh
_TASK_BYTES = 18  # for each element of a complex problem's matrices: those of its spins, S and a factor
_SMALL_ARRAYS = 6e7  # bytes of the stacks of small matrices, and of the samples of a density of states


@dataclass(frozen=True, eq=False)
class States:
    """The lowest levels and their occupations, (spins, points, bands), and their coefficients as columns."""

    levels: FloatArray
    occupations: FloatArray
    coefficients: np.ndarray


# The states of H₀ on the last few meshes, so that a calculation can begin with those that its plan found.
_own_states: WeakKeyDictionary[Run, dict[Hashable, States]] = WeakKeyDictionary()


class _Refiners:
    """The `Refiner` of each of the first `room` tasks. A pickled copy has no room, since no call would see it again."""

    def __init__(self, room: int = 0) -> None:
        self.room = room
        self.of_task: dict[int, Refiner] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Refiners, ()


class MeshProblem:
    """H₀ and S of a run at the irreducible points of a mesh. All matrices here are in the standard order.

    `symmetry` is the subgroup that keeps the mesh. H₀ and S are averaged over it, and a correction must have it.
    For `shift`, see `IrreducibleMesh`.
    """

    def __init__(
        self,
        run: Run,
        kmesh: Mesh,
        symmetry: Symmetry,
        resources: Resources,
        trust: Trust = RELEASED_TRUST,
        shift: Mesh = CENTRED,
    ) -> None:
        require_memory(
            _states_bytes(run, kmesh, len(symmetry)), f"the k mesh {list(kmesh)}", "use a coarser one"
        )
        self.run = run
        self.resources = resources
        self.trust = trust
        self.symmetry = symmetry.keeping(kmesh)
        self.mesh = IrreducibleMesh(run.system, kmesh, self.symmetry, shift)
        self._batches = batches(self.mesh.points, run.system.size)
        self._bands = first_band_count(run)
        self._refiners = _Refiners()
        operations = self.symmetry.operations
        self._key = tuple(kmesh), shift, operations.cell_maps.tobytes(), operations.atoms[:, 0].tobytes()

    @cached_property
    def hamiltonian(self) -> Blocks:
        """H₀, averaged over the group."""
        return self.symmetry.averaged(self.run.hamiltonian_blocks)

    @cached_property
    def overlap(self) -> Blocks:
        """S, averaged over the group."""
        return self.symmetry.averaged(self.run.overlap_blocks)

    @cached_property
    def smallest_norm(self) -> float:
        """The smallest eigenvalue of S on the mesh. In a large cell it is a lower bound, of 1e-3 at most."""
        shared = self.overlap, self.mesh.points, self._batches
        return min(results_of(_smallest_norm, shared, len(self._batches), self.resources))

    @property
    def is_nearly_dependent(self) -> bool:
        """Whether sums over the orbitals cancel too far for single precision, unless the weak ones are faded."""
        return self.smallest_norm < _CANCELLING

    def on_mesh(self, kmesh: Mesh, shift: Mesh = CENTRED) -> "MeshProblem":
        """The same problem on another mesh, with at least as many bands."""
        other = MeshProblem(self.run, kmesh, self.symmetry, self.resources, self.trust, shift)
        other._bands = self._bands
        if other.symmetry is self.symmetry:
            other.hamiltonian = self.hamiltonian
            other.overlap = self.overlap
        return other

    def states(self, correction: Blocks | None = None) -> States:
        """The states of H₀ plus a correction, filled with the run's electrons.

        They are the filled bands and some more. Their number stays the same from call to call, unless the electrons
        reach the highest one.
        """
        if correction is not None:
            corrected = self._filled(correction)
            # Only a second correction shows that this is a loop, in which whole eigenbases are worth keeping.
            self._refiners.room = _refined_points(self.run, self.resources)
            return corrected
        known = _own_states.setdefault(self.run, {})
        states = known.pop(self._key) if self._key in known else None
        if states is None or states.levels.shape[-1] < self._bands:
            states = self._filled(None)
        known[self._key] = states
        if len(known) > _REMEMBERED_MESHES:
            del known[next(iter(known))]
        self._bands = states.levels.shape[-1]
        return states

    def density(self, states: States, pattern: Pattern) -> Blocks:
        """Each spin's density matrix, which repeats with the supercell, on a pattern that the group keeps."""
        total = Blocks.zeros(pattern, len(states.levels))

        def add(task: int, matrices: np.ndarray) -> None:
            total.add_from_k(self.mesh.points[self._batches[task]], matrices)

        shared = states.coefficients, states.occupations, self.mesh.weights, self._batches
        quiet = replace(self.resources, progress=None)
        run_tasks(_weighted_density, shared, range(len(self._batches)), add, quiet)
        return self.symmetry.averaged(total)

    def _filled(self, correction: Blocks | None) -> States:
        problem = Eigenproblem(self.hamiltonian, self.overlap, correction, self.trust)
        while True:
            shared = problem, self.mesh.points, self._batches, self._bands, self._refiners
            found = results_of(_lowest_states, shared, len(self._batches), self.resources)
            levels, coefficients = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))
            occupations = self.run.filling.of(levels, self.mesh.weights)[0]
            if self._bands == self.run.system.size or occupations[..., -1].max() < _SPILLED:
                return States(levels, occupations, coefficients)
            self._bands = min(2 * self._bands, self.run.system.size)


def forget_states(run: Run) -> None:
    """Free the states of H₀ that were kept. A result holds its run, and should not hold those too."""
    _own_states.pop(run, None)


def results_of(
    work: Callable[[Shared, int], Result], shared: Shared, count: int, resources: Resources
) -> list[Result]:
    """`work(shared, task)` for so many tasks, in their order. They do not count as progress."""
    results: dict[int, Result] = {}
    run_tasks(work, shared, range(count), results.__setitem__, replace(resources, progress=None))
    return [results[task] for task in range(count)]


def first_band_count(run: Run) -> int:
    """The bands that are solved for, unless they turn out to be too few."""
    filled = math.ceil((run.electrons + abs(run.filling.moment or 0)) / 2)
    return min(filled + max(_FEWEST_EMPTY, round(_EMPTY_SHARE * filled)), run.system.size)


def mesh_bytes(run: Run, kmesh: Mesh, operations: int, threads: int) -> float:
    """About the most memory that the states on a mesh, the band edges, the mesh's error and the bands take."""
    n, channels = run.system.size, run.spin.channels
    points = _irreducible_points(run, kmesh, operations)
    held = _HELD_STATES * _states_bytes(run, kmesh, operations)
    held += min(_refined_points(run, Resources()), points) * BYTES_PER_ELEMENT * channels * n**2
    # The tasks of a huge cell are real, but for the search for an edge, which runs alone.
    solving = max(_TASK_BYTES * threads / (2 if n > HUGE else 1), _TASK_BYTES) * (channels + 2) * n**2
    model = 16 * channels * max(SHELL_ELEMENTS, n**2) if run.system.periodic else 0
    return held + max(solving, model) + _SMALL_ARRAYS


def _irreducible_points(run: Run, kmesh: Mesh, operations: int) -> float:
    """An upper estimate of their number. A mesh with few points has many that no operation moves."""
    points = float(math.prod(kmesh))
    rotations = operations / len(run.system.symbols)  # the other operations may be translations
    return min(points, 8 + points / max(rotations / 2, 2))


def _states_bytes(run: Run, kmesh: Mesh, operations: int) -> float:
    """About the memory of one `States`, and of the lists of the mesh's points."""
    of_point = 16 * run.spin.channels * run.system.size * first_band_count(run)
    return _POINT_BYTES * float(math.prod(kmesh)) + of_point * _irreducible_points(run, kmesh, operations)


def _refined_points(run: Run, resources: Resources) -> int:
    """The number of points whose eigenbases fit in the working memory, or 0 if refining would save no time."""
    if run.system.size < _REFINED_FROM:
        return 0
    return resources.memory_mb * MEGABYTE // (BYTES_PER_ELEMENT * run.spin.channels * run.system.size**2)


def _lowest_states(
    shared: tuple[Eigenproblem, FloatArray, list[IntArray], int, _Refiners], task: int
) -> tuple[FloatArray, np.ndarray]:
    problem, points, numbers, count, refiners = shared
    if task >= refiners.room or problem.correction is None:
        return problem.states(points[numbers[task]], count)
    if task not in refiners.of_task:
        refiners.of_task[task] = Refiner(problem, points[task])
    return refiners.of_task[task].states(problem, count)


def _weighted_density(
    shared: tuple[np.ndarray, FloatArray, FloatArray, list[IntArray]], task: int
) -> np.ndarray:
    coefficients, occupations, weights, numbers = shared
    batch = numbers[task]
    own = coefficients[:, batch]
    matrices = density_matrices(own if own.imag.any() else own.real.copy(), occupations[:, batch])
    matrices *= weights[batch, None, None]
    return matrices


def _smallest_norm(shared: tuple[Blocks, FloatArray, list[IntArray]], task: int) -> float:
    overlap, points, numbers = shared
    return smallest_norm(overlap.at(points[numbers[task]])[0])
