"""How a nearly dependent basis magnifies the errors of its integrals, and what to do about that.

An eigenvector of the overlap matrix with the eigenvalue λ is a normalised function only after division by √λ.
In such functions an error ε of the one-electron integrals grows to as much as ε/λ, and one of the repulsion
integrals to ε/λ². Once that rivals the function's energy, Hartree-Fock falls into it. So the tolerance is
tightened by the gain, and the functions that even the tightest tolerance cannot save are dropped.
"""

import logging
import math
import warnings

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import AccuracyWarning, InputError

TIGHTEST_REPULSION = 1e-11  # about the error of the splines that stand for the orbitals
_TIGHTEST_ONE_ELECTRON = 1e-8  # enough for the smallest eigenvalue that is ever kept
_HARMLESS = 1e-3  # the eigenvalues of ordinary bases lie above this, and need no tightening
# The bound ε/λ² in hartree up to which a function is kept. Its real errors are 100 to 10,000 times smaller.
_LARGEST_BOUND = 30.0


def lowest_usable(error: float = TIGHTEST_REPULSION) -> float:
    """The smallest eigenvalue λ that is kept with repulsion integrals of this error."""
    return math.sqrt(error / _LARGEST_BOUND)


def lowest_kept(overlap: FloatArray) -> float:
    """The smallest eigenvalue of the overlap matrix that the tightest tolerance can save."""
    values = np.linalg.eigvalsh(overlap)
    return float(values[values > lowest_usable()].min(initial=1.0))


def one_electron_tolerance(tolerance: float, eigenvalue: float) -> float:
    """The tolerance of S, T and V, in a basis whose smallest kept eigenvalue is given."""
    wanted = min(tolerance * eigenvalue / _HARMLESS, eigenvalue / 10)
    return min(tolerance, max(_rounded_down(wanted), _TIGHTEST_ONE_ELECTRON))


def repulsion_tolerance(tolerance: float, eigenvalue: float, at_most: float = 1.0) -> float:
    """The tolerance of the repulsion integrals, given the smallest kept eigenvalue. A tighter one is logged."""
    wanted = min(tolerance * (eigenvalue / _HARMLESS) ** 2, eigenvalue**2, at_most)
    if wanted >= tolerance or tolerance <= TIGHTEST_REPULSION:
        return tolerance
    needed = max(_rounded_down(wanted), TIGHTEST_REPULSION)
    logging.getLogger("aiida_liberi").warning(
        "The basis is nearly dependent (its overlap has the eigenvalue %.1e), which magnifies the errors of "
        "the integrals: their tolerance is tightened from %g to %g.",
        *(eigenvalue, tolerance, needed),
    )
    return needed


def span(overlap: np.ndarray, lowest: float) -> np.ndarray:
    """Orthonormal columns v/√λ, for the eigenvectors v of the overlap matrix whose λ is above `lowest`."""
    values, vectors = np.linalg.eigh(overlap)
    return np.asarray(vectors[:, values > lowest] / np.sqrt(values[values > lowest]))


def usable_span(overlap: FloatArray, error: float, least: int) -> FloatArray:
    """The `span` that repulsion integrals of this error allow, with a warning if it is not the whole basis.

    It is an error if fewer than `least` functions remain, or fewer than a quarter.
    """
    lowest, values = lowest_usable(error), np.linalg.eigvalsh(overlap)
    columns, size = span(overlap, lowest), len(overlap)
    if (kept := columns.shape[1]) == size:
        return columns
    cause = f"its overlap has {size - kept} of {size} eigenvalues below {lowest:.1e}, down to {values[0]:.1e}"
    if kept < max(least, size / 4):
        raise InputError(f"the basis is linearly dependent: {cause}. Look for shells or atoms that repeat")
    saved = values[(values > lowest_usable()) & (values <= lowest)]
    advice = ""
    if len(saved):
        advice = f". Integrals within {max(_rounded_down(saved[0] ** 2), TIGHTEST_REPULSION):g} would save {len(saved)}"
    warnings.warn(
        f"the basis is nearly dependent: {cause}. Those combinations of functions would magnify the integrals' "
        f"errors of {error:.0e} beyond use, so they are dropped, and {kept} orbitals remain{advice}",
        AccuracyWarning,
        stacklevel=4,
    )
    return columns


def _rounded_down(value: float) -> float:
    """The value with one significant digit, so that rounding noise in an eigenvalue does not change it."""
    exponent = math.floor(math.log10(value))
    return float(f"{max(int(value / 10.0**exponent), 1)}e{exponent}")
