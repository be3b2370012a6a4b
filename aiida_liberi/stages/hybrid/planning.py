"""Choose the k mesh, the grid and the tolerance of K, so that a hybrid's gap is good to 5 meV."""

from dataclasses import asdict
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run, checked_run_mesh
from aiida_liberi.engine.interaction import check_kernel
from aiida_liberi.engine.sbt.orbitals import highest_wave
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages import limits
from aiida_liberi.stages.hybrid.edges import band_edges
from aiida_liberi.stages.hybrid.fading import WHOLE_ABOVE
from aiida_liberi.stages.hybrid.kmesh import chosen_mesh
from aiida_liberi.stages.hybrid.options import (
    FINEST_STEP,
    FUNCTIONALS,
    MEV,
    TIGHTEST_FIT,
    HybridOptions,
    HybridPlan,
)
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.parallel.resources import Resources

_LOOSEST = 1e-4  # tolerance of K
_TIGHTEST = 1e-8  # below this, the noise in a table of an orbital shows
_LEAST_FRACTION = 0.05  # a smaller one allows no looser tolerance
_SMALL_MOLECULE = 400  # functions, for which the exact engine takes a few minutes at most
_EXCHANGE_SHARE = 1.0 * MEV  # of the error of a level
# The grid's step times the orbitals' highest wave number, which holds a gap to about 1 meV.
_STEP_PER_WAVE = 1.3
_WIDEST_STEP = 0.35  # bohr: the tails of a smooth density need this

_symmetries: WeakKeyDictionary[Run, Symmetry] = WeakKeyDictionary()


def completed(run: Run, options: HybridOptions, resources: Resources | None = None) -> HybridPlan:
    """The options with every choice made. Refuses what no machine could do; see also `require_room`."""
    if not isinstance(run, Run):
        raise InputError(f"run must be a Run, such as read_run returns, not {type(run).__name__}")
    resources = resources or Resources()
    fraction, omega = FUNCTIONALS[options.functional]
    fraction = fraction if options.fraction is None else options.fraction
    omega = omega if options.omega is None else options.omega
    tolerance = options.tolerance or _tolerance(run, fraction, resources)
    settings = Settings(tolerance=tolerance, omega=omega)
    check_kernel(run.system, settings, exchange_only=True)
    limits.check_quartets(run.system, settings, here=False)
    step = options.grid_step or grid_step_for(run.system)
    if options.kmesh is not None or not run.system.periodic:
        kmesh = checked_run_mesh(run.system, options.kmesh)
    else:
        resources.say("choosing the k mesh")
        with one_blas_thread():
            kmesh = chosen_mesh(run, symmetry_of(run, options), fraction, omega, resources)
    chosen: dict[str, Any] = {
        "fraction": fraction,
        "omega": omega,
        "kmesh": list(kmesh),
        "tolerance": tolerance,
        "grid_step": step,
    }
    return HybridPlan(**asdict(options) | chosen)


def symmetry_of(run: Run, options: HybridOptions) -> Symmetry:
    """The group of the run, or the identity alone if the options ask for no symmetry."""
    if not options.symmetry:
        return Symmetry.none(run.system)
    if run not in _symmetries:
        _symmetries[run] = Symmetry.of(run.system, run.hamiltonian_blocks)
    return _symmetries[run]


def require_room(run: Run, plan: HybridPlan, resources: Resources | None = None) -> None:
    """Raise `NoMemoryError` unless this machine has the memory for the whole calculation."""
    from aiida_liberi.stages.hybrid.memory import needs

    if plan.uses_overlaps:
        limits.check_quartets(run.system, plan.settings())
    found = needs(run, plan, (resources or Resources()).threads)
    require_memory(found.peak - found.held, *found.cause)


def _tolerance(run: Run, fraction: float, resources: Resources) -> float:
    """What keeps a level within its share, to one digit."""
    tolerance = min(_EXCHANGE_SHARE / max(fraction, _LEAST_FRACTION), _LOOSEST)
    is_small = not run.system.periodic and run.system.size <= _SMALL_MOLECULE
    if is_small and np.linalg.eigvalsh(run.overlap()).min() < WHOLE_ABOVE:
        # The fit would leave the weakest combinations out. The exact engine's tolerance is about single elements.
        problem = MeshProblem(run, (1, 1, 1), Symmetry.none(run.system), resources)
        gap = band_edges(problem, problem.states())[1]
        tolerance = float(np.clip(tolerance / (gap.gain if gap else 1), _TIGHTEST, TIGHTEST_FIT / 2))
    return float(f"{tolerance:.0e}")


def grid_step_for(system: System) -> float:
    """A step in proportion to the shortest wavelength in the orbitals."""
    waves = {label: highest_wave(basis) for label, basis in system.bases.items()}
    sharpest = max(waves, key=waves.__getitem__)
    step = min(_STEP_PER_WAVE / waves[sharpest], _WIDEST_STEP)
    if step < FINEST_STEP:
        raise InputError(
            f"the orbitals of {sharpest} are too sharp for a uniform grid, as those of all-electron bases are: "
            "a hybrid needs a run with pseudopotentials"
        )
    return round(step, 3)
