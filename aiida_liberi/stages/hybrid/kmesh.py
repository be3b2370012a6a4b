"""How far a k mesh moves a hybrid's gap, and the coarsest mesh that moves it by little."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from aiida_liberi.dft.bands.doping import hosts_of
from aiida_liberi.dft.bands.edge_search import EdgeState
from aiida_liberi.dft.bands.edges import edges_on_mesh, frontier
from aiida_liberi.dft.bands.mesh_error import DECAY
from aiida_liberi.dft.bands.meshes import Mesh, mesh_with_period, mesh_work, period_of
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.stages.hybrid.edges import band_edges
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.shifted_meshes import ShiftedMeshes
from aiida_liberi.stages.hybrid.states import MeshProblem, States, mesh_bytes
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
    """The first mesh whose `mesh_error` is small enough, or else the finest one that fixed limits of cost allow.

    A metal gets a fixed period. A doped semiconductor gets that too, or the mesh of its host if that is finer.
    """
    system = run.system
    period = (_FIRST_IF_CHEAP if _is_cheap(run, symmetry) else _FIRST_ELSE)[0]
    problem = MeshProblem(run, _affordable(run, symmetry, omega, period), symmetry, resources)
    if kmesh := _mesh_for_gap(problem, symmetry, fraction, omega):
        return kmesh
    of_metal = _affordable(run, symmetry, omega, _METAL_PERIOD)
    host = _undoped(problem)
    of_host = host and _mesh_for_gap(host, symmetry, fraction, omega)
    return max(of_metal, of_host or of_metal, key=partial(period_of, system))


def _is_cheap(run: Run, symmetry: Symmetry) -> bool:
    first = mesh_with_period(run.system, symmetry, _FIRST_IF_CHEAP[0])
    return mesh_work(run.system, symmetry, first) < _CHEAP_WORK


def _undoped(problem: MeshProblem) -> MeshProblem | None:
    """The problem of a doped semiconductor without its carriers, or None for a metal."""
    run = problem.run
    levels = problem.states().levels
    fermi = edges_on_mesh(levels, problem.mesh.weights, run.filling)[0].fermi
    if not (hosts := hosts_of(run.system, levels, run.filling, fermi)):
        return None
    filling = replace(run.filling, electrons=run.electrons - hosts[0].carriers, moment=None)
    host = run.with_matrices(run.hamiltonian_blocks, run.overlap_blocks, filling)
    return MeshProblem(host, problem.mesh.kmesh, problem.symmetry, problem.resources)


def _mesh_for_gap(problem: MeshProblem, symmetry: Symmetry, fraction: float, omega: float) -> Mesh | None:
    """The `chosen_mesh` of an insulator, from that of the problem on. None if there is no gap."""
    run = problem.run
    system = run.system
    resources = problem.resources
    is_cheap = _is_cheap(run, symmetry)
    decay = (_FIRST_IF_CHEAP if is_cheap else _FIRST_ELSE)[1]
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
    return None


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
    if not problem.run.system.periodic or not fraction:
        return 0.0
    errors = ShiftedMeshes.of(problem, states, correction).exchange_errors(
        [gap.valence, gap.conduction], omega
    )
    return fraction * float(np.abs(errors).sum(axis=1).max())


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
