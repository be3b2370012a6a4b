"""Which points of a k mesh are equivalent, what it costs to solve them, and which mesh has a wanted fineness.

The *period* of a mesh is the shortest vector of its supercell. It does not depend on the basis of the lattice.
"""

import math

import numpy as np

from aiida_liberi.dft.matrices.bloch import is_real_point, mesh_points
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within, is_forward, lattice_vectors, reducing_steps
from aiida_liberi.engine.system import System

Mesh = tuple[int, int, int]

CENTRED: Mesh = (0, 0, 0)  # the `shift` of a mesh that holds Γ
COMPLEX_WORK = 3  # a complex matrix takes so many times as long to diagonalise as a real one

_ALIKE = 1.1  # the ratio of two lattice vectors below which they need the same number of points
_ON_MESH = 1e-6  # steps of the mesh: the rounding of a point's image
_ROUNDING = 1e-4  # bohr


def shifted_points(kmesh: Mesh, shift: Mesh) -> FloatArray:
    """The `mesh_points`, moved by half a step along each axis whose `shift` is 1."""
    return np.asarray(mesh_points(kmesh) + np.array(shift) / kmesh / 2)


def first_equivalents(kmesh: Mesh, cell_maps: IntArray, shift: Mesh = CENTRED) -> IntArray:
    """For each point, the first to which time reversal and a group, given by its `Operations.cell_maps`, take it."""
    points = shifted_points(kmesh, shift)
    first = np.arange(len(points))
    for cell_map in np.unique(np.concatenate([cell_maps, -cell_maps]), axis=0):
        steps = (cell_map * np.array(kmesh)[:, None]) @ points.T - np.array(shift)[:, None] / 2
        nearest = np.rint(steps).astype(np.int64)
        images = np.ravel_multi_index(tuple(nearest), kmesh, mode="wrap")
        earlier = (images < first) & (np.abs(steps - nearest) < _ON_MESH).all(axis=0)
        first[earlier] = images[earlier]
    return first


def work_of(points: FloatArray, functions: int) -> float:
    """The cost of diagonalising at some points: n³ for each real matrix. A core does about 4e9 of that in a second."""
    return float(np.where(is_real_point(points), 1, COMPLEX_WORK).sum()) * functions**3


def mesh_work(system: System, symmetry: Symmetry, kmesh: Mesh) -> float:
    """The `work_of` the irreducible points of a mesh."""
    kept = np.unique(first_equivalents(kmesh, symmetry.keeping(kmesh).operations.cell_maps))
    return work_of(mesh_points(kmesh)[kept], system.size)


def period_of(system: System, kmesh: Mesh) -> float:
    """The period of a mesh in bohr. That of a molecule is infinite."""
    periods = lattice_vectors(system) * np.array(kmesh)[:, None]
    lengths = np.linalg.norm(reducing_steps(periods) @ periods, axis=1)
    return float(lengths[list(system.pbc)].min(initial=math.inf))


def mesh_with_period(system: System, symmetry: Symmetry, period: float) -> Mesh:
    """The mesh with about the fewest irreducible points among those with at least this period."""
    if not system.periodic:
        return 1, 1, 1
    even = math.ceil((period - _ROUNDING) / period_of(system, (1, 1, 1)))
    # The first of these is the even mesh, which is always fine enough.
    meshes = np.argwhere(_fine_enough(system, period, even))[::-1] + 1
    maps = np.unique(symmetry.operations.cell_maps, axis=0)
    maps = np.unique(np.concatenate([maps, -maps]), axis=0)
    kept = sum(~(meshes[:, :, None] * own % meshes[:, None, :]).any(axis=(1, 2)) for own in maps)
    costs = meshes.prod(axis=1) / kept
    best = costs.argmin() if costs.min() < _worth_uneven(system) * costs[0] else 0
    first, second, third = meshes[best].tolist()
    return first, second, third


def _worth_uneven(system: System) -> float:
    """The share of the even mesh's irreducible points below which another mesh is taken.

    An even mesh is the same in every basis. In a lattice whose shortest vectors are alike, another one could only
    pack its supercells better, which gains √2 at most.
    """
    lattice = lattice_vectors(system)
    lengths = np.linalg.norm(reducing_steps(lattice) @ lattice, axis=1)[list(system.pbc)]
    return 0.6 if lengths.max() < _ALIKE * lengths.min() else 0.9


def _fine_enough(system: System, period: float, most: int) -> np.ndarray:
    """Whether each mesh with up to `most` points along each periodic axis has the period, by its counts less one."""
    short = images_within(np.zeros((1, 3)), np.array([period - _ROUNDING]), lattice_vectors(system))[1]
    short = short[short.any(axis=1) & is_forward(short)]
    # A translation belongs to the supercell if each of its three numbers is a multiple of the mesh's.
    first, second, third = (
        short[:, axis] % np.arange(1, (most if periodic else 1) + 1)[:, None] == 0
        for axis, periodic in enumerate(system.pbc)
    )
    return np.array([(second[:, row].astype(float) @ third[:, row].T) == 0 for row in first])
