"""The compiled sums over one patch: from a density matrix to the density, and from a potential to its matrix.

Both sample the orbitals that reach a box, and take one dense product for it. `starts[a, b]` says where the block
between the images a and b lies among the elements of a matrix, and is negative if it has none.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.grid.sampling import Tables, sample
from aiida_liberi.dft.grid.wedge import BOX
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.memory import flush_denormals, restore_denormals, use_widest_vectors


class Images(NamedTuple):
    """The images of atoms that reach a patch. `reaches` says which boxes they reach, as [box, image]."""

    atoms: IntArray
    cells: IntArray
    species: IntArray
    centers: FloatArray
    reaches: np.ndarray


class Room(NamedTuple):
    """Working arrays in the precision of the products, for the n functions of the fullest box.

    `orbitals` is (4, n, BOX), `mixed` is (n, BOX), and `square` is flat with n² elements.
    """

    orbitals: np.ndarray
    mixed: np.ndarray
    square: np.ndarray


@compiled
def density_of(
    tables: Tables,
    images: Images,
    points: FloatArray,
    starts: IntArray,
    matrices: FloatArray,
    room: Room,
    out: FloatArray,
) -> None:
    """out[channel, :, point] = (ρ, ∇ρ), where ρ = Σ D_ij φ_i φ_j and D is symmetric. `out` starts as zeros."""
    mode = flush_denormals()
    sizes = tables.sizes[images.species]
    sums = np.empty(BOX, room.mixed.dtype)
    for box in range(len(points)):
        chosen = np.flatnonzero(images.reaches[box])
        n = sample(tables, images.species, images.centers, chosen, points[box], room.orbitals)
        square = room.square[: n * n].reshape(n, n)
        for channel in range(len(matrices) if n else 0):
            _gather(chosen, sizes, starts, matrices[channel], square)
            np.dot(square, room.orbitals[0, :n], room.mixed[:n])
            for part in range(4):
                _sum_products(room.mixed[:n], room.orbitals[part], sums)
                for i in range(BOX):
                    out[channel, part, box * BOX + i] = 2 * sums[i] if part else sums[i]
    restore_denormals(mode)


@compiled
def add_half_matrix(
    tables: Tables,
    images: Images,
    points: FloatArray,
    starts: IntArray,
    weighted: np.ndarray,
    room: Room,
    out: FloatArray,
) -> None:
    """Add Σ_points (w₀ φ_i + w · ∇φ_i) φ_j to `out`. `weighted` is (w₀, w) as [box, channel, 4, point]."""
    mode = flush_denormals()
    sizes = tables.sizes[images.species]
    for box in range(len(points)):
        chosen = np.flatnonzero(images.reaches[box])
        n = sample(tables, images.species, images.centers, chosen, points[box], room.orbitals)
        square = room.square[: n * n].reshape(n, n)
        for channel in range(len(out) if n else 0):
            _weigh(weighted[box, channel], room.orbitals, room.mixed[:n])
            np.dot(room.mixed[:n], room.orbitals[0, :n].T, square)
            _scatter(chosen, sizes, starts, square, out[channel])
    restore_denormals(mode)


@inner
def _gather(
    chosen: IntArray, sizes: IntArray, starts: IntArray, elements: FloatArray, square: np.ndarray
) -> None:
    """Copy the blocks between the chosen images into a dense matrix."""
    row = 0
    for a in chosen:
        column = 0
        for b in chosen:
            start = starts[a, b]
            width = sizes[b]
            for i in range(sizes[a]):
                target = square[row + i, column:]
                source = elements[start + i * width :]
                for j in range(width):
                    target[j] = source[j] if start >= 0 else 0.0
            column += width
        row += sizes[a]


@inner
def _scatter(
    chosen: IntArray, sizes: IntArray, starts: IntArray, square: np.ndarray, elements: FloatArray
) -> None:
    """Add a dense matrix to the blocks between the chosen images."""
    row = 0
    for a in chosen:
        column = 0
        for b in chosen:
            start = starts[a, b]
            width = sizes[b]
            for i in range(sizes[a] if start >= 0 else 0):
                source = square[row + i, column:]
                target = elements[start + i * width :]
                for j in range(width):
                    target[j] += source[j]
            column += width
        row += sizes[a]


@inner
def _sum_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[point] = Σ_f left[f, point] right[f, point]."""
    use_widest_vectors()
    for i in range(BOX):
        out[i] = 0
    for f in range(len(left)):
        for i in range(BOX):
            out[i] += left[f, i] * right[f, i]


@inner
def _weigh(weights: np.ndarray, orbitals: np.ndarray, out: np.ndarray) -> None:
    """out[f, point] = Σ_part weights[part, point] orbitals[part, f, point]."""
    use_widest_vectors()
    for f in range(len(out)):
        for i in range(BOX):
            out[f, i] = (
                weights[0, i] * orbitals[0, f, i]
                + weights[1, i] * orbitals[1, f, i]
                + weights[2, i] * orbitals[2, f, i]
                + weights[3, i] * orbitals[3, f, i]
            )
