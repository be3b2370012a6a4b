"""One-electron matrices: the overlap of any system, and a molecule's kinetic energy and nuclear attraction."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.attraction import SplitCoulomb
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.one_center import (
    one_center_kinetic,
    one_center_overlap,
    one_center_potential,
)
from aiida_liberi.engine.overlaps.pairs import PairKey, PairList
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.species import significant_radials
from aiida_liberi.engine.overlaps.two_center import TwoCenter
from aiida_liberi.engine.settings import TIGHTEST, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.accuracy import warn_of_steps
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks
from aiida_liberi.stages.transform import transform_orbitals

_COINCIDENT = 1e-11  # bohr; two atoms that are closer than this are one centre
_EACH_NUCLEUS = 0.1  # the share of the tolerance for the attraction by one nucleus nearby


def overlap_blocks(system: System, settings: Settings, resources: Resources) -> Blocks:
    """S(T) in the standard order, on the links whose orbitals meet. Each is there both ways."""
    matrices, error = _PairIntegrals(system, settings.tolerance, None).matrices(resources)
    _warn_if_missed(error, settings.tolerance)
    return matrices


def one_electron_matrices(system: System, settings: Settings, resources: Resources) -> FloatArray:
    """S, T and V of a molecule, as (3, n, n). V is the attraction of point nuclei with their full charge."""
    for atom, element in enumerate(system.elements):
        if element == "X" and atom not in system.ghosts:
            raise InputError(
                f"the nuclear charge of {system.symbols[atom]!r} is unknown: name it in elements="
            )
    warn_of_steps(system, settings.tolerance)
    distances = np.linalg.norm(system.positions[:, None] - system.positions, axis=2)
    own = _PairIntegrals(system, settings.tolerance, (distances <= _COINCIDENT) @ system.charges)
    require_memory(8 * 3 * system.size**2, "the overlap", "use a smaller molecule")
    blocks, error = own.matrices(resources)
    matrices = blocks.dense()[1][:, 0]
    if (distances[system.charges > 0] > _COINCIDENT).any():
        with one_blas_thread():
            others = _OtherNuclei.of(system, settings, distances)
        attraction, further = others.matrix(resources)
        matrices[2] += attraction
        error = max(error, further)
    _warn_if_missed(error, settings.tolerance)
    return (matrices + matrices.swapaxes(1, 2)) / 2


@dataclass(frozen=True, eq=False)
class _PairIntegrals:
    """The integrals that involve only the two atoms of a pair. A task is the pairs of two species.

    They are S alone; or, given the nuclear charge at the place of each atom, S, T and the attraction by those two.
    """

    system: System
    tolerance: float
    charges: FloatArray | None

    @cached_property
    def _radials(self) -> dict[str, Radials]:
        return {
            label: significant_radials(basis, self._two_center_tolerance)
            for label, basis in self.system.bases.items()
        }

    @cached_property
    def _over_r(self) -> dict[str, Radials]:
        return {label: replace(own, over_r=own.over_r + 1) for label, own in self._radials.items()}

    @property
    def _two_center_tolerance(self) -> float:
        return (
            self.tolerance
            if self.charges is None
            else max(self.tolerance / (1 + self.charges.max()), TIGHTEST)
        )

    @cached_property
    def _two_center(self) -> TwoCenter:
        return TwoCenter(max(own.radius for own in self._radials.values()), self._two_center_tolerance)

    @cached_property
    def _tasks(self) -> list[PairList]:
        pairs = PairList.within(self.system, {label: own.radius for label, own in self._radials.items()})
        kinds = np.unique(np.array(self.system.symbols)[pairs.atoms], axis=0, return_inverse=True)[1].ravel()
        return [pairs[kinds == kind] for kind in range(kinds.max() + 1)]

    def matrices(self, resources: Resources) -> tuple[Blocks, float]:
        """The matrices, and their likely error."""
        count = 1 if self.charges is None else 3
        first, second = np.vstack([pairs.atoms for pairs in self._tasks]).T
        cells = np.vstack([pairs.cells for pairs in self._tasks])
        one_way = Pattern.of(np.diff(self.system.offsets), first, second, cells)
        pattern = one_way.union(one_way.reversed())
        require_memory(8 * count * pattern.elements, "the overlap", "use a smaller cell")
        matrices = Blocks.zeros(pattern, count)
        errors = [0.0]

        def put(links: IntArray, blocks: FloatArray) -> None:
            flat = blocks.reshape(count, len(links), -1)
            matrices.values[:, pattern.starts[links, None] + np.arange(flat.shape[2])] = flat

        def place(task: int, result: tuple[FloatArray, float]) -> None:
            blocks, error = result
            pairs = self._tasks[task]
            left, right = pairs.atoms.T
            put(pattern.find(left, right, pairs.cells), blocks)
            put(pattern.find(right, left, -pairs.cells), blocks.swapaxes(2, 3))
            errors.append(error)

        run_tasks(_PairIntegrals.blocks, self, range(len(self._tasks)), place, resources)
        return matrices, max(errors)

    def blocks(self, task: int) -> tuple[FloatArray, float]:
        """The blocks of a task as [matrix, pair, left function, right function], and their likely error."""
        pairs, charges = self._tasks[task], self.charges
        left, right = (self.system.symbols[atom] for atom in pairs.atoms[0])
        apart = np.linalg.norm(pairs.bonds, axis=1) > _COINCIDENT
        blocks, error = np.zeros((1 if charges is None else 3, len(pairs), *pairs.shapes[0])), 0.0
        if apart.any():
            bonds, radials, over_r = pairs.bonds[apart], self._radials, self._over_r
            blocks[:2, apart], error = self._two_center.blocks(
                radials[left], radials[right], bonds, charges is not None
            )
            if charges is not None:
                sides = (over_r[left], radials[right]), (radials[left], over_r[right])
                for side, charge in zip(sides, charges[pairs.atoms[apart].T], strict=True):
                    potential, own_error = self._two_center.blocks(*side, bonds, kinetic=False)
                    blocks[2, apart] -= charge[:, None, None] * potential[0]
                    error = max(error, charge.max() * own_error)
        if not apart.all():
            bases = self.system.bases[left], self.system.bases[right]
            blocks[0, ~apart] = one_center_overlap(*bases)
            if charges is not None:
                blocks[1, ~apart], own_error = one_center_kinetic(*bases)
                error = max(error, own_error)
                blocks[2, ~apart] = -charges[pairs.atoms[~apart, 0], None, None] * one_center_potential(
                    *bases
                )
        return blocks, error


_Blocks = list[
    tuple[np.ndarray, np.ndarray, FloatArray]
]  # the rows, the columns and the values of some blocks


@dataclass(frozen=True, eq=False)
class _OtherNuclei:
    """The attraction of each product by the nuclei that lie on neither of its atoms.

    The first tasks are the short-range terms, one for each of the `nuclei`. The others are the long-range terms, one
    for each of the `groups` of pairs that share an expansion. `distances` is [atom, atom].
    """

    pairs: PairList
    distances: FloatArray
    nuclei: np.ndarray
    groups: list[tuple[PairKey, list[int]]]
    coulomb: SplitCoulomb
    builder: PairBuilder

    @classmethod
    def of(cls, system: System, settings: Settings, distances: FloatArray) -> "_OtherNuclei":
        charges, apart = system.charges, np.where(distances > _COINCIDENT, distances, np.inf)
        coulomb = SplitCoulomb.of(apart[charges > 0].min(), charges.max(), settings.tolerance)
        builder = PairBuilder.of(transform_orbitals(system.bases, settings).bases, settings)
        builder = replace(
            builder, envelope=coulomb.envelope(charges.max(), (charges / apart).sum(axis=1).max())
        )
        pairs, groups = builder.pairs_of(system), dict[PairKey, list[int]]()
        for pair, key in enumerate(pairs.keys()):
            if (distances[pairs.atoms[pair]].min(axis=0)[charges > 0] > _COINCIDENT).any():
                groups.setdefault(key, []).append(pair)
        return cls(pairs, distances, np.flatnonzero(charges), list(groups.items()), coulomb, builder)

    def matrix(self, resources: Resources) -> tuple[FloatArray, float]:
        """The attraction as (n, n), and its likely error."""
        size, results = self.pairs.system.size, dict[int, tuple[_Blocks, float]]()
        run_tasks(
            _OtherNuclei.blocks,
            self,
            range(len(self.nuclei) + len(self.groups)),
            results.__setitem__,
            resources,
        )
        matrix = np.zeros((size, size))
        for task in sorted(results):  # in a fixed order, so that the sum does not depend on the workers
            for rows, columns, values in results[task][0]:
                matrix[np.ix_(rows, columns)] -= values
        return matrix, max(error for _, error in results.values())

    def blocks(self, task: int) -> tuple[_Blocks, float]:
        """The blocks of Σ Z/r that a task adds, and their likely error."""
        if task < len(self.nuclei):
            return self._short_range(int(self.nuclei[task]))
        (key, members), system, blocks = self.groups[task - len(self.nuclei)], self.pairs.system, _Blocks()
        density, pairs, charges = self.builder.density(*key), self.pairs[np.array(members)], system.charges
        for (i, j), origin, bond in zip(pairs.atoms, pairs.origins, pairs.bonds, strict=True):
            others = (charges > 0) & (self.distances[[i, j]].min(axis=0) > _COINCIDENT)
            values = self.coulomb.long_range(
                density, bond, system.positions[others] - origin, charges[others]
            )
            rows, columns = self._functions(i), self._functions(j)
            values = values.reshape(len(rows), len(columns))
            blocks += [(rows, columns, values), (columns, rows, values.T)][: 1 + (i != j)]
        return blocks, density.error

    def _short_range(self, nucleus: int) -> tuple[_Blocks, float]:
        system, distances = self.pairs.system, self.distances[nucleus]
        radials = [self.builder.species[symbol].radials for symbol in system.symbols]
        reach = np.array([own.radius for own in radials]) + self.coulomb.radius
        atoms, charge = (
            np.flatnonzero((distances > _COINCIDENT) & (distances < reach)),
            system.charges[nucleus],
        )
        if not len(atoms):
            return [], 0.0
        allowed = max(_EACH_NUCLEUS * self.builder.settings.tolerance / charge, TIGHTEST / 10)
        places = system.positions[atoms] - system.positions[nucleus]
        matrix, error = self.coulomb.short_range([radials[atom] for atom in atoms], places, allowed)
        functions = np.concatenate([self._functions(atom) for atom in atoms.tolist()])
        return [(functions, functions, charge * matrix)], charge * error

    def _functions(self, atom: int) -> np.ndarray:
        return np.arange(*self.pairs.system.offsets[atom : atom + 2])


def _warn_if_missed(error: float, tolerance: float) -> None:
    if error > tolerance:
        warnings.warn(
            f"the one-electron integrals may be off by {error:.1e}, above the tolerance of {tolerance:g}: "
            "the orbitals are too sharp or too rough for it",
            AccuracyWarning,
            stacklevel=4,
        )
