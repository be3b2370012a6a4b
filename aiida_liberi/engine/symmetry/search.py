"""Find the symmetry operations of a molecule, a chain, a sheet or a solid.

spglib proposes those of sheets and solids. It knows only the rotations that a lattice allows, so those of
molecules and chains, which may have any axis and any order, come from matching two reference atoms. Either way
each candidate is then checked on all atoms, and keeps a record of how well it fits.
"""

import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.system import System

_PRECISION = 1e-3  # bohr: operations that fit worse than this are of no use at any tolerance
_OFF_AXIS = 0.3  # bohr: an atom nearer to an axis than this fixes the rotation about it too poorly
_RANGE = 10.0  # bohr: the distance over which a strain of the lattice changes the integrals

Candidate = tuple[FloatArray, FloatArray]  # R and t of x → R x + t


def find_operations(system: System) -> Operations:
    """The operations that the geometry has to within about 1e-3 bohr. They need not form a group.

    Two atoms are alike when they have the same orbitals, whatever their labels.
    """
    digests = {label: basis.digest for label, basis in system.bases.items()}
    kinds = np.unique([digests[symbol] for symbol in system.symbols], return_inverse=True)[1]
    box, periodic = _box(system), np.array(system.pbc)
    if periodic.sum() > 1:
        candidates = _from_spglib(box, system.positions, kinds)
    else:
        candidates = _from_reference_atoms(box[periodic], system.positions, kinds)
    inverse, identity = np.linalg.inv(box), Operations.identity(system)

    def places(positions: FloatArray) -> FloatArray:
        # The second modulo turns the 1.0 that a tiny negative number rounds to into 0.
        return np.column_stack([positions @ inverse % 1 % 1, kinds])

    tree = KDTree(places(system.positions), boxsize=[1, 1, 1, 2 * len(kinds)])
    rows = [(identity.rotations[0], identity.cell_maps[0], identity.atoms[0], identity.shifts[0], 0.0, False)]
    for rotation, translation in candidates:
        moved = system.positions @ rotation.T + translation
        atoms = tree.query(places(moved))[1]
        shifts = np.rint((moved - system.positions[atoms]) @ inverse).astype(np.int64) * periodic
        misfit = moved - system.positions[atoms] - shifts @ box
        cell_map = np.rint(box @ rotation.T @ inverse).astype(np.int64)
        cell_map = np.where(np.outer(periodic, periodic), cell_map, identity.cell_maps[0])
        strain = ((box @ rotation.T - cell_map @ box) / np.linalg.norm(box, axis=1)[:, None])[periodic]
        defect = np.ptp(misfit, axis=0).max() + _RANGE * np.abs(strain).max(initial=0)
        is_identity = atoms[0] == 0 and np.allclose(rotation, np.eye(3), atol=_PRECISION)
        if defect < 2 * _PRECISION and len(set(atoms)) == len(atoms) and not is_identity:
            rows.append((rotation, cell_map, atoms, shifts, defect, False))
    return Operations(system, *map(np.array, zip(*rows, strict=True)))


def _box(system: System) -> FloatArray:
    """The cell, with long perpendicular vectors in the directions that are not periodic."""
    periodic = np.array(system.pbc)
    box = np.zeros((3, 3)) if system.cell is None else system.cell * periodic[:, None]
    across = null_space(box)
    width = np.ptp(system.positions @ across, axis=0).max(initial=0)
    box[~periodic] = 4 * (1 + width + np.abs(box).max()) * across.T
    return box


def _from_spglib(box: FloatArray, positions: FloatArray, kinds: IntArray) -> Iterator[Candidate]:
    import spglib

    inverse = np.linalg.inv(box)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it will report a failure in future
        try:
            found = spglib.get_symmetry((box, positions @ inverse, kinds), _PRECISION)  # type: ignore[arg-type]
        except spglib.SpglibError:  # as when two like atoms coincide
            found = None
    if found is not None:
        # In a slightly strained cell these matrices are not quite orthogonal: take the nearest ones that are.
        left, _, right = np.linalg.svd(box.T @ found["rotations"] @ inverse.T)
        yield from zip(left @ right, found["translations"] @ box, strict=True)


def _from_reference_atoms(lattice: FloatArray, positions: FloatArray, kinds: IntArray) -> Iterator[Candidate]:
    """Candidates for a molecule, or for a chain with its one `lattice` vector.

    An operation is fixed by its handedness and by the images of an axis and of one atom off that axis. The axis
    is the chain's, or points from the centre of the molecule to its outermost atom.
    """
    centered = positions - positions.mean(axis=0)

    def like(atom: int, lengths: FloatArray) -> IntArray:
        return np.flatnonzero((kinds == kinds[atom]) & (np.abs(lengths - lengths[atom]) < _PRECISION))

    distances = np.linalg.norm(centered, axis=1)
    if len(lattice):
        axis, images = lattice[0], np.vstack([lattice, -lattice])
    elif distances.max() > _OFF_AXIS:
        axis, images = centered[distances.argmax()], centered[like(int(distances.argmax()), distances)]
    else:
        return
    axis = axis / np.linalg.norm(axis)
    radii = np.linalg.norm(np.cross(axis, centered), axis=1)
    atom = int(radii.argmax())
    if radii[atom] < _OFF_AXIS:  # turning a straight line about itself moves no atom, and saves nothing
        for sign, other in product((1, -1), like(atom, 0 * radii if len(lattice) else distances)):
            yield sign * np.eye(3), positions[other] - sign * positions[atom]
        return
    others, frame = like(atom, radii if len(lattice) else distances), _frame(axis, centered[atom])
    for image in images / np.linalg.norm(images, axis=1)[:, None]:
        at_same_height = np.abs(centered[others] @ image - centered[atom] @ axis) < _PRECISION
        for other, hand in product(others if len(lattice) else others[at_same_height], (1, -1)):
            rotation = (_frame(image, centered[other]) * [1, 1, hand]) @ frame.T
            yield rotation, positions[other] - rotation @ positions[atom]


def _frame(axis: FloatArray, vector: FloatArray) -> FloatArray:
    """Orthonormal columns: the unit `axis`, the direction of `vector` across it, and their cross product."""
    across = vector - (vector @ axis) * axis
    across /= np.linalg.norm(across)
    return np.column_stack([axis, across, np.cross(axis, across)])
