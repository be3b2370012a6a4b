"""The interface that the analytic and the numerical (ab|P) and (P|Q) share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.pairs import PairList


class AuxiliaryIntegrals(ABC):
    """Computes the Coulomb integrals (ab|P) and (P|Q) of one molecule on demand. Threads may share one.

    In every method, `chosen` holds indices into `pairs`. The *products* ab of those pairs are counted pair by
    pair, with b running fastest. Atom n has the auxiliary functions `offsets[n]` to `offsets[n + 1]`.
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
        """The level at which a fit must drop an auxiliary function, given that all have (P|P) = 1.

        If the others leave less of its (P|P) than this, what is left is mostly the error of the integrals.
        """

    @abstractmethod
    def rows(self, chosen: IntArray) -> FloatArray:
        """(ab|P) for the products of the chosen pairs and every auxiliary function, as [product, P]."""

    @abstractmethod
    def reference_rows(self, chosen: IntArray) -> FloatArray:
        """(ab|P) as [product, P], by another or a more accurate route than `rows`, to measure its error."""

    @abstractmethod
    def metric_rows(self, atom: int) -> FloatArray:
        """(P|Q) as [P, Q], for the P of this atom and the Q of the atoms 0 to `atom`."""

    def project(self, chosen: IntArray, densities: FloatArray) -> FloatArray:
        """Σ_ab D_ab (ab|P) as [density, P], for densities given as [density, product]."""
        return densities @ self.rows(chosen)

    def expand(self, chosen: IntArray, coefficients: FloatArray) -> FloatArray:
        """Σ_P (ab|P) c_P as [density, product], for coefficients given as [density, P]."""
        return coefficients @ self.rows(chosen).T

    def functions(self, chosen: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """For each product: the indices a and b of its orbitals, and how many matrix elements it stands for.

        That count is 2 for a pair of different atoms, whose product ba is not listed, and otherwise 1.
        """
        pairs = self.pairs[chosen]
        sizes = pairs.shapes.prod(axis=1)
        owner = np.repeat(np.arange(len(pairs)), sizes)
        a, b = np.divmod(np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[owner], pairs.shapes[owner, 1])
        starts = pairs.system.offsets[pairs.atoms[owner]]
        return starts[:, 0] + a, starts[:, 1] + b, 2.0 - pairs.on_site[owner]

    def groups(self, products: int) -> list[IntArray]:
        """The indices of all pairs, split into consecutive groups of about `products` products each."""
        sizes = self.pairs.shapes.prod(axis=1)
        group_of = (np.cumsum(sizes) - sizes) // max(products, 1)
        return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(group_of)) + 1) if len(sizes) else []
