"""How far a k mesh moves a hybrid's gap, and the coarsest mesh that moves it by little."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from aiida_liberi.dft.bands.edge_search import EdgeState
from aiida_liberi.dft.bands.edges import edges_on_mesh, frontier
from aiida_liberi.dft.bands.levels import EMPTY, batches
from aiida_liberi.dft.bands.mesh_error import DECAY, Kernel, loewdin, norm_ceiling, telling_shifts
from aiida_liberi.dft.bands.meshes import Mesh, mesh_with_period, mesh_work, period_of
from aiida_liberi.dft.matrices.bloch_products import bloch_products
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.stages.hybrid.edges import band_edges
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.states import SHELL_ELEMENTS, MeshProblem, States, mesh_bytes, results_of
from aiida_liberi.stages.parallel.resources import Resources

_SHARE = 7.35e-5  # hartree, 2 meV: the error that a chosen mesh may leave in the gap
_METAL_PERIOD = 70.0  # bohr
_LAST_PERIOD = 220.0  # bohr: no finer mesh is chosen
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 1.8  # of the period, from one mesh to the next
# The first period in bohr, and the first guess in 1/bohr of how fast the error falls. Where diagonalising costs little,
# they are those of a narrow gap, which saves a round. Elsewhere they are those of a wide gap, which saves points.
_FIRST_IF_CHEAP, _FIRST_ELSE = (40.0, 0.12), (26.0, DECAY)
_SLOWEST_DECAY = 0.02  # 1/bohr: the least that is concluded from two meshes
# A large cell's mesh is not checked if it is fine enough even at the slow rate of GaAs, in 1/bohr.
_SAFE_DECAY = 0.07
_CHEAP_WORK = 1e9  # of one solution of a mesh, as `work_of` counts it
_MOST_WORK = 5e11  # about two minutes
_MOST_BYTES = 2e9  # that a chosen mesh may take beyond those of Γ alone
_MOST_UNSCREENED_ELEMENTS = 2e7  # of D on the whole mesh, all of which exchange with no screening uses


def chosen_mesh(run: Run, symmetry: Symmetry, fraction: float, omega: float, resources: Resources) -> Mesh:
    """The first mesh whose `mesh_error` is small enough, or else the finest one that fixed limits of cost allow."""
    system = run.system
    first = mesh_with_period(system, symmetry, _FIRST_IF_CHEAP[0])
    is_cheap = mesh_work(system, symmetry, first) < _CHEAP_WORK
    period, decay = _FIRST_IF_CHEAP if is_cheap else _FIRST_ELSE
    problem = MeshProblem(run, _affordable(run, symmetry, omega, period), symmetry, resources)
    gap = band_edges(problem, problem.states())[1] if is_cheap else _gap_on_mesh(problem)
    last: tuple[float, float] | None = None  # the period and the error of the mesh before
    while gap is not None:
        kmesh = problem.mesh.kmesh
        period = period_of(system, kmesh)
        if _finer(run, symmetry, omega, kmesh, period) == kmesh:
            return kmesh
        error = mesh_error(problem, problem.states(), gap, None, fraction, omega)
        if error < _SHARE:
            return kmesh
        if last is not None:
            decay = max(math.log(last[1] / error) / (period - last[0]), _SLOWEST_DECAY)
        last = period, error
        excess = math.log(error / _SHARE)
        kmesh = _finer(run, symmetry, omega, kmesh, min(period + excess / decay, _MOST_GROWTH * period))
        if kmesh == problem.mesh.kmesh:
            return kmesh
        if omega and not is_cheap and min(decay, _SAFE_DECAY) * (period_of(system, kmesh) - period) > excess:
            return kmesh
        problem = MeshProblem(run, kmesh, symmetry, resources)
        if not is_cheap:
            gap = _gap_on_mesh(problem)
    return _affordable(run, symmetry, omega, _METAL_PERIOD)


def mesh_error(
    problem: MeshProblem,
    states: States,
    gap: GapStates,
    correction: Blocks | None,
    fraction: float,
    omega: float,
) -> float:
    """The likely error of the gap that comes from the mesh, in hartree. Those of its two edges are added.

    `states` are those of `problem.states(correction)`, whose density matrix exchange is built from. So a one-shot
    calculation gives those of H₀, and no correction.
    """
    system, kmesh = problem.run.system, problem.mesh.kmesh
    if not system.periodic or not fraction:
        return 0.0
    changes = telling_shifts(system, kmesh)
    shifted = [problem.on_mesh(kmesh, shift) for shift in changes]
    solved = [(problem, states), *((own, own.states(correction)) for own in shifted)]
    exchange = _model_exchange(solved, gap, Kernel.pair_for(system, kmesh, omega))
    ours, wider = exchange[0]
    converged = wider - (wider - exchange[1:, 1]) / np.array(list(changes.values()))[:, None]
    return fraction * float(np.abs(ours - converged).sum(axis=1).max())


def _gap_on_mesh(problem: MeshProblem) -> GapStates | None:
    """The states of H₀ at the edges among the points of the mesh, or None for a metal."""
    states = problem.states()
    filled = edges_on_mesh(states.levels, problem.mesh.weights, problem.run.filling)[1]
    if filled is None:
        return None

    def edge(levels: FloatArray, place: np.intp, bands: IntArray) -> EdgeState:
        spin, point = divmod(int(place), levels.shape[1])
        coefficients = states.coefficients[spin, point, :, bands[spin]]
        return EdgeState(problem.mesh.points[point], spin, float(levels[spin, point]), coefficients)

    tops, bottoms = frontier(states.levels, filled)
    return GapStates(edge(tops, tops.argmax(), filled - 1), edge(bottoms, bottoms.argmin(), filled))


def _finer(run: Run, symmetry: Symmetry, omega: float, kmesh: Mesh, wanted: float) -> Mesh:
    """A mesh that is finer than `kmesh`, with the wanted period if the limits allow. If they allow none, `kmesh`."""
    least = _LEAST_GROWTH * period_of(run.system, kmesh)
    if least > _LAST_PERIOD:
        return kmesh
    found = _affordable(run, symmetry, omega, min(max(wanted, least), _LAST_PERIOD))
    return max(kmesh, found, key=partial(period_of, run.system))


def _affordable(run: Run, symmetry: Symmetry, omega: float, period: float) -> Mesh:
    """The mesh with this period, or else the finest coarser one that `_fits`."""
    while not _fits(run, symmetry, omega, kmesh := mesh_with_period(run.system, symmetry, period)):
        period /= _LEAST_GROWTH
    return kmesh


def _fits(run: Run, symmetry: Symmetry, omega: float, kmesh: Mesh) -> bool:
    """Whether a mesh is within limits of memory and time that are the same on every machine. Γ alone always is."""
    if kmesh == (1, 1, 1):
        return True
    channels = run.spin.channels
    if not omega and channels * math.prod(kmesh) * run.system.size**2 > _MOST_UNSCREENED_ELEMENTS:
        return False
    ours, least = (mesh_bytes(run, each, len(symmetry.keeping(kmesh)), 1) for each in (kmesh, (1, 1, 1)))
    return ours - least <= _MOST_BYTES and channels * mesh_work(run.system, symmetry, kmesh) <= _MOST_WORK


def _model_exchange(
    solved: list[tuple[MeshProblem, States]], gap: GapStates, kernels: tuple[Kernel, Kernel]
) -> FloatArray:
    """The model's ⟨K⟩ as [mesh, kernel, edge], with the density matrices of some meshes of one run."""
    system, overlap = solved[0][0].run.system, solved[0][0].overlap
    ceiling = norm_ceiling(overlap)
    filled = [(problem, _in_loewdins_orbitals(problem, states, ceiling)) for problem, states in solved]
    edges = [
        replace(edge, coefficients=loewdin(overlap.at(edge.k)[0], edge.coefficients[:, None], ceiling))
        for edge in (gap.valence, gap.conduction)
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
