"""Whether a structure with a cell is a molecule in a box or a crystal."""

import itertools

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures.structure import ANGSTROM, Structure
from aiida_liberi.formats.text.source import warn

# A wider gap to the images makes a molecule. Contacts in molecular crystals are shorter, and boxes are roomier.
_VACUUM = 5 * ANGSTROM
_NONE = (False, False, False)
_AS_MOLECULE = "and is taken as a molecule; --periodic (periodic=True) takes it as a crystal"
_AS_CRYSTAL = "and is taken as a crystal; --molecule (periodic=False) takes it as a molecule"


def periodic_directions(structure: Structure, periodic: bool | None) -> tuple[bool, ...]:
    """Whether each lattice vector is periodic.

    `periodic` is the user's choice. If it is None and there is a cell, the vacuum around the atoms decides, and
    a warning says how.
    """
    name, cell = structure.name, structure.cell
    if periodic not in (None, True, False):
        raise InputError(f"periodic must be True, False or None, not {periodic!r}")
    if cell is None or not cell.any():
        if periodic:
            raise InputError(f"{name} has no cell, so it cannot be taken as periodic")
        return _NONE
    pbc = tuple(bool(cell[i].any()) and (structure.pbc[i] or not any(structure.pbc)) for i in range(3))
    vectors = cell[list(pbc)]
    if not any(pbc) or np.linalg.svd(vectors, compute_uv=False).min() < 1e-3:
        if periodic is False:
            return _NONE
        raise InputError(
            f"{name}: the lattice vectors are zero or linearly dependent; --molecule ignores them"
        )
    if periodic:
        return pbc
    gap, bonded = _contact(structure, vectors)
    away = f"{gap / ANGSTROM:.1f} Å"
    if periodic is False:
        if bonded:
            warn(f"{name} is taken as a molecule, which cuts bonds that cross the boundary of its cell")
    elif not any(structure.pbc):
        warn(f"{name} has a cell that it marks as not periodic, {_AS_MOLECULE}")
    elif gap > _VACUUM:
        warn(f"{name} has a cell with {away} of vacuum, {_AS_MOLECULE}")
    else:
        warn(f"{name} has a cell, with images {away} away, {_AS_CRYSTAL}")
        return pbc
    return _NONE


def _contact(structure: Structure, vectors: FloatArray) -> tuple[float, bool]:
    """The distance from the atoms to their nearest image, and whether that is the length of a bond."""
    from ase.geometry import minkowski_reduce
    from scipy.spatial import KDTree

    cell = np.vstack([vectors, np.zeros((3 - len(vectors), 3))])
    reduced = np.array(minkowski_reduce(cell, cell.any(axis=1))[0])[: len(vectors)]
    positions, tree = structure.positions, KDTree(structure.positions)
    shifts = np.array([n for n in itertools.product((-1, 0, 1), repeat=len(vectors)) if any(n)]) @ reduced
    distances, partners = tree.query(positions[None] + shifts[:, None])
    elements = [structure.species[symbol].element or "X" for symbol in structure.symbols]
    radii = np.array([covalent_radii[atomic_numbers[element]] for element in elements]) * ANGSTROM
    return float(distances.min()), bool((distances < 1.2 * (radii + radii[partners])).any())
