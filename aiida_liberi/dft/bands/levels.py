"""Solve H c = ε S c on a k mesh, fill the levels with electrons, and form the density matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, xlogy

from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.engine.common.arrays import FloatArray

# A combination of orbitals whose squared norm is below this is rounding noise in the codes' files.
DEPENDENT = 1e-7
_WEAK, _FLOOR = 1e-2, -0.15  # a squared norm, and hartree: see `Span.bounded`
_FAR_ABOVE = 1e4  # hartree: where such a combination is put while the others are solved


class Span:
    """Orthonormal combinations of the orbitals, for an overlap matrix S or a stack of them (..., n, n).

    `norms` are the eigenvalues of S, ascending. The columns of `axes` are its eigenvectors, and those of
    `vectors` are the same divided by the roots of the norms. Combinations with a norm below `DEPENDENT` are
    left out: their columns are zero.
    """

    def __init__(self, overlap: np.ndarray) -> None:
        self.norms, self.axes = np.linalg.eigh(overlap)
        self.kept = self.norms > DEPENDENT
        self.vectors = self.axes * (self.kept / np.sqrt(np.maximum(self.norms, DEPENDENT)))[..., None, :]

    def levels(self, hamiltonian: np.ndarray) -> FloatArray:
        """The ε of H c = ε S c, ascending, as (..., n). Each combination that is left out gives infinity."""
        return self._marked(np.linalg.eigvalsh(self._projected(hamiltonian)))

    def states(self, hamiltonian: np.ndarray) -> tuple[FloatArray, np.ndarray]:
        """The `levels`, and their coefficients c as columns, (..., n, n)."""
        levels, mixing = np.linalg.eigh(self._projected(hamiltonian))
        return self._marked(levels), self.vectors @ mixing

    def bounded(self, correction: np.ndarray) -> np.ndarray:
        """A correction to the Hamiltonian, changed only if it would sink a nearly dependent combination.

        An error δ of the matrix moves the level of a combination by δ / norm, which can bring it from far above
        the true bands to below them. A true correction hardly lowers such levels. So among the combinations of
        small norm, its eigenvalues are raised to a floor.
        """
        count = int((self.norms < _WEAK).sum(axis=-1).max())
        weak = (self.vectors * (self.norms < _WEAK)[..., None, :])[..., :count]
        shifts, mixing = np.linalg.eigh(adjoint(weak) @ correction @ weak)
        if not count or shifts.min() >= _FLOOR:
            return correction
        duals = weak * self.norms[..., None, :count] @ mixing
        return np.asarray(correction + duals * np.maximum(_FLOOR - shifts, 0)[..., None, :] @ adjoint(duals))

    def _projected(self, hamiltonian: np.ndarray) -> np.ndarray:
        matrix = adjoint(self.vectors) @ hamiltonian @ self.vectors
        diagonal = np.arange(matrix.shape[-1])
        matrix[..., diagonal, diagonal] += _FAR_ABOVE * ~self.kept
        return np.asarray(matrix)

    def _marked(self, levels: FloatArray) -> FloatArray:
        return np.where(self.kept[..., ::-1], levels, np.inf)


@dataclass(frozen=True)
class Filling:
    """How levels are filled: by Fermi's function at `temperature`, which is kT in hartree.

    `moment` fixes the number of up electrons minus that of down ones. With None they share one Fermi level.
    """

    electrons: float
    temperature: float
    moment: float | None = None
    spin: Spin = Spin.PAIRED

    def of(self, levels: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The occupations, from 0 to 1, of levels (spins, points, n), and the Fermi level of each spin.

        `weights` are those of the k points, and add up to 1. With one spin, a level holds two electrons.
        """
        if self.moment is None or len(levels) == 1:
            fermi = np.full(len(levels), self._fermi(levels, weights, self.electrons * len(levels) / 2))
        else:
            counts = (self.electrons + self.moment) / 2, (self.electrons - self.moment) / 2
            fermi = np.array([self._fermi(own, weights, n) for own, n in zip(levels, counts, strict=True)])
        return expit((fermi[:, None, None] - levels) / self.temperature), fermi

    def entropy_term(self, occupations: FloatArray, weights: FloatArray) -> float:
        """-TS of some occupations, in hartree."""
        terms = xlogy(occupations, occupations) + xlogy(1 - occupations, 1 - occupations)
        return float(self.temperature * 2 / len(occupations) * terms.sum(axis=(0, 2)) @ weights)

    def _fermi(self, levels: FloatArray, weights: FloatArray, count: float) -> float:
        """The middle of the range of Fermi levels that give this count: in a gap, that range is wide."""
        finite, margin = levels[np.isfinite(levels)], 60 * self.temperature
        ends = finite.min() - margin, finite.max() + margin

        def excess(fermi: float, wanted: float) -> float:
            return float((expit((fermi - levels) / self.temperature).sum(axis=-1) @ weights).sum() - wanted)

        def level_for(wanted: float) -> float:
            low, high = (excess(end, wanted) for end in ends)
            return ends[0] if low >= 0 else ends[1] if high <= 0 else brentq(excess, *ends, (wanted,), 1e-14)

        return (level_for(count - 1e-10) + level_for(count + 1e-10)) / 2


def density_matrices(coefficients: np.ndarray, occupations: FloatArray) -> np.ndarray:
    """D = Σ f c c†, as (..., n, n), from states as columns and their occupations f, which are (..., n)."""
    used = int((occupations > 1e-14).sum(axis=-1).max())
    filled = coefficients[..., :used]
    return np.asarray(filled * occupations[..., None, :used] @ adjoint(filled))


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix of a stack."""
    return matrices.conj().swapaxes(-1, -2)
