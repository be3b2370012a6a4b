"""The reduced functions of a pair, and how they map to products of orbitals.

With z along the bond, Φ_m₁ Φ_m₂ holds only |M| = |m₁| + |m₂| and ||m₁| - |m₂||. An orthogonal combination of the
products therefore has one M each: these are the *reduced functions*. Those with ±M share one *radial row*. The
combination cos sin - sin cos of two equal |m| vanishes; it is kept, last, so that the map stays square.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.special.harmonics import azimuthal, rotation_matrices

_NULL = 1000  # sorts after every M


@dataclass(frozen=True, eq=False)
class Layout:
    """Index tables for the products of two lists of shells.

    A *channel* is a shell with one |m|, counted shell by shell. A *slot* is a place in the order that keeps
    the products of each shell pair together, which makes the map block-diagonal.
    """

    recipe: tuple  # the arguments of `layout_of`
    shell_pairs: tuple[tuple[int, int], ...]  # (l₁, l₂) of each block of the map
    channels: IntArray  # [row] → left and right channel
    scales: FloatArray  # [row] → the azimuthal overlap that multiplies it
    row_start: IntArray  # [|M|] → first radial row, and the count at the end
    reduced_start: IntArray  # [M + mmax] → first reduced function, and the first vanishing one at the end
    reduced_of: IntArray  # [slot] → reduced function
    product_of: IntArray  # [slot] → product, counted row by row through (left function, right function)

    def __reduce__(self) -> tuple:
        return layout_of, self.recipe

    @property
    def mmax(self) -> int:
        """The largest |M|."""
        return len(self.row_start) - 2

    @property
    def size(self) -> int:
        """The number of products."""
        return len(self.product_of)

    @cached_property
    def shell_indices(self) -> tuple[tuple[int, int], ...]:
        """The left and the right shell of each block of the map."""
        left, right, *chosen = self.recipe
        return chosen[0] if chosen else tuple(product(range(len(left)), range(len(right))))

    @cached_property
    def shells_in_use(self) -> tuple[IntArray, IntArray]:
        """The shells of the left atom, and those of the right one, that are in some product."""
        left, right = np.array(self.shell_indices).T
        return np.unique(left), np.unique(right)

    def blocks(self, frame: FloatArray) -> list[FloatArray]:
        """For each shell pair, the orthogonal matrix from reduced functions to laboratory products."""
        turn = rotation_matrices(frame, max(map(max, self.shell_pairs)))
        maps = {}
        for l1, l2 in set(self.shell_pairs):
            both = turn[l1][:, None, :, None] * turn[l2][None, :, None, :]
            coupling = _coupling(l1, l2)[1]
            maps[l1, l2] = both.reshape(coupling.shape) @ coupling
        return [maps[pair] for pair in self.shell_pairs]

    def matrix(self, frame: FloatArray) -> FloatArray:
        """The orthogonal matrix [product, reduced function] of a bond whose axes are the columns of `frame`."""
        matrix, start = np.zeros((self.size, self.size)), 0
        for block in self.blocks(frame):
            slots = slice(start, start := start + len(block))
            matrix[np.ix_(self.product_of[slots], self.reduced_of[slots])] = block
        return matrix


@cache
def _coupling(l1: int, l2: int) -> tuple[list[tuple[int, int, int, float]], FloatArray]:
    """(|m₁|, |m₂|, M, scale) of each reduced function, and their coefficients in the bond-frame products."""
    count = 2 * (l1 + l2) + 1
    phi = 2 * np.pi * np.arange(count) / count
    labels, columns = [], []
    for a, b in np.ndindex(l1 + 1, l2 + 1):
        for M in sorted({a + b, a - b, b - a, -a - b}):
            column = np.zeros((2 * l1 + 1, 2 * l2 + 1))
            for m1 in {a, -a}:
                for m2 in {b, -b}:
                    triple = azimuthal(m1, phi) * azimuthal(m2, phi) * azimuthal(M, phi)
                    column[l1 + m1, l2 + m2] = 2 * np.pi * triple.mean()
            scale = float(np.linalg.norm(column))
            labels.append((a, b, M, scale))
            columns.append(column.ravel() / scale)
        if a == b > 0:
            column = np.zeros((2 * l1 + 1, 2 * l2 + 1))
            column[l1 + a, l2 - a], column[l1 - a, l2 + a] = 1, -1
            labels.append((a, b, _NULL, 0.0))
            columns.append(column.ravel() / np.sqrt(2))
    return labels, np.array(columns).T


@cache
def layout_of(
    left: tuple[int, ...], right: tuple[int, ...], pairs: tuple[tuple[int, int], ...] | None = None
) -> Layout:
    """The layout for shells with these l. `pairs` picks some of the shell pairs; by default, all."""
    recipe = (left, right) if pairs is None else (left, right, pairs)
    pairs = pairs or tuple((i, j) for i in range(len(left)) for j in range(len(right)))
    channel = [np.cumsum([0, *(l + 1 for l in ls)]) for ls in (left, right)]
    function = [np.cumsum([0, *(2 * l + 1 for l in ls)]) for ls in (left, right)]
    slots, products = [], []
    for i, j in pairs:
        labels = _coupling(left[i], right[j])[0]
        slots += [(channel[0][i] + a, channel[1][j] + b, M, scale) for a, b, M, scale in labels]
        rows, columns = np.arange(*function[0][i : i + 2]), np.arange(*function[1][j : j + 2])
        products.append(np.add.outer(rows * function[1][-1], columns).ravel())
    table = np.array(slots)
    order = np.argsort(table[:, 2], kind="stable")
    reduced = table[order]
    radial = reduced[(reduced[:, 2] >= 0) & (reduced[:, 2] != _NULL)]
    mmax = int(radial[-1, 2])
    return Layout(
        recipe=recipe,
        shell_pairs=tuple((left[i], right[j]) for i, j in pairs),
        channels=radial[:, :2].astype(np.int64),
        scales=radial[:, 3].copy(),
        row_start=np.searchsorted(radial[:, 2], np.arange(mmax + 2)),
        reduced_start=np.searchsorted(reduced[:, 2], np.arange(-mmax, mmax + 2)),
        reduced_of=np.argsort(order),
        product_of=np.argsort(np.argsort(np.concatenate(products))),
    )
