"""How many auxiliary functions each chunk of a pair needs.

What a chunk adds to K is taken as the product of three norms: of its coefficients, of the density that they meet, and
of the coupling. The coupling's rows and columns count with the typical sizes of their coefficients.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.terms.exchange.neighbours import Neighbourhood
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.pair_kernel import CHUNK, GRAIN
from aiida_liberi.engine.simd.compiled import compiled


class Shells(NamedTuple):
    """The l of a species' auxiliary shells, and the typical sizes of their coefficients."""

    l: IntArray
    sizes: FloatArray


class Demand(NamedTuple):
    """The atoms that a bra's pairs reach, and what the pairs ask of their functions.

    Attributes
    ----------
    densities, offsets
        For each atom: the squared norm of its density with the bra's neighbours, and the number of its first function.
    widths, effects
        For each function: the most P that any pair needs, and the summed squares of what the pairs add through it.
    """

    densities: FloatArray
    offsets: IntArray
    widths: IntArray
    effects: FloatArray


@compiled
def screened(
    axial: np.ndarray,
    shells: tuple[Shells, Shells],
    ket: Neighbourhood,
    places: IntArray,
    threshold: float,
    demand: Demand,
) -> tuple[IntArray, IntArray]:
    """The P and the Q that each chunk of a pair needs, as (chunks, 2), and the pair's functions k and l in `demand`.

    Both are empty if the pair does not count. `axial` is its coupling, `shells` are the bra's and the ket's, and
    `places` says where the ket's neighbours are in `demand`, to which the pair is added.
    """
    squares = _coupling_squares(axial, shells[0], shells[1])
    whole = squares[0].sum()
    own_count = ket.chunks.shape[2] // CHUNK
    own_place = places[ket.own]
    widths = np.zeros((len(ket.chunks), 2), np.int64)
    functions = np.empty(own_count + len(ket.owners), np.int64)
    effect = 0.0
    count = 0
    for chunk in range(len(widths)):
        members = range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(ket.owners)))
        amplitude = 0.0
        for n in members:
            place = places[ket.owners[n]]
            square = ket.squares[n] * (demand.densities[place] + demand.densities[own_place])
            functions[own_count + n] = demand.offsets[place] + ket.functions[n]
            demand.effects[functions[own_count + n]] += whole * square
            amplitude += square
        effect += whole * amplitude
        if whole * amplitude > threshold**2:
            count = chunk + 1
            for side in range(2):
                widths[chunk, side] = _width(squares[side], shells[side].l, threshold**2 / amplitude)
            for n in members:
                demand.widths[functions[own_count + n]] = max(
                    demand.widths[functions[own_count + n]], widths[chunk, 0]
                )
    widest = widths[:, 0].max()
    for k in range(own_count):
        functions[k] = demand.offsets[own_place] + k
        demand.widths[functions[k]] = max(demand.widths[functions[k]], widest)
        demand.effects[functions[k]] += effect / own_count
    return widths[:count], functions[: (own_count + count * CHUNK if count else 0)]


@compiled
def _coupling_squares(axial: np.ndarray, bra: Shells, ket: Shells) -> FloatArray:
    """The squared norm of the coupling in each shell, as [bra or ket, shell]."""
    squares = np.zeros((2, max(len(bra.l), len(ket.l))))
    for m in range(len(axial)):
        for t in range(len(ket.l)):
            for s in range(len(bra.l)):
                square = (2 if m else 1) * (axial[m, t, s] * bra.sizes[s] * ket.sizes[t]) ** 2
                squares[0, s] += square
                squares[1, t] += square
    return squares


@compiled
def _width(squares: FloatArray, l: IntArray, limit: float) -> int:
    """How many functions are left when the last shells are dropped until their squares reach a limit."""
    kept = len(l)
    lacking = squares[kept - 1]
    while kept > 1 and lacking < limit:
        kept -= 1
        lacking += squares[kept - 1]
    functions = 0
    for shell in range(kept):
        functions += 2 * l[shell] + 1
    return -(-functions // GRAIN) * GRAIN
