"""Products of Bloch sums with a few states, which never hold more than one large real matrix."""

import numpy as np

from aiida_liberi.dft.matrices import block_loops
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray

_DENSE_ELEMENTS = 2**23  # of the matrices that are formed in one pass over the blocks


def bloch_products(matrix: Blocks, k: FloatArray, factors: FloatArray, states: np.ndarray) -> np.ndarray:
    """Σ_T f exp(2πi k·T) M(T) c for one matrix, as (rows, n, states).

    Each row of `factors` has an f for every link, and the states c are columns.
    """
    pattern = matrix.pattern
    angles = 2 * np.pi * pattern.cells @ k
    columns = np.ascontiguousarray(states, complex)
    products = _real_products(matrix, factors * np.cos(angles), columns)
    if np.abs(np.sin(angles)).max(initial=0) > 1e-12:
        products += 1j * _real_products(matrix, factors * np.sin(angles), columns)
    return products


def expectation(matrix: Blocks, k: FloatArray, state: np.ndarray) -> float:
    """c† M(k) c for one Hermitian matrix and one state."""
    product = bloch_products(matrix, k, np.ones((1, len(matrix.pattern))), state[:, None])
    return float(np.vdot(state, product).real)


def _real_products(matrix: Blocks, weights: FloatArray, columns: np.ndarray) -> np.ndarray:
    pattern = matrix.pattern
    layout = block_loops.Layout(pattern.first, pattern.second, pattern.offsets, pattern.starts)
    n = pattern.functions
    step = max(_DENSE_ELEMENTS // n**2, 1)
    products = []
    for start in range(0, len(weights), step):
        own = np.ascontiguousarray(weights[start : start + step])
        sums = np.zeros((1, len(own), n, n))
        block_loops.weighted_sums(layout, matrix.values, own, sums)
        products.append((sums[0] @ columns.view(float)).view(complex))
    return np.concatenate(products)
