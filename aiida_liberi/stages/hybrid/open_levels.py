"""A partly filled degenerate level, as in a molecule or at a defect.

Exact exchange lowers what is filled and raises what is empty. So a level whose states share its electrons is a saddle
of the hybrid's energy, near which the occupations flip from step to step. The loop starts from whole occupations
instead, and exchange then holds the level split. Its steps are not mixed: plain ones always lower the energy, while
Anderson's are drawn to saddles as much as to minima.
"""

import warnings
from dataclasses import replace

import numpy as np

from aiida_liberi.dft.run import Run
from aiida_liberi.errors import InputWarning
from aiida_liberi.stages.hybrid.states import MeshProblem, States

_PARTLY = 0.02  # an occupation this far from both 0 and 1 is a partial one
_FLAT = 0.01  # hartree: a band as narrow as this, far less than exchange splits it by, is a level
_BY_SYMMETRY = 1e-9  # hartree: equal levels are this close if H is averaged over the group
_WHOLE = 0.1  # levels: the electrons of a spin are taken as a whole number if they are this near one


def has_open_level(problem: MeshProblem, states: States) -> bool:
    """Whether several bands are partly filled, and all of those are flat."""
    mean = states.occupations.mean(axis=1)
    partial = (mean > _PARTLY) & (mean < 1 - _PARTLY)
    if partial.sum() < 2:
        return False
    if np.ptp(states.levels.swapaxes(1, 2)[partial], axis=-1).max() >= _FLAT:
        return False
    return len(problem.mesh.points) > 1 or _is_flat_beyond_gamma(problem.run, partial)


def _is_flat_beyond_gamma(run: Run, chosen: np.ndarray) -> bool:
    """Whether some bands of H₀, (spins, bands), are the same at Γ and at a corner of the zone."""
    if not run.system.periodic:
        return True
    levels = run.levels([np.zeros(3), np.array(run.system.pbc) / 2])[..., : chosen.shape[1]]
    return bool(np.ptp(levels, axis=1)[chosen].max() < _FLAT)


def with_whole_occupations(problem: MeshProblem, states: States) -> States:
    """The states with the lowest of an open level filled and the others empty.

    They are returned as they are if there is no such level, or if the symmetry keeps its states alike.
    """
    if not has_open_level(problem, states):
        return states
    counts = states.occupations.sum(axis=-1) @ problem.mesh.weights
    if len(counts) > 1 and np.abs(counts - np.rint(counts)).max() > _WHOLE:
        return states  # the level is shared between the spins, and the loop must find the moment
    if len(counts) > 1:
        counts[0] = np.rint(counts[0])
        counts[1] = problem.run.electrons - counts[0]
    filled = np.clip(counts.round(6)[:, None, None] - np.arange(states.levels.shape[-1]), 0, 1)
    occupations = np.broadcast_to(filled, states.levels.shape).copy()
    is_cut = np.diff(occupations) != 0
    splittings = states.levels[..., 1:][is_cut] - states.levels[..., :-1][is_cut]
    if len(problem.symmetry) > 1 and (splittings < _BY_SYMMETRY).any():
        return states
    return replace(states, occupations=occupations)


def warn_of_held_level(problem: MeshProblem, states: States) -> None:
    """Warn if the loop has ended with an open level that the symmetry does not let split."""
    if len(problem.symmetry) > 1 and has_open_level(problem, states):
        warnings.warn(
            f"{problem.run.name}: a degenerate level is partly filled, and the run's symmetry keeps it so. Exact "
            "exchange would split it and lower the energy: turn symmetry off to allow that",
            InputWarning,
            stacklevel=4,
        )
