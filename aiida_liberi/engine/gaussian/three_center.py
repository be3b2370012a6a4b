"""(ab|P) for the orbitals a and b of some pairs of atoms, and every auxiliary function P.

Each auxiliary primitive is one column of the recursions. Far from the orbitals, the primitives of one atom and
one l differ only by their multipole moment, so there they share a column. This is called the *far field*.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian import recursions
from aiida_liberi.engine.gaussian.boys import MAX_ORDER, boys_table
from aiida_liberi.engine.gaussian.cartesian import Monomials, first_monomial, monomial_tables
from aiida_liberi.engine.gaussian.recursions import CENTER, EXPONENT, FACTOR_ROWS, SCALE, WEIGHT, ZETA
from aiida_liberi.engine.gaussian.shells import BATCH, Primitives, Shells
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, aligned, combine, padded

NEGLIGIBLE = 1e-14  # the most that leaving out a primitive pair, or the far field, may change an integral


class _WorkArrays(NamedTuple):
    """Flat memory for the arrays of `recursions`, and the column of each primitive of the current batch."""

    factors: FloatArray
    rows: FloatArray
    total: FloatArray
    column_of: IntArray


def three_center_rows(
    shells: Shells,
    atoms: IntArray,
    auxiliary: Primitives,
    size: int,
    omega: float | None,
    far_field: bool = True,
) -> FloatArray:
    """(ab|P) in hartree, as [product, P], for `size` auxiliary functions.

    `atoms` has a row for each pair of atoms. The products ab come pair by pair, with b running fastest.
    Without `far_field`, primitives share a column only if their exponents are equal.
    """
    own = np.concatenate(
        [shells.l[shells.first_shell[n] : shells.first_shell[n + 1]] for n in np.unique(atoms)]
    )
    top, l = min(2 * int(own.max()), 10), int(auxiliary.batches[:, 0].max())
    room = BATCH * max(
        first_monomial(top + 1) * (top + 1 + first_monomial(l + 1)), (2 * l + 1) * (top + 3) ** 2
    )
    work = _WorkArrays(aligned(FACTOR_ROWS * BATCH), aligned(room), aligned(room), np.empty(BATCH, np.int64))
    # far[m] is the x from which F_m(x) equals its asymptotic form. It is infinite for the screened kernel,
    # which has no multipole series.
    far = gammainccinv(np.arange(MAX_ORDER + 1) + 0.5, NEGLIGIBLE if far_field and not omega else 0.0)
    out = np.zeros((shells.sizes[atoms].prod(axis=1).sum(), size))
    _fill_rows(
        monomial_tables(), boys_table(), shells, np.array(atoms), auxiliary, omega or 0.0, far, work, out
    )
    return out


@compiled
def _significant_primitive_pairs(
    shells: Shells, a: int, b: int, bond: FloatArray, center: FloatArray, least: float
) -> FloatArray:
    """The primitive pairs of the shells a and b whose charge may exceed `least`, as rows of (P, ζ, weight).

    `center` is the position A of the shell a, and `bond` is A - B.
    """
    first, square = shells.first_primitive, bond[0] ** 2 + bond[1] ** 2 + bond[2] ** 2
    primitive_pairs, count = np.empty(((first[a + 1] - first[a]) * (first[b + 1] - first[b]), 5)), 0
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
                    primitive_pairs[count, axis] = center[axis] - beta / zeta * bond[axis]
                primitive_pairs[count, ZETA], primitive_pairs[count, WEIGHT] = zeta, weight
                count += 1
    return primitive_pairs[:count]


@compiled
def _assign_columns(
    auxiliary: Primitives, first: int, stop: int, primitive_pairs: FloatArray, far: float, work: _WorkArrays
) -> FloatArray:
    """Give a column to each auxiliary primitive from `first` to `stop`, and return the array `factors`.

    The columns go to `work.column_of`. Primitives of one atom share a column if ρ|PC|² exceeds `far` for every
    primitive pair. Only the rows CENTER, EXPONENT and SCALE of the result are filled.
    """
    count, slack = 0, 0.0
    for p in range(first, stop):
        atom = auxiliary.atom[p]
        if p == first or atom != auxiliary.atom[p - 1]:
            count, slack = count + 1, 1e300  # a primitive with 1/γ below the slack has ρ|PC|² > far
            for n in range(len(primitive_pairs)):
                square = 0.0
                for axis in range(3):
                    square += (primitive_pairs[n, axis] - auxiliary.positions[atom, axis]) ** 2
                slack = min(slack, square / far - 1 / primitive_pairs[n, ZETA])
        elif slack * auxiliary.exponent[p] < 1 and auxiliary.exponent[p] != auxiliary.exponent[p - 1]:
            count += 1
        work.column_of[p - first] = count - 1
    factors = work.factors[: FACTOR_ROWS * padded(count)].reshape(FACTOR_ROWS, padded(count))
    factors[: SCALE + 1, count:] = 1.0
    for p in range(first, stop):
        column = work.column_of[p - first]
        for axis in range(3):
            factors[CENTER + axis, column] = auxiliary.positions[auxiliary.atom[p], axis]
        factors[EXPONENT, column] = auxiliary.exponent[p]
        factors[SCALE, column] = auxiliary.scale[p] / auxiliary.exponent[p]
    return factors


@compiled
def _as_rows(flat: FloatArray, width: int) -> FloatArray:
    """A view of flat memory as a matrix with `width` columns."""
    return flat[: len(flat) // width * width].reshape(len(flat) // width, width)


@compiled
def _to_harmonics(
    monomials: Monomials, l: int, transfer: FloatArray, rows: FloatArray, total: FloatArray
) -> None:
    """Turn total[c, e] into total[m_a, m_b, m_P]: from monomials to the three functions' solid harmonics.

    `transfer` comes from `transfer_matrix`, and l is that of the auxiliary functions. `rows` is overwritten.
    """
    products, count, width = transfer.shape[0] * transfer.shape[1], transfer.shape[2], total.shape[1]
    solid, harmonics = (address(monomials.solid[l]), monomials.solid.shape[2], 1), 2 * l + 1
    line, monomial_count = count * width, first_monomial(l + 1) - first_monomial(l)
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
    monomials: Monomials,
    boys: FloatArray,
    shells: Shells,
    atoms: IntArray,
    auxiliary: Primitives,
    omega: float,
    far: FloatArray,
    work: _WorkArrays,
    out: FloatArray,
) -> None:
    """Fill `out`, which starts at zero, with the result of `three_center_rows`, two shells at a time."""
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
                primitive_pairs = _significant_primitive_pairs(
                    shells, a, b, bond, center, NEGLIGIBLE / auxiliary.potential
                )
                if len(primitive_pairs):
                    transfer = recursions.transfer_matrix(monomials, shells.l[a], shells.l[b], bond)
                    _add_shell_pair(
                        monomials,
                        boys,
                        primitive_pairs,
                        center,
                        transfer,
                        auxiliary,
                        omega,
                        far,
                        work,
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
    monomials: Monomials,
    boys: FloatArray,
    primitive_pairs: FloatArray,
    center: FloatArray,
    transfer: FloatArray,
    auxiliary: Primitives,
    omega: float,
    far: FloatArray,
    work: _WorkArrays,
    strides: tuple[int, int],
    out: FloatArray,
) -> None:
    """Add the (ab|P) of two shells to out[m_a × strides[0] + m_b × strides[1], P], for every P."""
    size_a, size_b, count = transfer.shape
    la, top = size_a // 2, size_a // 2 + size_b // 2
    for batch in range(len(auxiliary.batches)):
        l, first, stop = auxiliary.batches[batch, 0], auxiliary.batches[batch, 1], auxiliary.batches[batch, 2]
        factors = _assign_columns(auxiliary, first, stop, primitive_pairs, far[l + top], work)
        rows, total = _as_rows(work.rows, factors.shape[1]), _as_rows(work.total, factors.shape[1])
        total[: count * (first_monomial(l + 1) - first_monomial(l))] = 0.0
        for n in range(len(primitive_pairs)):
            recursions.fill_base(boys, primitive_pairs[n], omega, l, top + 1, factors, rows)
            recursions.raise_orbital(monomials, primitive_pairs[n], center, top, factors, rows)
            recursions.raise_auxiliary(monomials, la, top, l, factors, rows, total)
        _to_harmonics(monomials, l, transfer, rows, total)
        for product in range(size_a * size_b):
            row = np.uint64(product // size_b * strides[0] + product % size_b * strides[1])
            for m in range(2 * l + 1):
                source = np.uint64(product * (2 * l + 1) + m)
                for p in range(stop - first):
                    at = np.uint64(first + p)
                    value = auxiliary.moment[at] * total[source, np.uint64(work.column_of[p])]
                    out[row, np.uint64(auxiliary.first_function[at] + m)] += value
