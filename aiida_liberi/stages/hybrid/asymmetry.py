"""The part of H₀ that comes from a k mesh with less symmetry than the crystal, such as a shifted one.

The loop works with the means of H₀ and of ρ₀ over the group, but the final bands are those of H₀ itself. That still
holds v[ρ₀] - v[mean of ρ₀], which splits the top of silicon's valence band by 4 meV after a shifted 5³ mesh.
"""

import numpy as np

from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms.hubbard import hubbard_term
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.hybrid.response import Response
from aiida_liberi.stages.hybrid.states import MeshProblem

# Electrons in an element of D times S. On real runs a level moves by 10 meV at most for 1e-3, so by 0.3 meV for this.
_NEGLIGIBLE = 3e-5
# K points are compared on so fine a mesh, which most meshes divide. OpenMX nudges them by 1e-6.
_STEPS = 5040


def may_be_asymmetric(run: Run, symmetry: Symmetry) -> bool:
    """Whether the run's own density may have been summed over k points that the group does not keep.

    With points that it keeps, what asymmetry ρ₀ has screens the errors of the code's grid, and should stay with them.
    """
    known = run.ingredients
    if len(symmetry) == 1 or not run.system.periodic:
        return False
    if known.sampling is None:
        return known.density is not None
    return not (known.sampling.symmetrised or _is_kept(known.sampling, symmetry))


def asymmetric_part(problem: MeshProblem, density: Blocks, step: float) -> Blocks | None:
    """v[ρ₀] - v[mean of ρ₀] for the run's own `density`, from a grid with this step. None if it does not matter."""
    run = problem.run
    if not may_be_asymmetric(run, problem.symmetry):
        return None
    overlap = run.overlap_blocks
    density = density.on(overlap.pattern)
    mean = problem.symmetry.averaged(density)
    if np.abs((density.values - mean.values) * overlap.values).max() < _NEGLIGIBLE:
        return None
    local = LocalTerms(run, Symmetry.none(run.system), step, problem.resources, problem.is_nearly_dependent)
    part = Response(run, local, local.density(mean), run.functional).of(local.density(density))[1]
    if run.ingredients.hubbard:
        part = part.on(part.pattern.union(overlap.pattern))
        for sign, matrices in ((1, density), (-1, mean)):
            part.add(hubbard_term(run.system, run.ingredients.hubbard, run.spin, matrices, overlap)[1], sign)
    return part


def _is_kept(sampling: Sampling, symmetry: Symmetry) -> bool:
    """Whether each operation takes each point, or its opposite, to one of the points."""
    points = np.vstack([sampling.points, -sampling.points])
    own = _keys(points)
    maps = np.unique(symmetry.operations.cell_maps, axis=0)
    return all(np.isin(_keys(sampling.points @ each.T), own).all() for each in maps)


def _keys(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(points * _STEPS).astype(np.int64) % _STEPS @ [_STEPS**2, _STEPS, 1])
