"""Choose the k mesh, the grid and the tolerance of K, so that a hybrid's gap is good to 5 meV."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from aiida_liberi.dft.bands.edges import find_edges
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.run import Run, checked_run_mesh
from aiida_liberi.engine.interaction import check_kernel
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.sbt.orbitals import transform_basis
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages import limits
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.local import BYTES_PER_POINT
from aiida_liberi.stages.hybrid.options import FINEST_STEP, FUNCTIONALS, HybridOptions, HybridPlan
from aiida_liberi.stages.hybrid.states import MeshProblem, mesh_bytes

Mesh = tuple[int, int, int]

MEV = 3.674932e-5  # hartree
FINER = 1.3  # from one k mesh to the next
_FIRST_PERIOD, _METAL_PERIOD, _LAST_PERIOD = 42.0, 70.0, 220.0  # bohr: the shortest vectors of a supercell
_MESH_BYTES = 4e9  # no mesh is tried whose matrices take more
_MESH_SHARE, _EXCHANGE_SHARE = 2 * MEV, 1.5 * MEV
_LOOSEST = 1e-4  # tolerance of K
_UNRESOLVED, _STEP_PER_WAVE, _WIDEST_STEP = 1e-3, 1.3, 0.35  # see `_grid_step`


def completed(run: Run, options: HybridOptions) -> HybridPlan:
    """The options with every choice made. Refuses what no machine could do; see also `require_room`."""
    if not isinstance(run, Run):
        raise InputError(f"run must be a Run, such as read_run returns, not {type(run).__name__}")
    fraction, omega = FUNCTIONALS[options.functional]
    fraction = fraction if options.fraction is None else options.fraction
    omega = omega if options.omega is None else options.omega
    settings = Settings(tolerance=options.tolerance or _LOOSEST, omega=omega)
    check_kernel(run.system, settings, exchange_only=True)
    limits.check_quartets(run.system, settings, here=False)
    step = options.grid_step or _grid_step(run.system)
    kmesh = None if options.kmesh is None else checked_run_mesh(run.system, options.kmesh)
    tolerance = options.tolerance
    if kmesh is None or tolerance is None:
        with one_blas_thread():
            first = MeshProblem(run, mesh_with_period(run.system, _FIRST_PERIOD))
            edges = find_edges(run.levels, first.mesh, first.states().levels, run.filling)
            gap = GapStates(run, edges) if edges.gap else None
            kmesh = kmesh or _kmesh(first, gap, fraction, omega)
            tolerance = tolerance or _tolerance(first, gap, fraction)
    chosen: dict[str, Any] = {
        "fraction": fraction,
        "omega": omega,
        "kmesh": list(kmesh),
        "tolerance": tolerance,
        "grid_step": step,
    }
    return HybridPlan(**asdict(options) | chosen)


def require_room(run: Run, plan: HybridPlan) -> None:
    """Raise `ResourceError` unless this machine has the memory for the plan's pairs, grid and k mesh."""
    limits.check_quartets(run.system, plan.settings())
    points = math.prod(UniformGrid.covering(run.system, plan.grid_step).shape)
    subject = f"a grid of {points:,} points, {plan.grid_step:.2g} bohr apart,"
    require_memory(BYTES_PER_POINT * run.spins * points, subject, "give a larger grid_step")
    require_memory(mesh_bytes(run, plan.mesh), f"the k mesh {list(plan.kmesh)}", "use a coarser one")


def mesh_with_period(system: System, period: float) -> Mesh:
    """The coarsest mesh that makes each lattice vector of the supercell at least `period` bohr long."""
    lengths = np.linalg.norm(lattice_vectors(system), axis=1)
    # No vector of a skewed supercell may be much shorter, so the spacing of its planes counts too.
    spacings = 1 / np.maximum(np.linalg.norm(np.linalg.pinv(lattice_vectors(system)), axis=0), 1e-9)
    sizes = np.minimum(lengths, 1.42 * spacings).round(4)
    first, second, third = (math.ceil(period / size) if size else 1 for size in sizes)
    return first, second, third


def _kmesh(first: MeshProblem, gap: GapStates | None, fraction: float, omega: float) -> Mesh:
    """The first mesh beyond which the model of exchange no longer moves the gap."""
    run, period, problem = first.run, _FIRST_PERIOD, first
    if gap is None or not run.system.periodic:
        return mesh_with_period(run.system, _METAL_PERIOD)
    shift = gap.model_shift(problem, problem.states(), omega)
    while (period := period * FINER) < _LAST_PERIOD:
        finer = mesh_with_period(run.system, period)
        if mesh_bytes(run, finer) > _MESH_BYTES:
            break
        if finer != problem.mesh.kmesh:
            coarser, problem, before = problem.mesh.kmesh, MeshProblem(run, finer), shift
            shift = gap.model_shift(problem, problem.states(), omega)
            if fraction * abs(shift - before) < _MESH_SHARE:
                return coarser
    return problem.mesh.kmesh


def _tolerance(first: MeshProblem, gap: GapStates | None, fraction: float) -> float:
    """What keeps the gap within its share, and a nearly dependent basis's high levels near their places."""
    loosest = _LOOSEST if first.run.system.periodic else 1e-5
    for_gap = _EXCHANGE_SHARE / (max(fraction, 0.05) * gap.gain) if gap else loosest
    return float(f"{max(min(loosest, for_gap, max(first.span.norms.min(), 1e-5)), 1e-9):.0e}")


def _grid_step(system: System) -> float:
    """A step in proportion to the shortest wavelength that holds more than `_UNRESOLVED` of a shell's norm."""
    settings = Settings(tolerance=_UNRESOLVED)
    waves = {
        label: float(transform_basis(basis, settings).k_range.max()) for label, basis in system.bases.items()
    }
    sharpest = max(waves, key=waves.__getitem__)
    step = min(_STEP_PER_WAVE / waves[sharpest], _WIDEST_STEP)
    if step < FINEST_STEP:
        raise InputError(
            f"the orbitals of {sharpest} are too sharp for a uniform grid, as those of all-electron bases are: "
            "a hybrid needs a run with pseudopotentials"
        )
    return round(step, 3)
