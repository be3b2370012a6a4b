"""The metric (P|Q), factorised, without the functions that depend on the others."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from aiida_liberi.engine.common.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Metric:
    """(P|Q) = L Lᵀ for the functions in `kept`, out of `size`."""

    lower: FloatArray
    kept: IntArray
    size: int

    @classmethod
    def of(cls, matrix: FloatArray, noise: float) -> "Metric":
        """Cholesky's method with pivoting, until no function has more than `noise` of its (P|P) left.

        The matrix is overwritten.
        """
        largest = matrix.diagonal().max()
        lower, pivots, rank, _ = dpstrf(matrix.T, tol=noise, lower=True, overwrite_a=True)
        rank *= bool(largest > noise)  # LAPACK always takes the first pivot
        return cls(np.asfortranarray(lower[:rank, :rank]), pivots[:rank].astype(np.int64) - 1, len(matrix))

    @property
    def dropped(self) -> int:
        """The number of functions that are left out."""
        return self.size - len(self.kept)

    def factor(self, rows: FloatArray) -> FloatArray:
        """B = L⁻¹ (P|ab) as [kept function, product], from (ab|P) as [product, P]."""
        return solve_triangular(
            self.lower, rows[:, self.kept].T, lower=True, overwrite_b=True, check_finite=False
        )

    def solve(self, projections: FloatArray) -> FloatArray:
        """The c of Σ_Q (P|Q) c_Q = d_P, for each row d."""
        out = np.zeros_like(projections)
        half = self.factor(projections)
        out[:, self.kept] = solve_triangular(self.lower, half, lower=True, trans="T", check_finite=False).T
        return out
