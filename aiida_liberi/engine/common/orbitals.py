"""Orbitals that a user chooses: columns of coefficients, ψ_p = Σ_i C_ip φ_i."""

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray, real_array
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.errors import InputError

_LARGEST = 1e30  # whose fourth power, summed, is still finite


def checked_orbitals(orbitals: ArrayLike, size: int | None = None, name: str = "the orbitals") -> FloatArray:
    """Real columns as (n, m), or as (2, n, m) with a set for each spin. `size` is n, if it is known."""
    columns = real_array(orbitals, name)
    if columns.ndim < 2 or columns.shape[:-2] not in ((), (2,)) or size not in (None, columns.shape[-2]):
        rows = size or "n"
        raise InputError(
            f"{name} must be columns of {rows} rows, as ({rows}, m) or for two spins (2, {rows}, m), "
            f"but have shape {columns.shape}"
        )
    if not columns.any():
        raise InputError(f"{name} have no coefficient that is not zero")
    if (largest := np.abs(columns).max()) > _LARGEST:
        raise InputError(f"{name} have a coefficient of {largest:.1e}, and the limit is {_LARGEST:.0e}")
    return columns


def side_by_side(orbitals: FloatArray) -> FloatArray:
    """One matrix of columns. Of two sets in a stack, that of spin up comes first."""
    return orbitals if orbitals.ndim == 2 else np.hstack(list(orbitals))


def transform_bytes(count: int, threads: int = 1) -> int:
    """The memory that making (pq|rs) of so many orbitals takes: a few sums, and one more for each thread."""
    return 8 * (count * (count + 1) // 2) ** 2 * (3 + threads)


def unpacked(packed: FloatArray, count: int) -> FloatArray:
    """The (m, m, m, m) array of the integrals in PySCF's ``s8`` vector, for m = `count` orbitals."""
    places, every = triangle(*np.indices((count, count))), np.arange(count * (count + 1) // 2)
    result = np.empty((count,) * 4)
    for p, row in enumerate(places):
        result[p] = packed[triangle(row[:, None], every)][:, places]
    return result


def selected(packed: FloatArray, chosen: IntArray) -> FloatArray:
    """The ``s8`` vector of the orbitals with the indices `chosen`, from that of all."""
    pairs = triangle(*chosen[np.array(np.tril_indices(len(chosen)))])
    return np.concatenate([packed[triangle(pair, pairs[: n + 1])] for n, pair in enumerate(pairs)])
