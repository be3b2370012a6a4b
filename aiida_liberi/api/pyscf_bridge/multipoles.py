"""The matrices of x, y, z and their products, from the overlap matrix of a larger basis.

With r measured from its own atom, x f(r) Y_lm is a sum of the functions r f(r) Y_l'm' with l' = l ± 1. So a
basis that has those shells too holds x φ exactly, and ⟨i|x|j⟩ and ⟨x i|y j⟩ are sums of its overlaps.
"""

from typing import Any

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.linalg import block_diag

from aiida_liberi.api.one_electron import overlap
from aiida_liberi.engine.basis import MAX_ORBITAL_L, Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.special.harmonics import real_harmonics
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

_POINTS = (
    3000  # r f is no cubic spline where f is one, so a coarser table is refined to about this many points
)


def multipole_matrices(system: System, tolerance: float, workers: Any) -> FloatArray:
    """M[a, b, i, j] = ⟨i|u_a u_b|j⟩ for u = (1, x, y, z), about the origin and in the standard order."""
    if any(shell.l >= MAX_ORBITAL_L for basis in system.bases.values() for shell in basis):
        raise InputError(f"dipole integrals need shells of l + 1, so they go up to l = {MAX_ORBITAL_L - 1}")
    enlarged = {label: _enlarged(basis) for label, basis in system.bases.items()}
    large = System(system.symbols, system.positions, {label: pair[0] for label, pair in enlarged.items()})
    blocks = []
    for label, position in zip(system.symbols, system.positions, strict=True):
        products = enlarged[label][1]
        blocks.append(products + np.append(0, position)[:, None, None] * products[0])
    products = np.array([block_diag(*(block[a] for block in blocks)) for a in range(4)])
    overlaps = overlap(large, tolerance=tolerance, workers=workers)
    return np.asarray((products.swapaxes(1, 2) @ overlaps)[:, None] @ products)


def _enlarged(basis: Basis) -> tuple[Basis, FloatArray]:
    """The larger basis χ, and the coefficients P[a, k, j] in u_a φ_j = Σ_k P[a, k, j] χ_k."""
    directions, weights = lebedev_rule(2 * MAX_ORBITAL_L + 1)
    shells, blocks = [], []
    for shell in basis:
        r = shell.r[shell.r <= shell.cutoff]
        parts = -(-_POINTS // len(r))
        r = np.interp(np.arange((len(r) - 1) * parts + 1) / parts, np.arange(len(r)), r)
        neighbours = [l for l in (shell.l - 1, shell.l + 1) if l >= 0]
        shells += [shell, *(Shell(l, r, r * shell(r)) for l in neighbours)]
        own, size = real_harmonics(shell.l, directions.T), 2 * shell.l + 1
        others = np.vstack([real_harmonics(l, directions.T) for l in neighbours])
        block = np.zeros((4, size + len(others), size))
        block[0, :size] = np.eye(size)
        block[1:, size:] = np.einsum("kp,ap,jp->akj", others, directions * weights, own)
        blocks.append(block)
    return Basis(shells), np.array([block_diag(*(block[a] for block in blocks)) for a in range(4)])
