"""The working memory of the kernels, which Python owns and compiled code reaches through named addresses."""

from functools import lru_cache

import numpy as np

from aiida_liberi.engine.settings import MAX_L
from aiida_liberi.engine.simd.compiled import inner
from aiida_liberi.engine.simd.matrices import NUMBERS, ROUTINES, SINGLE, WIDEST, routines
from aiida_liberi.engine.simd.memory import location
from aiida_liberi.engine.simd.scratch import Scratch
from aiida_liberi.engine.special.bessel import POINT_ROWS, POINTS
from aiida_liberi.engine.special.gaunt import axial_couplings

STRETCH = 32  # k nodes that are worked on together
LINES = 96  # rows (L, node) of X that are gathered before they are multiplied by the outer side's table
STRIP = 3 * WIDEST  # columns of a block that are turned to products together

# The buffers, in the precision of their workspace. The two sides are as in `quartets.reduced`.
_BUFFERS = (
    "w",  # W [λ, node]
    "outer_turn",  # D [L, |m|, kind, M]
    "inner_turn",
    "z",  # Z [m, node] of one L and L'
    "e",  # E [m, M', M] of one L and L'
    "t",  # T [node, L', M', M] of one L
    "inner_table",  # P̃ [|M'|][node, L', radial row]
    "outer_table",  # P̃ [line, radial row]
    "x",  # X [M, line, inner function]
    "block",  # the reduced block
    "spare",  # as large as the block. The two are each other's in the other precision
    "strip",  # [slot, STRIP]
    "turned_strip",
    "map",  # a pair's map from reduced functions to products
)

WORKSPACE = np.dtype(
    [
        *ROUTINES.descr,
        *((name, np.int64) for name in _BUFFERS),
        ("per_double", np.int64),  # elements in the room of a double
        ("staging", np.int64),  # doubles, on their way into a buffer
        ("coupling", np.int64),  # the two arrays of `axial_couplings`
        ("coupling_start", np.int64),
        ("coupling_orders", np.int64),  # the side of the second
        ("highest_wave", np.int64),  # the highest λ of the plane wave, which the papers' own rule limits
        ("axes", np.float64, (3, 3)),  # the frame whose z is R
        ("points", np.float64, (POINT_ROWS, POINTS)),  # for `scaled_bessel`
        ("stairs", np.int64, (MAX_L + 1, STRETCH, 2)),  # [L, node] → the range of L'
        ("first_line", np.int64, MAX_L + 1),  # [|M|] → the first row of X that has it
        ("inner_start", np.int64, MAX_L + 1),  # [|M'|] → its address in `inner_table`
    ]
)


@inner
def stride_for(columns: int) -> int:
    """A stride that leaves room for a vector to spill past a row. It is odd in vectors, to spare the cache."""
    return ((columns + 2 * WIDEST - 2) // WIDEST | 1) * WIDEST


def block_room(first: int, second: int) -> int:
    """The elements that a block with these sides can take, either way round."""
    return (first + 3 * WIDEST) * (second + 3 * WIDEST)


def workspaces(
    scratch: Scratch, lmax: int, mmax: int, sizes: tuple[int, int], highest_wave: int
) -> np.ndarray:
    """A `WORKSPACE` for single and one for double precision, in memory that `scratch` owns.

    They have room for orders up to `lmax`, |M| up to `mmax`, and a bra and a ket of up to `sizes` products. They
    are valid until this thread asks `scratch` for others.
    """
    offsets, total = _offsets(lmax + 1, 2 * mmax + 1, *sizes)
    start = location(scratch("buffers", total))
    spaces = scratch("workspaces", 2 * WORKSPACE.itemsize // 8).view(WORKSPACE)
    for precision, space in enumerate(spaces):
        coupling, starts = axial_couplings(lmax, precision == SINGLE)
        per_double = 8 // NUMBERS[precision].itemsize
        fields = dict(zip(ROUTINES.names or (), routines()[precision].item(), strict=True))
        fields |= {name: (start + offsets[name]) * per_double for name in _BUFFERS}
        if precision == SINGLE:
            fields["block"], fields["spare"] = fields["spare"], fields["block"]
        fields |= {
            "per_double": per_double,
            "staging": start + offsets["staging"],
            "coupling": location(coupling),
            "coupling_start": location(starts),
            "coupling_orders": len(starts),
            "highest_wave": highest_wave,
        }
        for name, value in fields.items():
            space[name] = value
    return spaces


@lru_cache(maxsize=64)
def _offsets(orders: int, width: int, bra: int, ket: int) -> tuple[dict[str, int], int]:
    """Where each buffer starts, and their total size, in doubles."""
    row, turn = max(bra, ket) + 3 * WIDEST, orders * orders * 2 * width
    largest_map = max(bra, ket) * ((width + 3) // 2) ** 2
    sizes = {
        "staging": max(turn, 2 * orders * (STRETCH + POINTS), largest_map),
        "w": 2 * orders * STRETCH,
        "outer_turn": turn,
        "inner_turn": turn,
        "z": orders * STRETCH,
        "e": orders * (width**2 + 2 * WIDEST),
        "t": STRETCH * (orders * (width**2 + WIDEST) + 3 * WIDEST),
        "inner_table": STRETCH * orders * (row + WIDEST * width),
        "outer_table": LINES * row,
        "x": width * (LINES * row + WIDEST),
        "block": block_room(bra, ket),
        "spare": block_room(bra, ket),
        "strip": ket * STRIP,
        "turned_strip": ket * STRIP,
        "map": largest_map,
    }
    starts = np.cumsum([0, *((size // WIDEST + 3) * WIDEST for size in sizes.values())]).tolist()
    return dict(zip(sizes, starts, strict=False)), starts[-1]
