"""The metric (P|Q), factorised, without the functions that depend on the others."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from aiida_liberi.engine.common.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Metric:
    """(P|Q) = L Lᵀ, with L in `lower`. Its rows are the functions `kept`, out of `size` auxiliary functions."""

    lower: FloatArray
    kept: IntArray
    size: int

    @classmethod
    def of(cls, matrix: FloatArray, noise: float) -> "Metric":
        """Factorise (P|Q) by Cholesky's method with pivoting. The matrix is overwritten.

        It stops once the functions taken so far leave no more than `noise` of any other function's (P|P).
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
        """Solve Σ_Q (P|Q) c_Q = d_P. Both d and c are [density, P], and c is 0 for a dropped function."""
        out = np.zeros_like(projections)
        half = self.factor(projections)
        out[:, self.kept] = solve_triangular(self.lower, half, lower=True, trans="T", check_finite=False).T
        return out
