"""Which periodic images a run's matrices join, and so whether it is a molecule, a chain, a sheet or a solid.

All three codes put every system into a cell. A *link* (a, b, T) says that atom a of the home cell has matrix
elements with atom b of the cell T. Moving each atom a by s_a lattice vectors turns T into T + s_a - s_b. A
direction is periodic if no such moves bring all T to zero along it.
"""

from dataclasses import replace

import numpy as np

from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within
from aiida_liberi.formats.structures.structure import Structure

_NEGLIGIBLE = 1e-9  # elements of S, and of H in hartree, that make no link
# H joins two orbitals that both reach a pseudopotential's projector, whose radius is at most about this in bohr.
_PROJECTOR_RADIUS = 2.5

Links = tuple[IntArray, IntArray, IntArray]  # a, b, and T as (links, 3)


def rejoined(
    structure: Structure, offsets: IntArray, matrices: CellMatrices
) -> tuple[Structure, CellMatrices]:
    """The structure with its true periodic directions, and its matrices (matrices, cells, n, n).

    Along the other directions, atoms that the code wrapped across a face of the cell are moved back to their
    neighbours. `offsets` has the index of each atom's first function, and then n.
    """
    largest = np.abs(matrices.values).max(axis=0)
    for axis in (1, 2):
        largest = np.maximum.reduceat(largest, offsets[:-1], axis)
    index, first, second = np.nonzero(largest)
    cells, strong = matrices.cells[index], largest[index, first, second] > _NEGLIGIBLE
    structure, moves = _moved(structure, (first[strong], second[strong], cells[strong]))
    if not moves.any():
        kept = ~(matrices.cells * ~np.array(structure.pbc)).any(axis=1)
        return structure, CellMatrices(matrices.cells[kept], matrices.values[:, kept])
    cells = cells + moves[first] - moves[second]
    kept = ~(cells * ~np.array(structure.pbc)).any(axis=1)
    return structure, _placed(matrices, offsets, index[kept], (first[kept], second[kept], cells[kept]))


def unfolded(
    structure: Structure, offsets: IntArray, radii: FloatArray, matrices: CellMatrices
) -> tuple[Structure, CellMatrices] | None:
    """What `rejoined` gives, for a Γ-only run whose one block is Σ_T M(T). `radii` are the atoms' cut-offs.

    The sum can be taken apart if each pair of atoms meets in only one T. Otherwise the result is None.
    """
    assert structure.cell is not None
    if np.linalg.norm(structure.cell, axis=1).min() < 2 * radii.max():
        return None
    structure, _ = _moved(structure, _links_within(structure, radii))
    if not any(structure.pbc):
        return structure, matrices
    first, second, cells = _links_within(structure, radii + _PROJECTOR_RADIUS)
    if len(np.unique(first * len(radii) + second)) < len(first):
        return None
    return structure, _placed(matrices, offsets, np.zeros_like(first), (first, second, cells))


def _links_within(structure: Structure, radii: FloatArray) -> Links:
    """The links between atoms whose spheres meet, along the structure's periodic directions."""
    from ase.geometry import minkowski_reduce

    assert structure.cell is not None
    # In a reduced cell the search for images stays short however skew the run's cell is.
    vectors, steps = minkowski_reduce(structure.cell, structure.pbc)
    lattice, positions = np.array(vectors) * np.array(structure.pbc)[:, None], structure.positions
    found = [
        images_within(positions - own, radii + radius, lattice)
        for own, radius in zip(positions, radii, strict=True)
    ]
    seconds, cells = zip(*found, strict=True)
    first = np.repeat(np.arange(len(radii)), [len(second) for second in seconds])
    return first, np.concatenate(seconds), np.vstack(cells) @ steps


def _moved(structure: Structure, links: Links) -> tuple[Structure, IntArray]:
    """The structure with the periodic directions that the links imply, and the moves s that made it."""
    first, second, cells = links
    atoms = len(structure.symbols)
    moves, group = np.zeros((atoms, 3), np.int64), np.full(atoms, -1)
    # Each group of linked atoms grows from its first atom, which stays. A new atom moves so that T becomes 0.
    while (group < 0).any():
        start = int(np.argmax(group < 0))
        group[start] = start
        while len(onward := np.flatnonzero((group[first] == start) & (group[second] < 0))):
            reached, which = np.unique(second[onward], return_index=True)
            group[reached], moves[reached] = start, moves[first[onward[which]]] + cells[onward[which]]
    periodic = np.count_nonzero(cells + moves[first] - moves[second], axis=0) > 0
    moves[:, periodic] = 0
    shifts = 0 if structure.cell is None else moves @ structure.cell
    return replace(structure, positions=structure.positions + shifts, pbc=tuple(periodic.tolist())), moves


def _placed(matrices: CellMatrices, offsets: IntArray, origins: IntArray, links: Links) -> CellMatrices:
    """New matrices in which each link has the block of its two atoms from the old cell number `origins`."""
    first, second, cells = links
    listed, places = np.unique(np.vstack([cells, [0, 0, 0]]), axis=0, return_inverse=True)
    values = np.zeros((len(matrices.values), len(listed), *matrices.values.shape[2:]))
    for a, b, origin, place in zip(first, second, origins, places.ravel(), strict=False):
        block = slice(offsets[a], offsets[a + 1]), slice(offsets[b], offsets[b + 1])
        values[:, place, block[0], block[1]] = matrices.values[:, origin, block[0], block[1]]
    return CellMatrices(listed, values)
