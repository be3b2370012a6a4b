"""Segments: the units of work of the block kernel, the force kernel and direct RI-J.

The density of a pair of atoms is a sum of one to three expansions, its *parts*. A *segment* is the integral
between one part of the bra and one part of the ket on one k mesh. A block is the sum of its segments.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray

BRA, KET = range(2)  # the index of a field that has a value for each side

SEGMENT = np.dtype(
    [
        # Set by `plan_segments`:
        ("quartet", np.int64),
        ("part", np.int64, 2),
        ("kind", np.int64),  # of the mesh
        ("level", np.int64),  # of the mesh's period
        ("order", np.int64, 2),  # the highest L; `fill_orders` lowers it to what is needed
        ("separation", np.float64, 3),  # from the bra's centre to the ket's, in bohr
        ("distance", np.float64),
        ("strength", np.float64),  # a bound on the integrals
        ("tolerance", np.float64),  # this segment's share of the quartet's
        # Set by `Integrator.prepare`:
        ("mesh", np.int64),  # a row of `Segments.meshes`
        ("table", np.int64, 2),  # rows of `Segments.tables`
        # Set by `fill_orders`:
        ("nodes", np.int64),  # how many k nodes matter
        ("first_node", np.int64),  # the first of their rows in `Segments.orders`
        ("negligible", np.float64),  # a term (L, L', node) whose bound is below this is left out
        ("strong", np.float64),  # and one whose bound reaches this needs double precision
        ("lines", np.int64, 2),  # how many (L, node) each side has
        ("terms", np.int64),  # at most how many (L, L', node) there are
    ]
)


class Segments(NamedTuple):
    """Segments in the order of their quartets, with the records that they refer to.

    `rows`, `tables` and `meshes` have the types `SEGMENT`, `TABLE` and `MESH`. `orders` is [node, side], the
    highest L at each k node of each segment.
    """

    rows: np.ndarray
    tables: np.ndarray
    meshes: np.ndarray
    orders: IntArray
