"""The bands and the density of states of a hybrid calculation, each beside those of the run that it began with."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.dft.bands.dos import density_of_states
from aiida_liberi.dft.bands.paths import standard_path
from aiida_liberi.dft.matrices.bloch import checked_k, mesh_points
from aiida_liberi.dft.result import HybridResult
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

MOST_POINTS = 20_000

_ELEMENTS = 2**21  # of the matrices that are diagonalised in one batch
_SUPERCELL = {1: 1200, 2: 220, 3: 90}  # bohr: the width of the DOS mesh's supercell, by periodic directions
_BELOW, _ABOVE, _STEP = 1.0, 0.5, 7.5e-4  # hartree: the DOS's range beyond the band edges, and its step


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
    def of(cls, result: HybridResult, kpoints: ArrayLike | None = None) -> "Bands":
        """The bands at these k points, or else along the standard path."""
        system = result.run.system
        path = standard_path(system, int(np.clip(40_000 // system.size, 80, 240)))
        points = path.points if kpoints is None else checked_points(system, kpoints)
        reciprocal = 2 * np.pi * np.linalg.pinv(lattice_vectors(system)).T
        steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]) @ reciprocal, axis=1)
        if kpoints is None:
            labels, special = path.labels, dict(path.labels)
            steps[[n for n in special if n - 1 in special]] = 0  # the path jumps here
        else:
            matches = ((np.abs(points - path.points[n]).max(axis=1) < 1e-4, name) for n, name in path.labels)
            labels = sorted({(int(n), name) for same, name in matches for n in np.flatnonzero(same)})
        return cls(points, np.cumsum(steps), labels, *_levels(result, points))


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
    def of(cls, result: HybridResult) -> "DensityOfStates":
        """The density of states of a crystal, from a k mesh that is finer than the calculation's own."""
        system, findings = result.run.system, result.findings
        per_bohr = np.linalg.norm(np.linalg.pinv(lattice_vectors(system)), axis=0)
        a, b, c = (
            max(2 * round(n / 2), 2) if n else 1 for n in _SUPERCELL[sum(system.pbc)] * per_bohr * system.pbc
        )
        mesh = a, b, c
        # H(T) is real, so k and -k have the same levels.
        opposite = np.ravel_multi_index(tuple(-np.indices(mesh).reshape(3, -1)), mesh, mode="wrap")
        solved, source = np.unique(np.minimum(opposite, np.arange(opposite.size)), return_inverse=True)
        energies = np.arange(-_BELOW, max(result.gap, result.gap_before) + _ABOVE, _STEP)
        before, after = (
            [density_of_states(spin[source].reshape(*mesh, -1) - edges.valence, energies) for spin in levels]
            for levels, edges in zip(
                _levels(result, mesh_points(mesh)[solved]), (findings.before, findings.after), strict=True
            )
        )
        weight = 2 / result.run.spins
        return cls(energies, weight * np.array(before), weight * np.array(after))


def checked_points(system: System, kpoints: ArrayLike) -> FloatArray:
    """A user's k points for `Bands`, as rows."""
    if not system.periodic:
        raise InputError("k points need a crystal, but the run is of a molecule")
    points = np.atleast_2d(checked_k(system, kpoints))
    if len(points) > MOST_POINTS:
        raise InputError(f"there are {len(points):,} k points, but bands take at most {MOST_POINTS:,}")
    return points


def _levels(result: HybridResult, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The run's levels and the hybrid's, as (spins, points, bands), without bands that some point lacks."""
    batches = np.array_split(
        points, min(len(points) * result.run.system.size**2 // _ELEMENTS + 1, len(points))
    )
    before, after = (
        np.concatenate([levels(batch) for batch in batches], axis=1)
        for levels in (result.run.levels, result.levels)
    )
    whole = np.isfinite(before + after).all(axis=(0, 1))
    return before[..., whole], after[..., whole]
