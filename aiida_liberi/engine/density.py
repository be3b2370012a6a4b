"""Density matrices as users give them, and as the real, (anti)symmetric pieces that blocks are contracted with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray, real_array
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

_MESH_AXES = (-5, -4, -3)


def checked_kmesh(system: System, kmesh: Sequence[int] | None) -> tuple[int, int, int]:
    """The k mesh as three numbers. None is the Γ point."""
    if kmesh is None:
        return 1, 1, 1
    if not system.periodic:
        raise InputError("a k mesh needs a crystal, but the system has no periodic direction")
    if np.shape(kmesh) != (3,) or not all(isinstance(n, Integral) and n > 0 for n in kmesh):
        raise InputError(f"kmesh must be three positive whole numbers, not {kmesh!r}")
    if any(n > 1 and not periodic for n, periodic in zip(kmesh, system.pbc, strict=True)):
        raise InputError(f"kmesh {list(kmesh)} must be 1 along the directions that are not periodic")
    return int(kmesh[0]), int(kmesh[1]), int(kmesh[2])


def checked_density(system: System, density: ArrayLike, kmesh: Sequence[int] | None = None) -> np.ndarray:
    """The density as a finite array of shape (n, n), or (nk, n, n) with a k mesh, or a stack of those."""
    shape = (
        (system.size,) * 2 if kmesh is None else (np.prod(checked_kmesh(system, kmesh)), *(system.size,) * 2)
    )
    try:
        given = np.asarray(density)
    except ValueError as error:
        raise InputError(f"the density must be an array of numbers: {error}") from None
    array: np.ndarray = real_array(given.real, "the density")
    if np.iscomplexobj(given):
        array = array + 1j * real_array(given.imag, "the density")
    if array.shape[-len(shape) :] != shape or array.ndim > len(shape) + 1 or not array.size:
        wanted = ", ".join(map(str, shape))
        raise InputError(
            f"the density has shape {array.shape}, but this system needs ({wanted}), or (count, {wanted}) for several"
        )
    return array


@dataclass(frozen=True, eq=False)
class Density:
    """One or more density matrices in real space, D(T) = Σ_k exp(-ikT) D_k / N_k, split into real pieces.

    Any matrix is a sum of four pieces: real or imaginary, and symmetric or antisymmetric under M(T) → M(-T)ᵀ.
    The contraction works on those, and leaves out the ones that vanish. A usual density has only one.

    Attributes
    ----------
    given
        The array as the user gave it.
    mesh
        The k mesh. T runs over the cells of its supercell.
    stack
        (count,) for several densities, and () for one.
    pieces
        Real matrices as [piece, cell, i, j], in the order of their owners.
    parities, phases, owners
        For each piece: 1 if it is symmetric and -1 if not; its factor, 1 or i; and the density that it is part of.
    """

    system: System
    given: np.ndarray
    mesh: tuple[int, int, int]
    stack: tuple[int, ...]
    pieces: FloatArray
    parities: FloatArray
    phases: np.ndarray
    owners: IntArray

    @classmethod
    def of(cls, system: System, density: ArrayLike, kmesh: Sequence[int] | None = None) -> "Density":
        """Check a density, take it to real space, and split it into pieces."""
        given, mesh, n = checked_density(system, density, kmesh), checked_kmesh(system, kmesh), system.size
        cells = given.reshape(-1, *mesh, n, n)
        if max(mesh) > 1:
            cells = np.fft.fftn(cells, axes=_MESH_AXES, norm="forward")
        pieces, labels = [], []
        for owner, whole in enumerate(cells):
            noise = 1e-13 * np.abs(whole).max()
            parts = {1: whole.real, 1j: whole.imag} if np.iscomplexobj(whole) else {1: whole}
            for phase, part in parts.items():
                even = (part + _transposed(part)) / 2
                for parity, piece in ((1.0, even), (-1.0, part - even)):
                    if (phase, parity) == (1, 1) or np.abs(piece).max() > noise:
                        pieces.append(piece.reshape(-1, n, n))
                        labels.append((parity, phase, owner))
        parities, phases, owners = map(np.array, zip(*labels, strict=True))
        stack = given.shape[: -2 if kmesh is None else -3]
        return cls(system, given, mesh, stack, np.array(pieces), parities, phases, owners)

    @cached_property
    def norms(self) -> FloatArray:
        """The Frobenius norm of the block between two atoms, as [cell, atom, atom]: the largest of any piece."""
        starts = self.system.offsets[:-1]
        return np.sqrt(np.add.reduceat(np.add.reduceat(self.pieces**2, starts, 2), starts, 3).max(axis=0))

    @property
    def is_two_alike(self) -> bool:
        """Whether these are two densities with the same kinds of pieces, as the two spins of a magnet are."""
        first, second = (np.stack([self.parities, self.phases])[:, self.owners == n] for n in (0, 1))
        return self.stack == (2,) and np.array_equal(first, second)

    def with_pieces(self, pieces: FloatArray) -> "Density":
        """A part of this density, for the contraction. `given` remains that of the whole."""
        return self if pieces is self.pieces else replace(self, pieces=pieces)

    def cell_index(self, cells: IntArray) -> IntArray:
        """The index among the supercell's cells of each lattice translation, given as [..., 3]."""
        return np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), self.mesh, mode="wrap")

    def completed(self, halves: FloatArray) -> np.ndarray:
        """J or K in the shape of the given density, from a matrix H for each piece.

        A piece contributes its phase times H + Hᵀ if it is symmetric, and H - Hᵀ if it is not.
        """
        n, count = self.system.size, int(self.owners[-1]) + 1
        halves = halves.reshape(-1, *self.mesh, n, n)
        complex_result = np.iscomplexobj(self.given) or max(self.mesh) > 1
        total = np.zeros((count, *halves.shape[1:]), complex if complex_result else float)
        for half, parity, phase, owner in zip(halves, self.parities, self.phases, self.owners, strict=True):
            whole = half + _transposed(half) if parity > 0 else half - _transposed(half)
            total[owner] += whole if phase == 1 else 1j * whole
        if max(self.mesh) > 1:
            total = np.fft.ifftn(total, axes=_MESH_AXES, norm="forward")
        return total.reshape(self.given.shape)

    def energy(self, matrix: np.ndarray) -> FloatArray:
        """The real part of ½ tr(D M), for one cell."""
        traces = np.einsum("...ij,...ji->...", self.given, matrix).reshape(*self.stack, -1)
        return np.asarray(traces.mean(axis=-1).real / 2)


def _transposed(cells: np.ndarray) -> np.ndarray:
    """M(-T)ᵀ, for matrices M(T) as [..., three axes of cells, i, j]."""
    if max(cells.shape[-5:-2]) > 1:
        cells = np.roll(np.flip(cells, _MESH_AXES), 1, _MESH_AXES)
    return cells.swapaxes(-1, -2)
