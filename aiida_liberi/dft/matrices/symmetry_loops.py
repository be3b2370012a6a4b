"""The compiled loops that turn blocks by symmetry operations.

A row of `images` has the link to which each operation takes one link, the link itself first. A row of `shapes` has the
species of a link's two atoms, and then their numbers of functions.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.simd.compiled import compiled, inner


class Turns(NamedTuple):
    """The elements of the matrices U that are not zero.

    Operation g has the rotation r = `rotation_of[g]`. For the species a, its elements are those from
    `starts[r, a]` to before `stops[r, a]`. Each has its row and its column in `places`, and one of the `values`.
    """

    rotation_of: IntArray
    starts: IntArray
    stops: IntArray
    places: IntArray
    values: FloatArray

    @classmethod
    def of(cls, matrices: FloatArray, rotation_of: IntArray) -> "Turns":
        """From U as [rotation, species, i, j]."""
        counts = np.count_nonzero(matrices, axis=(2, 3))
        stops = np.cumsum(counts).reshape(counts.shape)
        return cls(
            rotation_of, stops - counts, stops, np.argwhere(matrices)[:, 2:].copy(), matrices[matrices != 0]
        )


@inner
def _add_turned(
    turns: Turns, g: int, back: int, shape: IntArray, block: FloatArray, half: FloatArray, out: FloatArray
) -> None:
    """Add U · block · Uᵀ to `out`, or if `back` is 1 then Uᵀ · block · U. All are flat, and `half` is scratch."""
    rotation = turns.rotation_of[g]
    rows = np.uint64(shape[2])
    columns = np.uint64(shape[3])
    for n in range(rows * columns):
        half[n] = 0.0
    for n in range(turns.starts[rotation, shape[0]], turns.stops[rotation, shape[0]]):
        target = np.uint64(turns.places[n, back]) * columns
        source = np.uint64(turns.places[n, 1 - back]) * columns
        for j in range(columns):
            half[target + j] += turns.values[n] * block[source + j]
    for n in range(turns.starts[rotation, shape[1]], turns.stops[rotation, shape[1]]):
        target = np.uint64(turns.places[n, back])
        source = np.uint64(turns.places[n, 1 - back])
        for i in range(rows):
            out[i * columns + target] += turns.values[n] * half[i * columns + source]


@compiled
def average(
    classes: IntArray, shapes: IntArray, starts: IntArray, turns: Turns, values: FloatArray, out: FloatArray
) -> None:
    """Take the mean of each class, whose images are a row of `classes`, and write it to its links in a zero `out`."""
    mean = np.empty(shapes[:, 2:].max() ** 2)
    half = np.empty_like(mean)
    for matrix in range(len(values)):
        written = np.zeros(len(shapes), np.bool_)
        for images in classes:
            shape = shapes[images[0]]
            mean[:] = 0.0
            for g in range(len(images)):
                _add_turned(turns, g, 1, shape, values[matrix, starts[images[g]] :], half, mean)
            mean *= 1 / len(images)
            for g in range(len(images)):
                if not written[images[g]]:
                    written[images[g]] = True
                    _add_turned(turns, g, 0, shape, mean, half, out[matrix, starts[images[g]] :])


@compiled
def largest_changes(
    links: IntArray, shapes: IntArray, starts: IntArray, turns: Turns, values: FloatArray
) -> FloatArray:
    """The largest element of U M[link] Uᵀ - M[g link] for each g. A row of `links` has images, -1 for a missing one."""
    changes = np.zeros(links.shape[1])
    turned = np.empty(shapes[:, 2:].max() ** 2)
    half = np.empty_like(turned)
    for matrix in range(len(values)):
        for images in links:
            shape = shapes[images[0]]
            for g in range(len(images)):
                turned[:] = 0.0
                _add_turned(turns, g, 0, shape, values[matrix, starts[images[0]] :], half, turned)
                for n in range(shape[2] * shape[3]):
                    theirs = values[matrix, starts[images[g]] + n] if images[g] >= 0 else 0.0
                    changes[g] = max(changes[g], abs(turned[n] - theirs))
    return changes
