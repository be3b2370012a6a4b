"""The interaction within one shell: Slater's integrals F^k, Hubbard's U, Hund's J, and the U matrix.

Any kernel v(|r - r'|) is a sum Σ_k v_k(r, r') P_k(cos γ). The integrals of a shell are therefore

    (ab|cd) = Σ_k F^k A^k_abcd,     F^k = ∫∫ f(r)² v_k(r, r') f(r')² r² r'² dr dr',
    A^k_abcd = 4π/(2k + 1) Σ_q ⟨Y_a Y_kq Y_b⟩ ⟨Y_c Y_kq Y_d⟩,

with k = 0, 2, … 2l. The tensors A^k are orthogonal to each other, so each F^k is a projection of the integrals.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Hubbard:
    """The interaction within one shell, in hartree.

    These are integrals of one radial function with a given kernel. With the bare 1/r they are not the parameters
    of a solid, whose other electrons screen U to a fraction of this value.

    Attributes
    ----------
    l
        The shell's angular momentum.
    F
        Slater's integrals by their order: ``F[0]``, ``F[2]``, up to ``F[2 * l]``.
    matrix
        U[a, b, c, d] = ⟨ab|v|cd⟩ = ∫∫ a*(r) b*(r') v c(r) d(r'), in the physicists' order.
    error_estimate
        The likely largest error of any F^k, of U, of J and of any element of `matrix`.
    """

    l: int
    F: dict[int, float]
    matrix: FloatArray
    error_estimate: float

    @property
    def U(self) -> float:
        """The mean repulsion of two electrons in the shell, which is F⁰."""
        return self.F[0]

    @property
    def J(self) -> float:
        """The mean exchange of two different orbitals, as in DFT+U: (F² + F⁴)/14 for d, and 0 for s."""
        exchange = np.einsum("kabba->k", _angular(self.l))[1:] / max(2 * self.l * (2 * self.l + 1), 1)
        return float(exchange @ list(self.F.values())[1:])


def slater_integrals(integrals: FloatArray) -> dict[int, float]:
    """F^k by k, from the integrals (ab|cd) of one shell in the standard order."""
    values = np.tensordot(_projectors(len(integrals) // 2), integrals, 4)
    return {2 * n: float(value) for n, value in enumerate(values)}


def error_gain(l: int) -> float:
    """The largest change of any F^k, if no integral of the shell changes by more than 1."""
    return float(np.abs(_projectors(l)).sum(axis=(1, 2, 3, 4)).max())


def u_matrix(slater: dict[int, float], functions: np.ndarray) -> FloatArray:
    """⟨ab|v|cd⟩ for the orbitals whose coefficients in the standard real harmonics are the rows of `functions`.

    The result must be real, as it is for real rows and for those of `complex_harmonics`.
    """
    integrals = np.tensordot(list(slater.values()), _angular(len(slater) - 1), 1)
    conjugates = functions.conj()
    matrix = np.einsum(
        "ikjl,ai,bj,ck,dl->abcd", integrals, conjugates, conjugates, functions, functions, optimize=True
    )
    # What the selection rules forbid is rounding noise until here.
    return np.where(np.abs(matrix) > 1e-14 * abs(slater[0]), matrix.real, 0.0)


def complex_harmonics(l: int) -> np.ndarray:
    """Y_lm with the Condon-Shortley phase for m = -l…l, as rows of coefficients in the standard real harmonics."""
    rows = np.eye(2 * l + 1, dtype=complex)
    for m in (m for m in range(-l, l + 1) if m):
        rows[l + m, [l + abs(m), l - abs(m)]] = (
            np.array([1, 1j * np.sign(m)]) * (-1) ** max(m, 0) / np.sqrt(2)
        )
    return rows


@cache
def _angular(l: int) -> FloatArray:
    """The tensors A^k, as [k/2, a, b, c, d]."""
    from scipy.integrate import lebedev_rule

    from aiida_liberi.engine.special.harmonics import real_harmonics  # loads Numba

    directions, weights = lebedev_rule(max(4 * l + 1, 3))
    own, tensors = real_harmonics(l, directions.T), []
    for k in range(0, 2 * l + 1, 2):
        gaunt = (own[:, None] * own * weights) @ real_harmonics(k, directions.T).T
        tensors.append(4 * np.pi / (2 * k + 1) * np.tensordot(gaunt, gaunt, (2, 2)))
    return np.array(tensors)


def _projectors(l: int) -> FloatArray:
    tensors = _angular(l)
    return np.asarray(tensors / (tensors**2).sum(axis=(1, 2, 3, 4), keepdims=True))
