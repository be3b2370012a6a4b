"""Contracted Gaussians at their places in space, as flat arrays for compiled code."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray

BATCH = 96  # auxiliary primitives that go through the recursions together


def all_gaussian(bases: Iterable[Basis]) -> bool:
    """Whether every shell was made from Gaussian parameters."""
    return all(shell.primitives is not None for basis in bases for shell in basis)


class Shells(NamedTuple):
    """The shells r^l Y_lm Σ c exp(-αr²) of all atoms, atom by atom.

    Attributes
    ----------
    l, function
        For each shell: its l, and the index of its first function within its atom.
    first_primitive
        Shell n has the rows first_primitive[n] to first_primitive[n + 1] of `primitives`.
    primitives
        Rows of (α, c).
    first_shell
        Atom n has the shells first_shell[n] to first_shell[n + 1].
    sizes, positions
        For each atom: its number of functions, and its position in bohr.
    """

    l: IntArray
    function: IntArray
    first_primitive: IntArray
    primitives: FloatArray
    first_shell: IntArray
    sizes: IntArray
    positions: FloatArray

    @classmethod
    def of(cls, bases: Sequence[Basis], positions: FloatArray) -> "Shells":
        """The shells of atoms at `positions`, where atom n has the basis `bases[n]`."""
        tables = [np.asarray(shell.primitives) for basis in bases for shell in basis]
        starts = [np.cumsum([0, *(2 * shell.l + 1 for shell in basis)])[:-1] for basis in bases]
        return cls(
            l=np.array([shell.l for basis in bases for shell in basis]),
            function=np.concatenate(starts),
            first_primitive=np.cumsum([0, *map(len, tables)]),
            primitives=np.concatenate(tables),
            first_shell=np.cumsum([0, *map(len, starts)]),
            sizes=np.array([basis.size for basis in bases]),
            positions=np.array(positions, order="C"),
        )

    def with_unit(self) -> "Shells":
        """These shells and one more atom, whose only function is 1 everywhere: then (P 1|Q) is (P|Q)."""
        return Shells(
            l=np.append(self.l, 0),
            function=np.append(self.function, 0),
            first_primitive=np.append(self.first_primitive, len(self.primitives) + 1),
            primitives=np.vstack([self.primitives, [0.0, np.sqrt(4 * np.pi)]]),
            first_shell=np.append(self.first_shell, len(self.l) + 1),
            sizes=np.append(self.sizes, 1),
            positions=np.vstack([self.positions, np.zeros(3)]),
        )


class Primitives(NamedTuple):
    """The primitive Gaussians of all auxiliary shells, sorted by l, atom and falling exponent.

    Attributes
    ----------
    atom, exponent
        For each primitive: its atom, and its exponent γ.
    scale
        γ^(l + 3/2). With this coefficient, all primitives of one l have the same multipole moment.
    moment
        The primitive's coefficient in its shell, divided by `scale`.
    first_function
        The index of its shell's first function among all auxiliary functions.
    batches
        Rows of (l, first primitive, last + 1), each with at most BATCH primitives.
    positions
        The atoms' positions, in bohr.
    potential
        A bound on the Coulomb potential of any auxiliary function, anywhere.
    """

    atom: IntArray
    exponent: FloatArray
    scale: FloatArray
    moment: FloatArray
    first_function: IntArray
    batches: IntArray
    positions: FloatArray
    potential: float

    @classmethod
    def of(cls, shells: Shells) -> "Primitives":
        """Sort the primitives of the auxiliary `shells`, and divide them into batches."""
        shell = np.repeat(np.arange(len(shells.l)), np.diff(shells.first_primitive))
        atom = np.searchsorted(shells.first_shell, shell, side="right") - 1
        order = np.lexsort((-shells.primitives[:, 0], atom, shells.l[shell]))
        shell, atom, (exponent, coefficient) = shell[order], atom[order], shells.primitives[order].T.copy()
        l, batches = shells.l[shell], []
        for value in np.unique(l):
            members = np.flatnonzero(l == value)
            batches += [
                (value, batch[0], batch[-1] + 1)
                for batch in np.array_split(members, -(-len(members) // BATCH))
            ]
        scale = exponent ** (l + 1.5)
        first_function = (np.cumsum(shells.sizes) - shells.sizes)[atom] + shells.function[shell]
        potentials = np.bincount(shell, 2 * np.abs(coefficient) * gamma(l / 2 + 1) / exponent ** (l / 2 + 1))
        return cls(
            atom,
            exponent,
            scale,
            coefficient / scale,
            first_function,
            np.array(batches),
            shells.positions,
            potentials.max(),
        )
