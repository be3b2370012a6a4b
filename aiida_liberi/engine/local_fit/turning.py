"""Turn coefficients and couplings from their bond frames to the axes of the system."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.radial import HIGHEST_L
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.memory import use_widest_vectors
from aiida_liberi.engine.special.harmonics import fill_rotation_rows, frame_along

WIDTH = 2 * HIGHEST_L + 1


@compiled
def turn_along(bond: FloatArray) -> np.ndarray:
    """D[l, M + l, m + l] in Y_lM(system's axes) = Σ_m D Y_lm(axes whose z is the bond)."""
    rows = np.zeros((HIGHEST_L + 1, HIGHEST_L + 1, 2, WIDTH))
    fill_rotation_rows(np.eye(3), frame_along(bond[0], bond[1], bond[2]), rows)
    turn = np.zeros((HIGHEST_L + 1, WIDTH, WIDTH), np.float32)
    for l in range(HIGHEST_L + 1):
        for M in range(-l, l + 1):
            for m in range(-l, l + 1):
                turn[l, M + l, m + l] = rows[l, abs(m), int(m < 0), M + HIGHEST_L]
    return turn


@compiled
def interpolated(table: np.ndarray, first: int, weights: FloatArray) -> np.ndarray:
    """A row of a table [node, value] between its nodes, from a stencil."""
    use_widest_vectors()
    out = np.zeros(table.shape[1], np.float32)
    for node in range(len(weights)):
        if weights[node] != 0:
            weight = np.float32(weights[node])
            row = table[first + node]
            for n in range(len(out)):
                out[n] += weight * row[n]
    return out


@compiled
def _turned_rows(turn: np.ndarray, shells: IntArray, values: np.ndarray) -> np.ndarray:
    """Turn the first index of a matrix, whose rows are the functions of shells with these l. Gives the transpose."""
    use_widest_vectors()
    out = np.empty((values.shape[1], len(values)), np.float32)
    row = np.empty(values.shape[1], np.float32)
    start = 0
    for l in shells:
        for M in range(2 * l + 1):
            row[:] = 0
            for m in range(2 * l + 1):
                factor = turn[l, M, m]
                source = values[start + m]
                for n in range(len(row)):
                    row[n] += factor * source[n]
            for n in range(len(row)):
                out[n, start + M] = row[n]
        start += 2 * l + 1
    return out


@compiled
def turned_coefficients(
    flat: np.ndarray, bond: FloatArray, auxiliary: IntArray, own: IntArray, other: IntArray
) -> np.ndarray:
    """C[P, j, i] in the system's axes, from a flat one in the bond frame. The last three are the shells' l."""
    turn = turn_along(bond)
    values = _turned_rows(turn, auxiliary, flat.reshape((2 * auxiliary + 1).sum(), -1))
    values = _turned_rows(turn, other, values.reshape((2 * other + 1).sum(), -1))
    values = _turned_rows(turn, own, values.reshape((2 * own + 1).sum(), -1))
    return values.reshape(-1, (2 * other + 1).sum(), (2 * own + 1).sum())


@compiled
def fill_coupling(
    axial: np.ndarray, bond: FloatArray, bra: IntArray, ket: IntArray, shape: tuple[int, int], out: np.ndarray
) -> None:
    """out[Q, P] = (P|Q) for the first `shape` functions of the ket and of the bra, or zero past their last.

    `axial` is [|m|, ket shell, bra shell] in the bond frame, and `bra` and `ket` are the shells' l.
    """
    use_widest_vectors()
    rows, columns = shape
    turn = turn_along(bond)
    # For each m of the bond frame: how much of it each of the bra's functions has.
    bra_parts = np.zeros((WIDTH, columns + WIDTH), np.float32)
    shell_of = np.zeros(columns + WIDTH, np.int64)
    start = 0
    for shell in range(len(bra)):
        l = bra[shell]
        for M in range(2 * l + 1 if start < columns else 0):
            shell_of[start + M] = shell
            for m in range(-l, l + 1):
                bra_parts[m + HIGHEST_L, start + M] = turn[l, M, m + l]
        start += 2 * l + 1
    for row in range(rows):
        out[row, :columns] = 0
    coupled = np.empty(columns, np.float32)
    start = 0
    for shell in range(len(ket)):
        l = ket[shell]
        highest = min(l, len(axial) - 1) if start < rows else -1
        for m in range(-highest, highest + 1):
            for column in range(columns):
                coupled[column] = axial[abs(m), shell, shell_of[column]] * bra_parts[m + HIGHEST_L, column]
            for M in range(min(2 * l + 1, rows - start)):
                factor = turn[l, M, m + l]
                target = out[start + M]
                for column in range(columns):
                    target[column] += factor * coupled[column]
        start += 2 * l + 1
