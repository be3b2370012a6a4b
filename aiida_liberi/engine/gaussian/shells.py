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
    """Shells, atom by atom. `primitives` has rows of (α, c); `function` counts within the atom."""

    l: IntArray
    function: IntArray
    first_primitive: IntArray
    primitives: FloatArray
    first_shell: IntArray
    sizes: IntArray
    positions: FloatArray

    @classmethod
    def of(cls, bases: Sequence[Basis], positions: FloatArray) -> "Shells":
        """The shells of one basis for each atom."""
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
        """With one more atom, whose only function is 1 everywhere."""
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
    """Auxiliary primitives, sorted by l, atom and falling exponent.

    Times `scale`, every primitive of one l has the same multipole moment; `moment` is the multiple of it
    that enters the shell which starts at `column`. `batches` has rows of (l, first, last + 1). `potential`
    bounds the potential of any function.
    """

    atom: IntArray
    exponent: FloatArray
    scale: FloatArray
    moment: FloatArray
    column: IntArray
    batches: IntArray
    positions: FloatArray
    potential: float

    @classmethod
    def of(cls, shells: Shells) -> "Primitives":
        """The primitives of some shells."""
        shell = np.repeat(np.arange(len(shells.l)), np.diff(shells.first_primitive))
        atom = np.searchsorted(shells.first_shell, shell, side="right") - 1
        order = np.lexsort((-shells.primitives[:, 0], atom, shells.l[shell]))
        shell, atom, (exponent, coefficient) = shell[order], atom[order], shells.primitives[order].T.copy()
        l, batches = shells.l[shell], []
        for value in np.unique(l):
            members = np.flatnonzero(l == value)
            batches += [
                (value, run[0], run[-1] + 1) for run in np.array_split(members, -(-len(members) // BATCH))
            ]
        scale = exponent ** (l + 1.5)
        column = (np.cumsum(shells.sizes) - shells.sizes)[atom] + shells.function[shell]
        potentials = np.bincount(shell, 2 * np.abs(coefficient) * gamma(l / 2 + 1) / exponent ** (l / 2 + 1))
        return cls(
            atom,
            exponent,
            scale,
            coefficient / scale,
            column,
            np.array(batches),
            shells.positions,
            potentials.max(),
        )
