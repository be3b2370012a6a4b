"""The matrix T that couples two expansions, for a run of k nodes.

    T[L M, L' M', j] = Σ_m Dᴬ[L, M, m] Z[L, L', |m|, j] Dᴮ[L', M', m]
    Z[L, L', m, j]   = 8 Σ_λ i^(L - L' - λ) (2λ + 1) (∫ Θ_Lm Θ_L'm P_λ du) W_λj(R)

Z is the coupling in the frame whose z is R, and D rotates each bond frame into that one.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.quartets.meshes import MULTIPOLE, Mesh
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, array_at, combine, multiply, padded
from aiida_liberi.engine.simd.scratch import Scratch
from aiida_liberi.engine.special.bessel import fill_bessel
from aiida_liberi.engine.special.gaunt import axial_couplings

RUN = 12  # groups of k nodes that are worked on together


class Workspace(NamedTuple):
    """The constants and the scratch arrays of T."""

    coupling: FloatArray
    coupling_start: IntArray
    w: FloatArray
    z: FloatArray
    e: FloatArray
    t: FloatArray

    @classmethod
    def up_to(cls, lmax: int, mmax: int, columns: int, scratch: Scratch) -> "Workspace":
        """Room for orders up to `lmax`, |M| up to `mmax`, and that many `columns` M' of T at once."""
        orders, nodes, rows = lmax + 1, RUN * LANES, 2 * mmax + 1
        turns, matrix = rows * orders * padded(orders), rows * (columns * orders**2 + 1) * nodes
        sizes = 2 * orders * nodes, orders**3 * nodes, turns, matrix
        return cls(*axial_couplings(lmax), *map(scratch, "wzet", sizes))


def mesh_record(mesh: Mesh) -> list[int]:
    """A mesh for compiled code: the addresses of its four arrays, and two lengths."""
    arrays = mesh.k, mesh.weights, mesh.samples, mesh.spread
    return [*(array.ctypes.data // 8 for array in arrays), len(mesh.k), len(mesh.samples)]


@compiled
def fill_weights(
    space: Workspace,
    kind: int,
    mesh: IntArray,
    fade: float,
    distance: float,
    first: int,
    groups: int,
    top: int,
) -> None:
    """W[λ, node] for λ ≤ top, on `groups` groups of nodes from group `first`."""
    count, start = groups * LANES, first * LANES
    w = space.w[: (top + 1) * count].reshape(top + 1, count)
    if kind == MULTIPOLE:  # ∫ k^λ j_λ(kR) dk
        w[:] = 0.0
        w[0, 0] = math.pi / (2 * distance)
        for lam in range(1, top + 1):
            w[lam, 0] = w[lam - 1, 0] * (2 * lam - 1) / distance
    elif mesh[5]:
        bessel = np.empty((top + 1, mesh[5]))
        fill_bessel(array_at(mesh[2], mesh[5]) * distance, bessel)
        spread = (mesh[3] + start, LANES, mesh[4])
        combine(top + 1, groups, mesh[5], (address(w), count, LANES), (address(bessel), mesh[5], 1), spread)
        w[0, 0] += 0 * bessel[0, 0]  # keeps `bessel` alive until here
    else:
        phases, weights = array_at(mesh[0] + start, count) * distance, array_at(mesh[1] + start, count)
        fill_bessel(phases, w)
        for j in range(count):
            weight = weights[j] * (
                math.erfc(10 * (phases[j] / fade - 1)) / 2 if phases[j] > 0.4 * fade else 1.0
            )
            for lam in range(top + 1):
                w[lam, j] *= weight


@compiled
def fill_axial(space: Workspace, kind: int, la: IntArray, lb: IntArray) -> IntArray:
    """Z, for groups with these highest orders. Returns [L, L'] → the first group that needs it, and how many."""
    na, nb, nodes = la.max() + 1, lb.max() + 1, len(la) * LANES
    spans = np.zeros((na, nb, 2), np.int64)
    z, w, coupling = address(space.z), address(space.w), address(space.coupling)
    for a in range(na):
        for b in range(nb):
            first, last = 0, len(la) - 1
            while first <= last and (la[first] < a or lb[first] < b):
                first += 1
            while last > first and (la[last] < a or lb[last] < b):
                last -= 1
            spans[a, b, 0], spans[a, b, 1] = first, last - first + 1
            count = min(a, b) + 1
            skip = count - 1 if kind == MULTIPOLE else 0  # moments couple through λ = L + L' alone
            combine(
                count,
                last - first + 1,
                count - skip,
                (z + (a * nb + b) * min(na, nb) * nodes + first * LANES, nodes, LANES),
                (coupling + space.coupling_start[a, b] + skip, count, 1),
                (w + (abs(a - b) + 2 * skip) * nodes + first * LANES, LANES, 2 * nodes),
            )
    return spans


@compiled
def fill_column(
    space: Workspace,
    spans: IntArray,
    groups: int,
    turns: tuple[FloatArray, FloatArray],
    M: int,
    strides: tuple[int, int, int],
    places: IntArray,
) -> None:
    """T[group, M, L, L'] for the one M' = `M`. The first three indices have `strides`; L' is at `places`."""
    (da, db), (per_group, per_m, per_l) = turns, strides
    na, nb, _ = spans.shape
    nodes, width, column = groups * LANES, da.shape[1] // 2, db.shape[1] // 2 + M
    e, z, t = address(space.e), address(space.z), address(space.t)
    line_a, line_b, line, low = da.shape[3], db.shape[3], padded(min(na, nb)), abs(M)
    for a in range(na):
        top, last = min(a, width), nb - 1
        while last >= low and spans[a, last, 1] <= 0:
            last -= 1
        # E[L', M, m] = Σ Dᴬ[L, M, m] Dᴮ[L', M', m] over the cosine and the sine, a vector of m at a time.
        rows, per_b = 2 * top + 1, 2 * line_b * db.shape[1]
        for m in range(0, min(a, last) + 1, LANES):
            b = max(low, m)
            left = (address(da) + (a * da.shape[1] + width - top) * 2 * line_a + m, 2 * line_a, line_a)
            right = (address(db) + b * per_b + column * 2 * line_b + m, per_b, line_b)
            multiply(rows, last + 1 - b, 2, (e + b * rows * line + m, line, rows * line), left, right)
        for b in range(low, last + 1):
            first = spans[a, b, 0]
            target = t + first * per_group + (width - top) * per_m + a * per_l + places[b]
            axial = (z + (a * nb + b) * min(na, nb) * nodes + first * LANES, LANES, nodes)
            factors = (e + b * rows * line, line, 1)
            combine(rows, spans[a, b, 1], min(a, b) + 1, (target, per_m, per_group), factors, axial)


@compiled
def strides_of(turn: FloatArray, orders: int, columns: int) -> tuple[int, int, int]:
    """The strides of group, M and L in a T with this many `orders` L and `columns`."""
    per_m = (orders * columns + 1) * LANES  # the odd vector keeps the rows apart in the cache
    return turn.shape[1] * per_m, per_m, columns * LANES
