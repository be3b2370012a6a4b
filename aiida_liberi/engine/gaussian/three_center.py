"""(ab|P) for the shells of some pairs of atoms, and every auxiliary function.

Far from a pair, the auxiliary primitives of one atom and one l differ only by their multipole moment. They
then share one lane of the recursions.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian import recursions
from aiida_liberi.engine.gaussian.boys import MAX_ORDER, boys_table
from aiida_liberi.engine.gaussian.cartesian import Monomials, below, monomials
from aiida_liberi.engine.gaussian.recursions import CENTER, EXPONENT, LANE_ROWS, SCALE, WEIGHT, ZETA
from aiida_liberi.engine.gaussian.shells import BATCH, Primitives, Shells
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, aligned, combine, padded

NEGLIGIBLE = 1e-14  # what a pair of primitives that is left out, or the far field, changes an integral by


class _Scratch(NamedTuple):
    lanes: FloatArray
    rows: FloatArray
    total: FloatArray
    lane_of: IntArray


def three_center_rows(
    shells: Shells,
    atoms: IntArray,
    auxiliary: Primitives,
    size: int,
    omega: float | None,
    far_field: bool = True,
) -> FloatArray:
    """(ab|P) as [product, P], for the products of each pair of `atoms` in turn, counted row by row."""
    own = np.concatenate(
        [shells.l[shells.first_shell[n] : shells.first_shell[n + 1]] for n in np.unique(atoms)]
    )
    top, l = min(2 * int(own.max()), 10), int(auxiliary.batches[:, 0].max())
    room = BATCH * max(below(top + 1) * (top + 1 + below(l + 1)), (2 * l + 1) * (top + 3) ** 2)
    scratch = _Scratch(aligned(LANE_ROWS * BATCH), aligned(room), aligned(room), np.empty(BATCH, np.int64))
    # The x from which each F_m equals its asymptotic form. A screened potential has no multipole series.
    far = gammainccinv(np.arange(MAX_ORDER + 1) + 0.5, NEGLIGIBLE if far_field and not omega else 0.0)
    out = np.zeros((shells.sizes[atoms].prod(axis=1).sum(), size))
    _fill_rows(monomials(), boys_table(), shells, np.array(atoms), auxiliary, omega or 0.0, far, scratch, out)
    return out


@compiled
def _primitive_pairs(
    shells: Shells, a: int, b: int, bond: FloatArray, center: FloatArray, least: float
) -> FloatArray:
    """The products of two shells' primitives whose charge may exceed `least`, as rows of (P, ζ, weight)."""
    first, square = shells.first_primitive, bond[0] ** 2 + bond[1] ** 2 + bond[2] ** 2
    pairs, count = np.empty(((first[a + 1] - first[a]) * (first[b + 1] - first[b]), 5)), 0
    for p in range(first[a], first[a + 1]):
        for q in range(first[b], first[b + 1]):
            alpha, beta = shells.primitives[p, 0], shells.primitives[q, 0]
            zeta = alpha + beta
            weight = (
                shells.primitives[p, 1] * shells.primitives[q, 1] * math.exp(-alpha * beta * square / zeta)
            )
            reach, length = 2 / math.sqrt(zeta), math.sqrt(square) / zeta
            growth = (reach + beta * length) ** shells.l[a] * (reach + alpha * length) ** shells.l[b]
            if abs(weight) * reach**3 * growth > least:
                for axis in range(3):
                    pairs[count, axis] = center[axis] - beta / zeta * bond[axis]
                pairs[count, ZETA], pairs[count, WEIGHT] = zeta, weight
                count += 1
    return pairs[:count]


@compiled
def _assign_lanes(
    auxiliary: Primitives, first: int, stop: int, pairs: FloatArray, far: float, scratch: _Scratch
) -> FloatArray:
    """Give each primitive of a batch a lane, and return the lanes with their centres and exponents."""
    count, slack = 0, 0.0
    for p in range(first, stop):
        atom = auxiliary.atom[p]
        if p == first or atom != auxiliary.atom[p - 1]:
            count, slack = count + 1, 1e300  # a primitive with 1/γ below the slack has ρ|PC|² > far
            for n in range(len(pairs)):
                square = 0.0
                for axis in range(3):
                    square += (pairs[n, axis] - auxiliary.positions[atom, axis]) ** 2
                slack = min(slack, square / far - 1 / pairs[n, ZETA])
        elif slack * auxiliary.exponent[p] < 1 and auxiliary.exponent[p] != auxiliary.exponent[p - 1]:
            count += 1
        scratch.lane_of[p - first] = count - 1
    lanes = scratch.lanes[: LANE_ROWS * padded(count)].reshape(LANE_ROWS, padded(count))
    lanes[: SCALE + 1, count:] = 1.0
    for p in range(first, stop):
        lane = scratch.lane_of[p - first]
        for axis in range(3):
            lanes[CENTER + axis, lane] = auxiliary.positions[auxiliary.atom[p], axis]
        lanes[EXPONENT, lane] = auxiliary.exponent[p]
        lanes[SCALE, lane] = auxiliary.scale[p] / auxiliary.exponent[p]
    return lanes


@compiled
def _as_rows(flat: FloatArray, width: int) -> FloatArray:
    return flat[: len(flat) // width * width].reshape(len(flat) // width, width)


@compiled
def _to_harmonics(
    index: Monomials, l: int, transfer: FloatArray, rows: FloatArray, total: FloatArray
) -> None:
    """Turn total[c, e] into total[m_a, m_b, M], by way of `rows`."""
    products, count, width = transfer.shape[0] * transfer.shape[1], transfer.shape[2], total.shape[1]
    solid, harmonics = (address(index.solid[l]), index.solid.shape[2], 1), 2 * l + 1
    line, monomial_count = count * width, below(l + 1) - below(l)
    combine(
        harmonics,
        line // LANES,
        monomial_count,
        (address(rows), line, LANES),
        solid,
        (address(total), LANES, line),
    )
    for m in range(harmonics):
        target = (address(total) + m * width, harmonics * width, LANES)
        source = (address(rows) + m * line, LANES, width)
        combine(products, width // LANES, count, target, (address(transfer), count, 1), source)


@compiled
def _fill_rows(
    index: Monomials,
    table: FloatArray,
    shells: Shells,
    atoms: IntArray,
    auxiliary: Primitives,
    omega: float,
    far: FloatArray,
    scratch: _Scratch,
    out: FloatArray,
) -> None:
    start, bond = 0, np.empty(3)
    for n in range(len(atoms)):
        left, right = atoms[n, 0], atoms[n, 1]
        width = shells.sizes[right]
        for i in range(shells.first_shell[left], shells.first_shell[left + 1]):
            for j in range(
                shells.first_shell[right], i + 1 if left == right else shells.first_shell[right + 1]
            ):
                # The vertical recursion builds on the shell of the higher l.
                a, b, home, other, strides = (
                    (i, j, left, right, (width, 1))
                    if shells.l[i] >= shells.l[j]
                    else (j, i, right, left, (1, width))
                )
                for axis in range(3):
                    bond[axis] = shells.positions[home, axis] - shells.positions[other, axis]
                corner = start + shells.function[i] * width + shells.function[j]
                center = shells.positions[home]
                pairs = _primitive_pairs(shells, a, b, bond, center, NEGLIGIBLE / auxiliary.potential)
                if len(pairs):
                    transfer = recursions.transfer_matrix(index, shells.l[a], shells.l[b], bond)
                    _add_shell_pair(
                        index,
                        table,
                        pairs,
                        center,
                        transfer,
                        auxiliary,
                        omega,
                        far,
                        scratch,
                        strides,
                        out[corner:],
                    )
        if left == right:
            for i in range(width):
                for j in range(i):
                    for p in range(out.shape[1]):
                        out[start + j * width + i, p] = out[start + i * width + j, p]
        start += shells.sizes[left] * width


@compiled
def _add_shell_pair(
    index: Monomials,
    table: FloatArray,
    pairs: FloatArray,
    center: FloatArray,
    transfer: FloatArray,
    auxiliary: Primitives,
    omega: float,
    far: FloatArray,
    scratch: _Scratch,
    strides: tuple[int, int],
    out: FloatArray,
) -> None:
    """Add (ab|P) to out[m_a × strides[0] + m_b × strides[1], P]."""
    size_a, size_b, count = transfer.shape
    la, top = size_a // 2, size_a // 2 + size_b // 2
    for batch in range(len(auxiliary.batches)):
        l, first, stop = auxiliary.batches[batch, 0], auxiliary.batches[batch, 1], auxiliary.batches[batch, 2]
        lanes = _assign_lanes(auxiliary, first, stop, pairs, far[l + top], scratch)
        rows, total = _as_rows(scratch.rows, lanes.shape[1]), _as_rows(scratch.total, lanes.shape[1])
        total[: count * (below(l + 1) - below(l))] = 0.0
        for n in range(len(pairs)):
            recursions.start(table, pairs[n], omega, l, top + 1, lanes, rows)
            recursions.raise_orbital(index, pairs[n], center, top, lanes, rows)
            recursions.raise_auxiliary(index, la, top, l, lanes, rows, total)
        _to_harmonics(index, l, transfer, rows, total)
        for product in range(size_a * size_b):
            row = np.uint64(product // size_b * strides[0] + product % size_b * strides[1])
            for m in range(2 * l + 1):
                source = np.uint64(product * (2 * l + 1) + m)
                for p in range(stop - first):
                    at = np.uint64(first + p)
                    value = auxiliary.moment[at] * total[source, np.uint64(scratch.lane_of[p])]
                    out[row, np.uint64(auxiliary.column[at] + m)] += value
