"""What the two ways to (ab|P) and (P|Q) have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.pairs import PairList


class Kernel(ABC):
    """Coulomb integrals with the auxiliary functions of a molecule. Threads may share one.

    `chosen` holds indices of `pairs`. Their *products* are counted pair by pair, row by row.
    """

    def __init__(self, pairs: PairList, auxiliary: Mapping[str, Basis]) -> None:
        self.pairs, self.bases = pairs, [auxiliary[symbol] for symbol in pairs.system.symbols]
        self.offsets: IntArray = np.cumsum([0, *(basis.size for basis in self.bases)])

    @property
    def size(self) -> int:
        """The number of auxiliary functions."""
        return int(self.offsets[-1])

    @property
    @abstractmethod
    def noise(self) -> float:
        """The (P|P) below which the error of these integrals would decide a fit, for functions of norm 1."""

    @abstractmethod
    def rows(self, chosen: IntArray) -> FloatArray:
        """(ab|P) as [product, P]."""

    @abstractmethod
    def rows_again(self, chosen: IntArray) -> FloatArray:
        """The same in another, better way. The difference shows the error."""

    @abstractmethod
    def metric_rows(self, atom: int) -> FloatArray:
        """(P|Q) for the P of one atom, and the Q of the atoms up to that one."""

    def project(self, chosen: IntArray, densities: FloatArray) -> FloatArray:
        """Σ_ab D_ab (ab|P) as [density, P], for densities given as [density, product]."""
        return densities @ self.rows(chosen)

    def expand(self, chosen: IntArray, coefficients: FloatArray) -> FloatArray:
        """Σ_P (ab|P) c_P as [density, product], for coefficients given as [density, P]."""
        return coefficients @ self.rows(chosen).T

    def functions(self, chosen: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """The a and the b of each product, and how often it stands in a symmetric matrix."""
        pairs = self.pairs[chosen]
        sizes = pairs.shapes.prod(axis=1)
        owner = np.repeat(np.arange(len(pairs)), sizes)
        a, b = np.divmod(np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[owner], pairs.shapes[owner, 1])
        starts = pairs.system.offsets[pairs.atoms[owner]]
        return starts[:, 0] + a, starts[:, 1] + b, 2.0 - pairs.on_site[owner]

    def groups(self, products: int) -> list[IntArray]:
        """The pairs, in runs of about so many products."""
        sizes = self.pairs.shapes.prod(axis=1)
        runs = (np.cumsum(sizes) - sizes) // max(products, 1)
        return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(runs)) + 1) if len(sizes) else []
