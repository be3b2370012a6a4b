"""Choose a grid that many symmetry operations take into itself, and sort its points into classes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.system import System

# A count may grow by this factor to suit a screw or a supercell. It is well below the factor between the two grids
# of an error estimate, which must not become the same.
_GROWTH = 1.15
_WHOLE_GRID_COST = 0.02  # the Hartree term's time for a point, over that of the orbitals' sums
_EXACT = 1e-7  # bohr: atoms that are so near to their symmetric places are left there
_ON_GRID = 1e-4  # bohr: how far from a point an exact operation may put another
_DEFECTS = 5  # and how many times its defect an inexact one may add, which a strain does across a cell
# Steps from the middle of the grid to a place on no mirror and no axis, which the wedge gathers around. It lies toward
# the origin, so that the wedge ends in the grid's first planes and not in their images.
_OFF_CENTER = np.array([-0.31, -0.17, -0.07])


def with_symmetric_atoms(operations: Operations) -> Operations:
    """The same group, for a system in which each atom is moved to the mean of the images that fall on it.

    A wedge sees only some of the atoms. Their small misfits, which cancel in a sum over the cell, would add up in it.
    """
    system = operations.system
    if operations.defects.max() < _EXACT:
        return operations
    lattice = lattice_vectors(system)
    total = np.zeros_like(system.positions)
    for g, translation in enumerate(_translations(operations)):
        images = system.positions[operations.atoms[g]] + operations.shifts[g] @ lattice
        total += (images - translation) @ operations.rotations[g]
    positions = total / len(operations)
    moved = System(
        system.symbols, positions, system.bases, cell=system.cell, pbc=system.pbc, ghosts=system.ghosts
    )
    return replace(operations, system=moved)


def symmetric_grid(operations: Operations, step: float) -> UniformGrid:
    """The cheapest grid to sum over, of some that are at least as fine as `UniformGrid.covering`."""
    plain = UniformGrid.covering(operations.system, step)
    if len(operations) == 1 or not plain.periodic:
        return plain
    translations = _translations(operations)
    origins = _origins(operations, translations)
    grids = [
        plain.divided(counts).through(origin) for counts in _counts(plain, operations) for origin in origins
    ]

    def cost(grid: UniformGrid) -> float:
        return grid.size * (1 / len(_index_maps(grid, operations, translations)) + _WHOLE_GRID_COST)

    return min(grids, key=cost)


def point_classes(grid: UniformGrid, operations: Operations) -> IntArray:
    """For each point, the number of the one that stands for all its images. Those form a compact wedge."""
    maps = _index_maps(grid, operations, _translations(operations))
    if len(maps) == 1:
        return np.arange(grid.size)
    shape = np.array(grid.shape)
    chosen = np.full(grid.size, -1)
    _choose_nearest(maps, shape, grid.periodic, grid.steps, shape // 2 + _OFF_CENTER, chosen)
    return chosen


def _translations(operations: Operations) -> FloatArray:
    """The t of each x → R x + t. An operation only permutes the atoms, so their centre moves with their cells."""
    center = operations.system.positions.mean(axis=0)
    moved = center + operations.shifts.mean(axis=1) @ lattice_vectors(operations.system)
    return np.asarray(moved - operations.rotations @ center)


def _origins(operations: Operations, translations: FloatArray) -> list[FloatArray]:
    """Places that are likely to lie on the axes and mirrors.

    They are the atom with the fewest images, the centre of its images, and a centre of inversion.
    """
    stays = (operations.atoms == operations.atoms[0]).sum(axis=0)
    atom = operations.system.positions[stays.argmax()]
    images = operations.rotations @ atom + translations
    inversions = np.isclose(np.trace(operations.rotations, axis1=1, axis2=2), -3)
    return [atom, images.mean(axis=0), *translations[inversions][:1] / 2]


def _counts(grid: UniformGrid, operations: Operations) -> Iterator[IntArray]:
    """Numbers of points along the periodic axes that are worth a try.

    A rotation needs equal counts along the axes that it mixes, and a translation by 1/m needs multiples of m.
    """
    own = np.array(grid.shape[: grid.periodic])
    lattice = grid.steps[: grid.periodic] * own[:, None]
    turned = lattice @ operations.rotations.transpose(0, 2, 1) @ np.linalg.pinv(lattice)
    mixed = np.rint(turned).any(axis=0)
    for least in (own, np.where(mixed | mixed.T, own, 0).max(axis=1)):
        multiples = np.arange(1, least.max() + 1)[:, None]
        rounded = -(-least // multiples) * multiples
        # An axis that cannot afford a multiple may not need it.
        yield from np.unique(np.where(rounded <= _GROWTH * least, rounded, least), axis=0)


def _index_maps(grid: UniformGrid, operations: Operations, translations: FloatArray) -> IntArray:
    """The operations that take the grid into itself, as matrices that take (i, j, k, 1) to the image's indices."""
    turns = operations.rotations.transpose(0, 2, 1)
    shifts = grid.origin @ turns + translations - grid.origin
    maps = np.concatenate([grid.steps @ turns, shifts[:, None]], axis=1) @ np.linalg.inv(grid.steps)
    whole = np.rint(maps)
    misfits = (maps - whole) @ grid.steps * np.array([*grid.shape, 1])[:, None]
    fits = np.abs(misfits).max(axis=(1, 2)) < _ON_GRID + _DEFECTS * operations.defects.max()
    return whole[fits].astype(np.int64)


@compiled
def _choose_nearest(
    maps: IntArray, shape: IntArray, periodic: int, steps: FloatArray, center: FloatArray, chosen: IntArray
) -> None:
    """Give each point, in `chosen`, the number of its image that is nearest to the indices `center`.

    The operations are applied to one point of each class only, so the time does not grow with their number.
    """
    images = np.empty(len(maps), np.int64)
    for point in range(len(chosen)):
        if chosen[point] >= 0:
            continue
        i, j, k = point // (shape[1] * shape[2]), point // shape[2] % shape[1], point % shape[2]
        found = 0
        nearest = point
        shortest = np.inf
        for g in range(len(maps)):
            image = 0
            inside = True
            x = y = z = 0.0
            for axis in range(3):
                index = i * maps[g, 0, axis] + j * maps[g, 1, axis] + k * maps[g, 2, axis] + maps[g, 3, axis]
                if axis < periodic:
                    index %= shape[axis]
                inside &= 0 <= index < shape[axis]
                image = image * shape[axis] + index
                x += (index - center[axis]) * steps[axis, 0]
                y += (index - center[axis]) * steps[axis, 1]
                z += (index - center[axis]) * steps[axis, 2]
            if inside and chosen[image] < 0:
                images[found] = image
                found += 1
                if x * x + y * y + z * z < shortest:
                    shortest = x * x + y * y + z * z
                    nearest = image
        for n in range(found):
            chosen[images[n]] = nearest
