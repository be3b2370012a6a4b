"""The coefficients of the fit on each atom, for the functions of all its neighbours, strongest first."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.auxiliary import product_uses
from aiida_liberi.engine.local_fit.fit import Bonds, LocalFit, Table
from aiida_liberi.engine.local_fit.pair_kernel import CHUNK
from aiida_liberi.engine.local_fit.turning import interpolated, turned_coefficients
from aiida_liberi.engine.system import System


class Neighbourhood(NamedTuple):
    """One atom's share of all the products in which it takes part.

    Attributes
    ----------
    links
        The neighbours that count, as links of `Neighbours.pattern`. The atom itself is one, at the place `own`.
    owners, functions
        For each of their functions that counts: its neighbour's place in `links`, and its number on that atom.
    squares
        Each function's share of the squared coefficients, falling.
    chunks
        C as [chunk, auxiliary function, (a function of the chunk, a function of the atom)].
    """

    links: IntArray
    own: int
    owners: IntArray
    functions: IntArray
    squares: FloatArray
    chunks: np.ndarray

    def matrix(self, width: int, count: int) -> np.ndarray:
        """C as [j, (i, P)] for the first `count` functions j and `width` auxiliary ones, with zeros past their last."""
        chunks = self.chunks[: -(-count // CHUNK), :width]
        matrix = np.zeros((len(chunks), chunks.shape[2], width), np.float32)
        matrix[..., : chunks.shape[1]] = chunks.swapaxes(1, 2)
        return matrix.reshape(len(chunks) * CHUNK, -1)[:count]


class _Made(dict[int, Neighbourhood]):
    """The neighbourhoods that this process has needed. They dwarf their tables, so a copy starts empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Made, ()


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The links of atoms whose orbitals overlap, with their `vectors`. `kinds` has each atom's species in the fit."""

    fit: LocalFit
    kinds: IntArray
    pattern: Pattern
    vectors: FloatArray
    table: Table
    negligible: float
    _made: _Made

    @classmethod
    def of(cls, system: System, fit: LocalFit, kinds: IntArray, negligible: float) -> "Neighbours":
        """Tabulate the coefficients for a system. The weakest products of an atom may add up to `negligible`."""
        pattern = Pattern.within(system, np.array([species.radius for species in fit.species])[kinds])
        table = fit.coefficient_table(bonds_of(system, pattern, kinds))
        return cls(fit, kinds, pattern, pattern.bonds(system), table, negligible, _Made())

    def __getitem__(self, atom: int) -> Neighbourhood:
        if atom not in self._made:
            self._made[atom] = self._neighbourhood(atom)
        return self._made[atom]

    def _neighbourhood(self, atom: int) -> Neighbourhood:
        pattern = self.pattern
        links = np.arange(pattern.rows[atom], pattern.rows[atom + 1])
        others = pattern.second[links]
        values = np.concatenate([self._coefficients(link) for link in links], axis=1)
        sizes = pattern.sizes[others]
        owners = np.repeat(np.arange(len(links)), sizes)
        functions = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
        uses = np.concatenate([self.fit.uses[kind] for kind in self.kinds[others]])
        weights = product_uses(uses, self.fit.uses[self.kinds[atom]]) ** 2
        squares = (np.einsum("pji,pji->ji", values, values) * weights).sum(axis=1)
        squares /= squares.sum() or 1.0
        order = np.argsort(-squares, kind="stable")
        order = order[: max((np.cumsum(squares[order[::-1]]) > self.negligible**2).sum(), 1)]
        own = int(np.flatnonzero((others == atom) & ~pattern.cells[links].any(axis=1))[0])
        used = np.union1d(owners[order], own)
        # The last chunk is filled up with functions that are never read.
        values = values.take(np.resize(order, -(-len(order) // CHUNK) * CHUNK), axis=1)
        return Neighbourhood(
            links=links[used],
            own=int(np.searchsorted(used, own)),
            owners=np.searchsorted(used, owners[order]),
            functions=functions[order],
            squares=squares[order],
            chunks=values.reshape(len(values), -1, CHUNK * values.shape[2]).swapaxes(0, 1).copy(),
        )

    def _coefficients(self, link: int) -> np.ndarray:
        """C[P, j, i] on the first atom of a link."""
        a = self.kinds[self.pattern.first[link]]
        b = self.kinds[self.pattern.second[link]]
        own = self.fit.species[a]
        flat = interpolated(self.table.values[a, b], self.table.first[link], self.table.weights[link])
        return turned_coefficients(
            flat, self.vectors[link], own.l, own.orbital_l, self.fit.species[b].orbital_l
        )


def bonds_of(system: System, pattern: Pattern, kinds: IntArray) -> Bonds:
    """The species and the lengths of a pattern's links."""
    species = np.column_stack([kinds[pattern.first], kinds[pattern.second]])
    return Bonds(species, np.linalg.norm(pattern.bonds(system), axis=1))
