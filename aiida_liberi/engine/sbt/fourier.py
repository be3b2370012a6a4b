"""Fourier transforms along the last axis, on FFTW.

Plans are estimated, never timed, and buffers are always aligned, so that equal inputs give equal bits.
"""

import numpy as np
from numpy.typing import DTypeLike


def _transformed(values: np.ndarray, size: int, new_size: int, new_type: DTypeLike, kind: str) -> np.ndarray:
    import pyfftw

    source = pyfftw.zeros_aligned((*values.shape[:-1], size), values.dtype)
    target = pyfftw.empty_aligned((*values.shape[:-1], new_size), new_type)
    plan = pyfftw.FFTW(source, target, direction=kind, flags=("FFTW_ESTIMATE",))
    source[..., : values.shape[-1]] = values
    plan.execute()
    return target


def shifted_cosine(values: np.ndarray, size: int) -> np.ndarray:
    """2 Σ_i values[i] cos(π (i + ½)(j + ½) / size), for j < size."""
    return _transformed(values, size, size, float, "FFTW_REDFT11")


def shifted_sine(values: np.ndarray, size: int) -> np.ndarray:
    """2 Σ_i values[i] sin(π (i + ½)(j + ½) / size), for j < size."""
    return _transformed(values, size, size, float, "FFTW_RODFT11")


def spectrum(values: np.ndarray, size: int) -> np.ndarray:
    """Σ_i values[i] exp(-2πi ij / size), for j ≤ size / 2."""
    return _transformed(values, size, size // 2 + 1, complex, "FFTW_FORWARD")


def from_spectrum(values: np.ndarray, size: int) -> np.ndarray:
    """`size` times the real sequence whose `spectrum` is `values`."""
    return _transformed(values, size // 2 + 1, size, float, "FFTW_BACKWARD")
