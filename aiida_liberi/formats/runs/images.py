"""Which periodic images a run's matrices join, and so whether it is a molecule, a chain, a sheet or a solid.

All three codes put every system into a cell. A *link* (a, b, T) says that atom a of the home cell has matrix
elements with atom b of the cell T. Moving each atom a by s_a lattice vectors turns T into T + s_a - s_b. A
direction is periodic if no such moves bring all T to zero along it.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.relinking import in_cells, restricted
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within
from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures.structure import Structure

_NEGLIGIBLE = 1e-9  # elements of S, and of H in hartree, that make no link
# H joins two orbitals that both reach a pseudopotential's projector, whose radius is at most about this in bohr.
_PROJECTOR_RADIUS = 2.5
_SHORTEST_VECTOR = 1.0  # bohr: no two atoms of one kind lie closer

Links = tuple[IntArray, IntArray, IntArray]  # a, b, and T as (links, 3)


@dataclass(frozen=True, eq=False)
class Arranged:
    """A structure with its true periodic directions, its S and H, and its density matrices if the code kept them.

    `folded` says that they are still the matrices of Γ, because some atoms meet in more than one image.
    """

    structure: Structure
    matrices: Blocks
    density: Blocks | None
    folded: bool = False


def rejoined(structure: Structure, matrices: Blocks, density: Blocks | None) -> Arranged:
    """Find the periodic directions from the matrices.

    Along the other directions, atoms that the code wrapped across a face of the cell are moved back to their
    neighbours.
    """
    strong = matrices.pattern[matrices.largest() > _NEGLIGIBLE]
    structure, moves = _moved(structure, (strong.first, strong.second, strong.cells))
    finite = ~np.array(structure.pbc)

    def moved(blocks: Blocks) -> Blocks:
        if moves.any():
            old = blocks.pattern
            blocks = in_cells(blocks, old.cells + moves[old.first] - moves[old.second])
        return restricted(blocks, np.count_nonzero(blocks.pattern.cells[:, finite], axis=1) == 0)

    return Arranged(structure, moved(matrices), None if density is None else moved(density))


def unfolded(structure: Structure, radii: FloatArray, matrices: Blocks, density: Blocks | None) -> Arranged:
    """What `rejoined` gives, for a Γ-only run whose blocks are Σ_T M(T). `radii` are the atoms' cut-offs.

    The sum is taken apart here if each pair of atoms meets in only one T.
    """
    assert structure.cell is not None
    shortest = np.linalg.norm(structure.cell, axis=1).min()
    if shortest < _SHORTEST_VECTOR:
        raise InputError(f"{structure.name}: a lattice vector is only {shortest:.2g} bohr long")
    structure, _ = _moved(structure, _links_within(structure, radii))
    if not any(structure.pbc):
        return Arranged(structure, matrices, density)
    first, second, cells = _links_within(structure, radii + _PROJECTOR_RADIUS)
    if len(np.unique(first * len(radii) + second)) < len(first):
        return Arranged(structure, matrices, density, folded=True)
    # With one T for each pair, the links and their folded ones are in the same order.
    true = Pattern.of(matrices.pattern.sizes, first, second, cells)
    home = Pattern.of(true.sizes, true.first, true.second, np.zeros_like(true.cells))
    if density is not None:
        density = Blocks(true, density.on(home).values)
    return Arranged(structure, Blocks(true, matrices.on(home).values), density)


def _links_within(structure: Structure, radii: FloatArray) -> Links:
    """The links between atoms whose spheres meet, along the structure's periodic directions."""
    assert structure.cell is not None
    lattice = structure.cell * np.array(structure.pbc)[:, None]
    found = [
        images_within(structure.positions - own, radii + radius, lattice)
        for own, radius in zip(structure.positions, radii, strict=True)
    ]
    seconds, cells = zip(*found, strict=True)
    first = np.repeat(np.arange(len(radii)), [len(second) for second in seconds])
    return first, np.concatenate(seconds), np.vstack(cells)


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
