"""The overlaps of a system's orbitals with projectors that sit on its atoms, and the matrices made of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.dft.terms.two_centre import TwoCentreTables
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System


@dataclass(frozen=True, eq=False)
class Projection:
    """⟨p|φ⟩ for the projectors p of one atom, as [projector's function, orbital].

    The orbitals are all those of the `neighbours`, which are the links from that atom to the atoms that reach it.
    """

    atom: int
    neighbours: Pattern
    overlaps: FloatArray

    def projected(self, matrices: Blocks) -> FloatArray:
        """⟨p|D|p⟩ of density matrices, as [matrix, function, function]."""
        places = self._places(matrices.pattern)
        dense = np.where(places == MISSING, 0.0, matrices.values[:, places])
        return np.asarray(self.overlaps @ dense @ self.overlaps.T)

    def add_to(self, matrices: Blocks, operators: FloatArray) -> None:
        """Add the matrices of |p⟩ v ⟨p|, for v as [matrix, function, function], on the links that `matrices` has."""
        places = self._places(matrices.pattern)
        kept = places != MISSING
        for values, operator in zip(matrices.values, operators, strict=True):
            np.add.at(values, places[kept], (self.overlaps.T @ operator @ self.overlaps)[kept])

    def _places(self, pattern: Pattern) -> IntArray:
        """Where the element between each two orbitals lies among the values of a pattern, or `MISSING`."""
        atoms = self.neighbours.second
        cells = self.neighbours.cells
        links = pattern.find(atoms[:, None], atoms, cells - cells[:, None])
        sizes = pattern.sizes[atoms]
        owners = np.repeat(np.arange(len(atoms)), sizes)
        within = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
        starts = np.where(links == MISSING, MISSING, pattern.starts[links])[owners][:, owners]
        return np.where(starts == MISSING, MISSING, starts + within[:, None] * sizes[owners] + within)


class Projectors:
    """Some `shells` on each atom of some species, but for ghosts. Iterating gives each such atom's `Projection`."""

    def __init__(self, system: System, shells: Mapping[str, Sequence[Shell]]) -> None:
        self._system = system
        self._bases = {label: Basis(own) for label, own in shells.items() if own}
        self._tables = TwoCentreTables([*system.bases.values(), *self._bases.values()])
        self._atoms = [
            atom
            for atom, symbol in enumerate(system.symbols)
            if symbol in self._bases and atom not in system.ghosts
        ]

    def __iter__(self) -> Iterator[Projection]:
        system = self._system
        symbols = np.array(system.symbols)
        for label, basis in self._bases.items():
            atoms = [atom for atom in self._atoms if system.symbols[atom] == label]
            links = self._links_from(atoms, basis)
            bonds = links.bonds(system)
            blocks: list[FloatArray] = [np.empty(0)] * len(links)
            for other, orbitals in system.bases.items():
                chosen = np.flatnonzero(symbols[links.second] == other)
                found = self._tables.blocks(basis, orbitals, bonds[chosen], kinetic=False)[0]
                for link, block in zip(chosen, found, strict=True):
                    blocks[link] = block
            for atom in atoms:
                own = blocks[links.rows[atom] : links.rows[atom + 1]]
                yield Projection(atom, links[links.first == atom], np.hstack(own))

    def _links_from(self, atoms: list[int], projectors: Basis) -> Pattern:
        """The links from some atoms to all whose orbitals reach their projectors."""
        system = self._system
        reach = self._tables.radius(projectors)
        radii = np.array([self._tables.radius(system.bases[symbol]) for symbol in system.symbols])
        links = Pattern.within(system, (reach + radii.max()) / 2)
        is_near = np.linalg.norm(links.bonds(system), axis=1) < reach + radii[links.second]
        return links[is_near & np.isin(links.first, atoms)]


def over_functions(shells: Sequence[Shell], between_shells: FloatArray) -> FloatArray:
    """Spread a matrix [shell, shell] over the shells' functions: only those with equal l and m meet."""
    functions = np.array([(n, shell.l, m) for n, shell in enumerate(shells) for m in range(2 * shell.l + 1)])
    meet = (functions[:, None, 1:] == functions[:, 1:]).all(axis=2)
    return np.asarray(between_shells[np.ix_(functions[:, 0], functions[:, 0])] * meet)
