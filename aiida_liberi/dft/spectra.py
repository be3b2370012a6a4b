"""The bands and the density of states of a hybrid calculation, each beside those of the run that it began with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.dft.bands.dense_mesh import DenseMesh
from aiida_liberi.dft.bands.dos import density_of_states
from aiida_liberi.dft.bands.levels import Eigenproblem, batches
from aiida_liberi.dft.bands.meshes import COMPLEX_WORK, work_of
from aiida_liberi.dft.bands.paths import BandPath, standard_path
from aiida_liberi.dft.matrices.bloch import checked_k, is_real_point
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.result import HybridResult
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

# Gives `work(shared, task)` for each of so many tasks, in their order. It may run them anywhere.
Spread = Callable[[Callable[[Any, int], Any], Any, int], list[Any]]

MOST_POINTS = 20_000

# The most that the standard path, its special points alone and the DOS may cost; see `work_of`.
_PATH_WORK, _SPECIAL_WORK, _DOS_WORK = 3.8e10, 1e11, 6e9
_SUPERCELL = {1: 1200, 2: 220, 3: 90}  # bohr: the width of the DOS mesh's supercell, by periodic directions
_BELOW, _ABOVE, _STEP = 1.0, 0.5, 7.5e-4  # hartree: the DOS's range beyond the band edges, and its step


def in_turn(work: Callable[[Any, int], Any], shared: Any, count: int) -> list[Any]:
    """The `Spread` that runs one task after the other."""
    return [work(shared, task) for task in range(count)]


@dataclass(frozen=True, eq=False)
class Bands:
    """Levels in hartree along some k points, `before` and `after` the hybrid, as (spins, points, bands).

    `points` are rows in reciprocal vectors, and `distances` their places along the path in 1/bohr. `labels` has
    the index and the name of each special point. A molecule has one point. A dependent basis has fewer bands
    than functions.
    """

    points: FloatArray
    distances: FloatArray
    labels: list[tuple[int, str]]
    before: FloatArray
    after: FloatArray

    @classmethod
    def of(cls, result: HybridResult, kpoints: ArrayLike | None = None, spread: Spread = in_turn) -> "Bands":
        """The bands at these k points, or else along the standard path.

        The larger the cell, the fewer points the path has. A huge one gets only real special points, or Γ alone.
        """
        system = result.run.system
        if kpoints is not None:
            points = checked_points(system, kpoints)
            labels = _labels_among(points, standard_path(system))
            return cls(points, np.cumsum(_steps(system, points)), labels, *_levels(result, points, spread))
        usual = np.clip(40_000 // system.size, 80, 240)
        path = standard_path(system, int(min(usual, _PATH_WORK / (COMPLEX_WORK * system.size**3) + 2)))
        if work_of(path.points, system.size) > _SPECIAL_WORK and system.periodic:
            return cls.of(result, _affordable_special_points(path, system.size), spread)
        steps = _steps(system, path.points)
        special = dict(path.labels)
        steps[[n for n in special if n - 1 in special]] = 0  # the path jumps here
        return cls(path.points, np.cumsum(steps), path.labels, *_levels(result, path.points, spread))


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """States per hartree and cell, `before` and `after` the hybrid, as (spins, energies).

    With one spin, each level counts twice. Each curve takes its own valence edge, or in a metal its own Fermi
    level, as the zero of `energies`.
    """

    energies: FloatArray
    before: FloatArray
    after: FloatArray

    @classmethod
    def of(
        cls,
        result: HybridResult,
        symmetry: Symmetry | None = None,
        spread: Spread = in_turn,
        known: Bands | None = None,
    ) -> "DensityOfStates":
        """The density of states of a crystal, from a fine k mesh, or from a coarser one in a large cell.

        The hybrid must have the `symmetry`. Levels that some bands have `known` already are not found again.
        """
        system, findings = result.run.system, result.findings
        mesh = _dos_mesh(system, symmetry or Symmetry.none(system))
        energies = np.arange(-_BELOW, max(result.gap, result.gap_before) + _ABOVE, _STEP)
        found = (
            _levels(result, mesh.points, spread)
            if known is None
            else _levels_beside(known, result, mesh.points, spread)
        )
        before, after = (
            [density_of_states(spin - edges.valence, energies) for spin in mesh.spread(levels)]
            for levels, edges in zip(found, (findings.before, findings.after), strict=True)
        )
        weight = result.run.spin.electrons_per_level
        return cls(energies, weight * np.array(before), weight * np.array(after))


def checked_points(system: System, kpoints: ArrayLike) -> FloatArray:
    """A user's k points for `Bands`, as rows."""
    if not system.periodic:
        raise InputError("k points need a crystal, but the run is of a molecule")
    points = np.atleast_2d(checked_k(system, kpoints))
    if len(points) > MOST_POINTS:
        raise InputError(f"there are {len(points):,} k points, but bands take at most {MOST_POINTS:,}")
    return points


def _steps(system: System, points: FloatArray) -> FloatArray:
    """The distance of each point from the one before, in 1/bohr."""
    reciprocal = 2 * np.pi * np.linalg.pinv(lattice_vectors(system)).T
    return np.asarray(np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]) @ reciprocal, axis=1))


def _labels_among(points: FloatArray, path: BandPath) -> list[tuple[int, str]]:
    """The index and the name of each of some points that is a special point of the path."""
    matches = ((np.abs(points - path.points[n]).max(axis=1) < 1e-4, name) for n, name in path.labels)
    return sorted({(int(n), name) for same, name in matches for n in np.flatnonzero(same)})


def _affordable_special_points(path: BandPath, functions: int) -> FloatArray:
    """The special points at which H is real, each once, or else Γ alone."""
    special = np.array(list({name: path.points[n] for n, name in path.labels}.values()))
    real = special[is_real_point(special)]
    return real if work_of(real, functions) <= _SPECIAL_WORK else np.zeros((1, 3))


def _dos_mesh(system: System, symmetry: Symmetry) -> DenseMesh:
    return DenseMesh.within(
        system,
        symmetry,
        np.array(system.pbc),
        _SUPERCELL[sum(system.pbc)],
        lambda points: work_of(points, system.size) <= _DOS_WORK,
    )


def _levels_beside(known: Bands, result: HybridResult, points: FloatArray, spread: Spread) -> FloatArray:
    """The `_levels`, taken from some bands at the points that those have."""
    places = {key: n for n, key in enumerate(_point_keys(known.points))}
    found = np.array([places.get(key, -1) for key in _point_keys(points)])
    levels = np.array([known.before, known.after])[:, :, found]
    if (found < 0).any():
        others = _levels(result, points[found < 0], spread)
        count = min(levels.shape[-1], others.shape[-1])
        levels = levels[..., :count]
        levels[:, :, found < 0] = others[..., :count]
    return levels


def _point_keys(points: FloatArray) -> list[tuple[float, ...]]:
    return [tuple(point) for point in (points.round(9) % 1).round(9).tolist()]


def _levels(result: HybridResult, points: FloatArray, spread: Spread) -> FloatArray:
    """The run's levels and the hybrid's, as (2, spins, points, bands), without bands that some point lacks."""
    run = result.run
    problem = Eigenproblem(run.hamiltonian_blocks, run.overlap_blocks, result.correction, result.trust)
    distinct, places = np.unique(points, axis=0, return_inverse=True)  # a path returns to some points
    parts = [distinct[batch] for batch in batches(distinct, run.system.size)]
    levels = np.concatenate(spread(_before_and_after, (problem, parts), len(parts)), axis=2)
    return levels[:, :, places.ravel()][..., np.isfinite(levels).all(axis=(0, 1, 2))]


def _before_and_after(shared: tuple[Eigenproblem, list[FloatArray]], task: int) -> FloatArray:
    after, parts = shared
    span = after.span(parts[task])
    before = replace(after, correction=None)
    return np.array([span.levels(problem.matrices(parts[task], span)) for problem in (before, after)])
