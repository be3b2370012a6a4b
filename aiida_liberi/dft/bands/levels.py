"""Solve H c = ε S c at k points, and form the density matrix."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.lapack import Cholesky, Tridiagonal, exceeds
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray, IntArray

# A combination of orbitals whose squared norm is below this is rounding noise in the codes' files.
DEPENDENT = 1e-7
EMPTY = 1e-14  # an occupation below this adds nothing to a density matrix
LARGE = 64  # functions: above so many, LAPACK's steps on one matrix are quicker than NumPy's on a stack

_FLOOR = -0.15  # hartree: a true correction hardly lowers a nearly dependent combination
_FADE_WIDTH = 2.0  # the fading runs from `faded_below` divided by this to `faded_below` times this
_FAR_ABOVE = 1e4  # hartree: where a dependent combination is put while the others are solved
_BATCH_ELEMENTS = 2**17  # of a stack of small matrices, which then stays in the processor's cache
_BATCH_POINTS = 128  # each has a phase for every link
_NORM_BOUNDS = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, DEPENDENT)


@dataclass(frozen=True)
class Trust:
    """How a correction C to the Hamiltonian is treated in nearly dependent combinations of orbitals.

    An error δ of the matrix moves the level of a combination by δ divided by its squared norm, which is an eigenvalue
    of S. That can bring it from far above the true bands to below them.

    Attributes
    ----------
    floored_below
        Among the combinations with a smaller norm, the eigenvalues of C are raised to -0.15 hartree.
    faded_below
        Before that, C becomes P C P. P takes away the combinations with less than half this norm, keeps those with
        more than twice it, and rises smoothly between the two. With 0 it keeps all.
    """

    floored_below: float
    faded_below: float = 0.0

    @property
    def full_above(self) -> float:
        """The norm above which a combination gets the correction as it is."""
        return max(self.floored_below, _FADE_WIDTH * self.faded_below)

    def applied(self, correction: np.ndarray, norms: FloatArray, axes: np.ndarray) -> np.ndarray:
        """The corrections (..., n, n) as far as they are trusted, given the lowest eigenpairs of S, ascending."""
        count = int((norms < self.full_above).sum(axis=-1).max())
        if not count:
            return correction
        norms = norms[..., :count]
        axes = axes[..., :count]
        if self.faded_below:
            correction = self._faded(correction, norms, axes)
        return self._floored(correction, norms, axes)

    def faded_shares(self, norms: FloatArray) -> FloatArray:
        """1 - P for combinations with these norms."""
        if not self.faded_below:
            return np.zeros_like(norms)
        place = np.log(np.maximum(norms / self.faded_below, 1 / _FADE_WIDTH)) / np.log(_FADE_WIDTH)
        return np.asarray((1 - np.sin(np.pi / 2 * np.minimum(place, 1))) / 2)

    def _faded(self, correction: np.ndarray, norms: FloatArray, axes: np.ndarray) -> np.ndarray:
        removed = axes * self.faded_shares(norms)[..., None, :]
        half = correction - removed @ (adjoint(axes) @ correction)
        return np.asarray(half - (half @ axes) @ adjoint(removed))

    def _floored(self, correction: np.ndarray, norms: FloatArray, axes: np.ndarray) -> np.ndarray:
        is_weak = (norms > DEPENDENT) & (norms < self.floored_below)
        weak = axes * (is_weak / np.sqrt(np.maximum(norms, DEPENDENT)))[..., None, :]
        shifts, mixing = np.linalg.eigh(adjoint(weak) @ correction @ weak)
        if shifts.min() >= _FLOOR:
            return correction
        duals = weak * norms[..., None, :] @ mixing
        return np.asarray(correction + duals * np.maximum(_FLOOR - shifts, 0)[..., None, :] @ adjoint(duals))


RELEASED_TRUST = Trust(floored_below=1e-2)  # the rule of results that were stored without one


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

    @property
    def eigenpairs(self) -> tuple[FloatArray, np.ndarray]:
        """The `norms` and the `axes`."""
        return self.norms, self.axes

    def levels(self, hamiltonian: np.ndarray) -> FloatArray:
        """The ε of H c = ε S c, ascending, as (..., n). Each combination that is left out gives infinity."""
        return self._marked(np.linalg.eigvalsh(self._projected(hamiltonian)))

    def states(self, hamiltonian: np.ndarray, count: int | None = None) -> tuple[FloatArray, np.ndarray]:
        """The `levels`, or so many of the lowest, and their coefficients c as columns, (..., n, count)."""
        levels, mixing = np.linalg.eigh(self._projected(hamiltonian))
        return self._marked(levels)[..., :count], self.vectors @ mixing[..., :count]

    def _projected(self, hamiltonian: np.ndarray) -> np.ndarray:
        matrix = adjoint(self.vectors) @ hamiltonian @ self.vectors
        diagonal = np.arange(matrix.shape[-1])
        matrix[..., diagonal, diagonal] += _FAR_ABOVE * ~self.kept
        return np.asarray(matrix)

    def _marked(self, levels: FloatArray) -> FloatArray:
        return np.where(self.kept[..., ::-1], levels, np.inf)


class LargeSpan:
    """What `Span` does, for one large S as (1, n, n) with no dependent combination, and without diagonalising it.

    `eigenpairs` holds only those of S below `weak_below`. `levels` and `states` overwrite their argument.
    """

    def __init__(self, overlap: np.ndarray, weak_below: float) -> None:
        self.eigenpairs = np.zeros((1, 0)), overlap[..., :0].copy()
        if not exceeds(overlap[0], max(weak_below, DEPENDENT)):
            form = Tridiagonal(overlap[0].copy())
            norms = form.eigenvalues()
            if norms[0] <= DEPENDENT:
                raise _Dependent
            norms, axes = form.lowest(max(int((norms < weak_below).sum()), 1))
            self.eigenpairs = norms[None], axes[None]
        self._factor = Cholesky(overlap[0])

    def levels(self, hamiltonian: np.ndarray) -> FloatArray:
        """The levels of H (spins, 1, n, n), as (spins, 1, n)."""
        return np.array([[self._factor.reduced(own[0]).eigenvalues()] for own in hamiltonian])

    def states(self, hamiltonian: np.ndarray, count: int) -> tuple[FloatArray, np.ndarray]:
        """So many of the lowest `levels`, and their coefficients as (spins, 1, n, count)."""
        pairs = [self._factor.reduced(own[0]).lowest(count) for own in hamiltonian]
        coefficients = [[self._factor.coefficients(vectors)] for _, vectors in pairs]
        return np.array([[levels] for levels, _ in pairs]), np.array(coefficients)


class _Dependent(Exception):
    """The orbitals are linearly dependent, which only `Span` can deal with."""


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """(H + C) c = ε S c at any k, for a Hamiltonian H of each spin and a correction C that may be absent.

    The methods that take `points` are for one of the `batches` of some rows of k.
    """

    hamiltonian: Blocks
    overlap: Blocks
    correction: Blocks | None = None
    trust: Trust = RELEASED_TRUST

    def of_spin(self, spin: int) -> "Eigenproblem":
        """The problem of one spin alone."""
        own = slice(spin, spin + 1)
        correction = None if self.correction is None else self.correction[own]
        return Eigenproblem(self.hamiltonian[own], self.overlap, correction, self.trust)

    def span(self, points: FloatArray) -> Span | LargeSpan:
        """The span of the orbitals."""
        overlap = self.overlap.at(points)[0]
        if overlap.shape[-1] <= LARGE:
            return Span(overlap)
        try:
            return LargeSpan(overlap, 0.0 if self.correction is None else self.trust.full_above)
        except _Dependent:
            return Span(overlap)

    def matrices(self, points: FloatArray, span: Span | LargeSpan | None = None) -> np.ndarray:
        """H(k) + C(k), as (spins, points, n, n). The `span` may be given if it is known."""
        if self.correction is None:
            return self.hamiltonian.at(points)
        norms, axes = (span or self.span(points)).eigenpairs
        total = self.trust.applied(self.correction.at(points), norms, axes)
        total += self.hamiltonian.at(points)
        return total

    def levels(self, points: FloatArray) -> FloatArray:
        """All levels, as (spins, points, n)."""
        span = self.span(points)
        return span.levels(self.matrices(points, span))

    def states(self, points: FloatArray, count: int) -> tuple[FloatArray, np.ndarray]:
        """So many of the lowest levels, and their coefficients as (spins, points, n, count)."""
        span = self.span(points)
        return span.states(self.matrices(points, span), count)


def small_states(hamiltonian: np.ndarray, overlap: np.ndarray) -> tuple[FloatArray, np.ndarray]:
    """The levels and states of a small problem whose S is near the unit matrix."""
    vectors = adjoint(np.linalg.inv(np.linalg.cholesky(overlap)))
    levels, mixing = np.linalg.eigh(adjoint(vectors) @ hamiltonian @ vectors)
    return levels, vectors @ mixing


def smallest_norm(overlap: np.ndarray) -> float:
    """The smallest eigenvalue of S (points, n, n). For a large S it is the first of `_NORM_BOUNDS` that holds, or 0."""
    if overlap.shape[-1] <= LARGE:
        return float(np.linalg.eigvalsh(overlap).min())
    return next((bound for bound in _NORM_BOUNDS if all(exceeds(own, bound) for own in overlap)), 0.0)


def batches(points: FloatArray, functions: int) -> list[IntArray]:
    """The numbers of the k points that are solved together: a stack of small matrices, or one large one."""
    size = 1 if functions > LARGE else min(_BATCH_ELEMENTS // functions**2, _BATCH_POINTS)
    return np.array_split(np.arange(len(points)), -(-len(points) // size))


def levels_at(
    hamiltonian: Blocks,
    overlap: Blocks,
    k: FloatArray,
    correction: Blocks | None = None,
    trust: Trust = RELEASED_TRUST,
) -> FloatArray:
    """The levels, ascending, as (spins, n) for one k point and as (spins, points, n) for rows of them.

    Where the orbitals are linearly dependent there are fewer than n, and infinity fills the last places.
    """
    problem = Eigenproblem(hamiltonian, overlap, correction, trust)
    points = np.atleast_2d(k)
    found = [problem.levels(points[batch]) for batch in batches(points, overlap.pattern.functions)]
    levels = np.concatenate(found, axis=1)
    return levels if np.ndim(k) == 2 else levels[:, 0]


def density_matrices(coefficients: np.ndarray, occupations: FloatArray) -> np.ndarray:
    """D = Σ f c c†, as (..., n, n), from states as columns and their occupations f, which are (..., states)."""
    used = int((occupations > EMPTY).sum(axis=-1).max())
    filled = coefficients[..., :used]
    return np.asarray(filled * occupations[..., None, :used] @ adjoint(filled))


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix of a stack."""
    return matrices.conj().swapaxes(-1, -2)
