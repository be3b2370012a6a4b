"""Real matrices M(T) of a molecule or a crystal, held as one block for each link between two atoms.

Their Bloch sums are M(k) = Σ_T exp(2πi k·T) M(T). T counts lattice vectors, and k counts reciprocal vectors.
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.matrices import block_loops
from aiida_liberi.dft.matrices.bloch import is_real_point
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.engine.common.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Blocks:
    """Some matrices with one pattern, such as one for each spin channel.

    `values` is (matrices, elements), in double precision. Each row holds the blocks of the pattern's links one
    after another, row by row. Blocks of links that the pattern lacks are zero.
    """

    pattern: Pattern
    values: FloatArray

    def __post_init__(self) -> None:
        values = np.ascontiguousarray(self.values, float)
        if values.ndim != 2 or values.shape[1] != self.pattern.elements:
            raise ValueError(f"{self.pattern.elements} elements do not fit values of shape {values.shape}")
        object.__setattr__(self, "values", values)

    @classmethod
    def zeros(cls, pattern: Pattern, count: int) -> "Blocks":
        """So many matrices of zeros."""
        return cls(pattern, np.zeros((count, pattern.elements)))

    @classmethod
    def of_dense(cls, sizes: IntArray, cells: IntArray, matrices: FloatArray) -> "Blocks":
        """The blocks that are not all zero, of matrices (matrices, cells, n, n) on distinct cells."""
        starts = np.cumsum(sizes) - sizes
        used = (matrices != 0).any(axis=0)
        for axis in (1, 2):
            used = np.logical_or.reduceat(used, starts, axis)
        cell, first, second = np.nonzero(used)
        pattern = Pattern.of(sizes, first, second, cells[cell])
        places = np.empty(len(pattern), np.int64)
        places[pattern.find(first, second, cells[cell])] = cell
        return cls.taken_from(pattern, matrices, places)

    @classmethod
    def taken_from(cls, pattern: Pattern, matrices: FloatArray, places: IntArray) -> "Blocks":
        """Blocks out of dense matrices (matrices, places, n, n). `places` says which of those each link takes."""
        taken = cls.zeros(pattern, len(matrices))
        dense = np.require(matrices, float, ["C", "W"])
        block_loops.take_dense(_layout(pattern), dense, places, taken.values)
        return taken

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: slice) -> "Blocks":
        """Some of the matrices. They share their memory with these."""
        return Blocks(self.pattern, self.values[chosen])

    def block(self, link: int) -> FloatArray:
        """A view of one link's blocks, as (matrices, rows, columns)."""
        pattern = self.pattern
        values = self.values[:, pattern.starts[link] : pattern.starts[link + 1]]
        return values.reshape(len(self), pattern.sizes[pattern.first[link]], -1)

    def add(self, other: "Blocks", factor: float = 1.0) -> None:
        """Add `factor` times other matrices, in place. Their blocks outside this pattern are ignored."""
        theirs = other.pattern
        if theirs is self.pattern:
            targets = np.arange(len(theirs))
        else:
            targets = self.pattern.find(theirs.first, theirs.second, theirs.cells)
        self.add_moved(other, targets, np.full(len(theirs), float(factor)))

    def add_moved(self, other: "Blocks", targets: IntArray, factors: FloatArray) -> None:
        """Add each block of `other`, times its factor, to the link of this pattern that `targets` names for it.

        Both links must join atoms of the same sizes. A block whose target is `MISSING` is ignored.
        """
        if len(other) != len(self):
            raise ValueError(f"{len(other)} matrices cannot be added to {len(self)}")
        block_loops.add_blocks(
            other.pattern.starts, other.values, targets, factors, self.pattern.starts, self.values
        )

    def on(self, pattern: Pattern) -> "Blocks":
        """The matrices on another pattern, which may lack links or have further ones."""
        if pattern is self.pattern:
            return self
        moved = Blocks.zeros(pattern, len(self))
        moved.add(self)
        return moved

    def scaled(self, factor: float) -> "Blocks":
        """The matrices times a number."""
        return Blocks(self.pattern, factor * self.values)

    def transposed(self) -> "Blocks":
        """M(-T)ᵀ, which equals M(T) when M is Hermitian. A pattern that has each link both ways is kept."""
        pattern = own = self.pattern
        targets = own.find(own.second, own.first, -own.cells)
        if (targets == MISSING).any():
            pattern = own.reversed()
            targets = pattern.find(own.second, own.first, -own.cells)
        result = Blocks.zeros(pattern, len(self))
        block_loops.transpose(_layout(own), self.values, pattern.starts[targets], result.values)
        return result

    def reordered(self, order: IntArray, signs: FloatArray) -> "Blocks":
        """The matrices in which the function i is `signs[i]` times the function `order[i]` of the same atom."""
        result = Blocks.zeros(self.pattern, len(self))
        block_loops.reorder(_layout(self.pattern), self.values, order, signs, result.values)
        return result

    def largest(self) -> FloatArray:
        """The largest magnitude of an element of each link, in any of the matrices."""
        return block_loops.largest(self.pattern.starts, self.values)

    def traces(self, other: "Blocks") -> FloatArray:
        """tr(M N) for one cell, of each of these Hermitian matrices and the like one of `other`."""
        narrow, wide = sorted((self, other), key=lambda each: len(each.pattern))
        return np.einsum("me,me->m", narrow.values, wide.on(narrow.pattern).values)

    def dense(self) -> tuple[IntArray, FloatArray]:
        """The cells that the pattern has, T = 0 among them, and the matrices on those as (matrices, cells, n, n)."""
        cells, places = np.unique(np.vstack([self.pattern.cells, [0, 0, 0]]), axis=0, return_inverse=True)
        return cells, self.summed_into(places.ravel()[:-1], len(cells))

    def summed_into(self, places: IntArray, count: int) -> FloatArray:
        """Dense matrices (matrices, count, n, n), in which each link is added to the one that `places` names."""
        n = self.pattern.functions
        dense = np.zeros((len(self), count, n, n))
        block_loops.add_to_dense(_layout(self.pattern), self.values, places, dense)
        return dense

    def at(self, k: FloatArray) -> np.ndarray:
        """M(k), as (matrices, n, n) for one k point and as (matrices, points, n, n) for rows of them.

        It is real if every point is its own opposite, as Γ is.
        """
        points = np.atleast_2d(k)
        cosines, sines = block_loops.phases(np.ascontiguousarray(points, float), self.pattern.cells)
        sums = self._weighted_sums(cosines)
        if not is_real_point(points).all():
            sums = sums.astype(complex)
            sums.imag = self._weighted_sums(sines)
        return sums if np.ndim(k) == 2 else sums[:, 0]

    def add_from_k(self, k: FloatArray, matrices: np.ndarray) -> None:
        """Add Σ_k Re[exp(-2πi k·T) M(k)] to each block, in place, for rows of k and M as (matrices, points, n, n)."""
        cosines, sines = block_loops.phases(np.ascontiguousarray(k, float), self.pattern.cells)
        parts = [(cosines, matrices.real)]
        if np.iscomplexobj(matrices):
            parts.append((sines, matrices.imag))
        for weights, part in parts:
            dense = np.require(part, float, ["C", "W"])
            block_loops.add_weighted(_layout(self.pattern), dense, weights, self.values)

    def _weighted_sums(self, weights: FloatArray) -> FloatArray:
        """Σ_T w M(T) as (matrices, points, n, n), for weights (points, links)."""
        n = self.pattern.functions
        sums = np.zeros((len(self), len(weights), n, n))
        block_loops.weighted_sums(_layout(self.pattern), self.values, weights, sums)
        return sums


def _layout(pattern: Pattern) -> block_loops.Layout:
    return block_loops.Layout(pattern.first, pattern.second, pattern.offsets, pattern.starts)
