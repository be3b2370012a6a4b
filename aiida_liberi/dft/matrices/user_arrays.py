"""Between the dense arrays of the public calls, in some code's order, and `Blocks` in the standard order."""

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.engine.common.arrays import FloatArray, IntArray, real_array
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.machine.capacity import require_memory

_ASYMMETRY = 1e-4  # of the largest element: files with six digits stay far below this
_BATCH_BYTES = 2**25  # of the matrices and phases of the k points that are summed together


def in_standard_order(matrices: Blocks, order: Convention) -> Blocks:
    """Matrices whose functions are in some convention, in the standard one."""
    return matrices if order.is_standard else matrices.reordered(order.inverse, order.signs[order.inverse])


def in_convention(matrices: Blocks, order: Convention) -> Blocks:
    """Matrices whose functions are in the standard order, in some convention."""
    return matrices if order.is_standard else matrices.reordered(order.order, order.signs)


def blocks_of_arrays(
    system: System, given: ArrayLike, cells: ArrayLike | None, order: Convention, name: str, spins: bool
) -> Blocks:
    """A user's M(T) on `cells`, checked. With `spins` the array may have a first axis for the spin."""
    values = real_array(given, name)
    listed = _checked_cells(system, cells)
    square = (system.size, system.size)
    shape = square if cells is None else (len(listed), *square)
    allowed = [shape, (1, *shape), (2, *shape)] if spins else [shape]
    if values.shape not in allowed:
        two = f", or {(2, *shape)} for two spins" if spins else ""
        raise InputError(f"{name} has shape {values.shape}, but this system needs {shape}{two}")
    matrices = Blocks.of_dense(np.diff(system.offsets), listed, values.reshape(-1, len(listed), *square))
    return in_standard_order(matrices, order)


def dense_at(matrices: Blocks, k: FloatArray, order: Convention) -> np.ndarray:
    """M(k) in a convention, as (matrices, n, n) for one k point and (matrices, points, n, n) for rows of them.

    It is real if every phase is 1, as at Γ. A result that does not fit in the memory is a `ResourceError`.
    """
    pattern = matrices.pattern
    points = np.atleast_2d(k)
    n = pattern.functions
    kind = np.dtype(complex if points[:, pattern.cells.any(axis=0)].any() else float)
    per_point = kind.itemsize * len(matrices) * n**2
    # A batch is there twice while it is summed, and a link has an angle and a weight at each point.
    working = 2 * per_point + 16 * len(pattern)
    batch = min(max(_BATCH_BYTES // working, 1), len(points))
    require_memory(
        len(points) * per_point + batch * working,
        f"a dense matrix of {n:,} functions on {len(points):,} k points",
        "ask for fewer k points at a time",
    )
    ordered = in_convention(matrices, order)
    sums = np.empty((len(matrices), len(points), n, n), kind)
    for start in range(0, len(points), batch):
        sums[:, start : start + batch] = ordered.at(points[start : start + batch])
    return sums if np.ndim(k) == 2 else sums[:, 0]


def hermitian_pair(system: System, spin: Spin, hamiltonian: Blocks, overlap: Blocks) -> tuple[Blocks, Blocks]:
    """H and S, checked and made exactly Hermitian. Their one pattern has each link both ways, and each atom's own."""
    _check_blocks(system, hamiltonian, spin.channels, "the Hamiltonian")
    _check_blocks(system, overlap, 1, "the overlap")
    atoms = np.arange(len(system.symbols))
    own = Pattern.of(overlap.pattern.sizes, atoms, atoms, np.zeros((len(atoms), 3), np.int64))
    pattern = hamiltonian.pattern.union(overlap.pattern, own)
    pattern = pattern.union(pattern.reversed())
    return _hermitian(hamiltonian.on(pattern), "the Hamiltonian"), _hermitian(
        overlap.on(pattern), "the overlap"
    )


def _check_blocks(system: System, matrices: Blocks, count: int, name: str) -> None:
    if not np.array_equal(matrices.pattern.sizes, np.diff(system.offsets)):
        raise InputError(f"the blocks of {name} do not have the sizes of the atoms' orbitals")
    if len(matrices) != count:
        raise InputError(f"{name} has {len(matrices)} matrices, but this kind of spin needs {count}")
    if not np.isfinite(matrices.values).all():
        raise InputError(f"{name} must be finite, but there is a NaN or an infinity")
    _check_periodic(system, matrices.pattern.cells)


def _hermitian(matrices: Blocks, name: str) -> Blocks:
    """The mean of M(T) and M(-T)ᵀ, which must nearly agree. The pattern has each link both ways."""
    mean = matrices.transposed()
    defect = Blocks(mean.pattern, mean.values - matrices.values).largest().max()
    if defect > _ASYMMETRY * matrices.largest().max():
        raise InputError(f"{name} is not Hermitian: M(T) and the transpose of M(-T) differ by {defect:.1e}")
    mean.values[:] += matrices.values
    mean.values[:] /= 2
    return mean


def _checked_cells(system: System, cells: ArrayLike | None) -> IntArray:
    if cells is None:
        if system.periodic:
            raise InputError("a crystal's matrices need `cells`, the lattice translation of each block")
        return np.zeros((1, 3), np.int64)
    given = real_array(cells, "cells")
    if given.ndim != 2 or given.shape[1] != 3 or not given.size or (given != given.round()).any():
        raise InputError("cells must be rows of three whole numbers")
    _check_periodic(system, given)
    if len(np.unique(given, axis=0)) < len(given):
        raise InputError("cells lists a lattice translation twice")
    return given.astype(np.int64)


def _check_periodic(system: System, cells: np.ndarray) -> None:
    if cells[:, ~np.array(system.pbc)].any():
        raise InputError("cells must be zero along the directions that are not periodic")
