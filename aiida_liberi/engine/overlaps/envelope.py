"""The error bounds by which the cut-offs of an expansion are chosen.

The *Coulomb norm* of a density at a node k of weight w is (8 w Σ_L P̃_L(k)²)^(1/2); the squares add up to (a|a). The
*envelope* E(k) is the largest such norm of any *partner*, that is, of any density that a pair may meet in an integral.
By Schwarz's inequality, an error of norm δ(k) changes an integral by at most Σ_k δ(k) E(k). These sums run over one
probe mesh, the *probe mesh*.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.simd.compiled import compiled

_STEP = 0.17
_T = _STEP * (np.arange(84) + 0.5)
PROBE_K, PROBE_WEIGHTS = np.sinh(_T), _STEP * np.cosh(_T)
UNIT_CHARGE = np.sqrt(2 / np.pi * PROBE_WEIGHTS)  # the norm of a unit point charge at each node


def probe(expansion: Expansion) -> FloatArray:
    """P̃_L(k) as [L, node, row], on those nodes of the probe mesh that the expansion's grid resolves."""
    return expansion.transform_by_node(
        PROBE_K[: max(np.searchsorted(PROBE_K, 0.85 * expansion.resolution(0.0)), 2)]
    )


@compiled
def probe_tails(transformed: FloatArray) -> FloatArray:
    """The largest Coulomb norm that a row of a `probe` has in the orders ≥ L, as [node, L].

    There is a row for every node of the probe mesh, and a last column of zeros.
    """
    orders, count, rows = transformed.shape
    tails, beyond = np.zeros((len(PROBE_K), orders + 1)), np.empty(rows)
    for node in range(count):
        for l in range(orders - 1, -1, -1):
            own, largest = transformed[l, node], 0.0
            for row in range(rows):
                beyond[row] = own[row] * own[row] + (beyond[row] if l < orders - 1 else 0.0)
            for row in range(rows):
                largest = beyond[row] if beyond[row] > largest else largest
            tails[node, l] = math.sqrt(8 * PROBE_WEIGHTS[node] * largest)
    return tails


def wave_limit(terms: FloatArray, allowed: float) -> float:
    """The k past which the sum of `terms`, one for each node of the probe mesh, is below `allowed`."""
    # A Gaussian falls by orders of magnitude within one step, so a step holds much more than its midpoint shows.
    half_fall, logarithms = np.full(len(terms), 1e-3), np.log(terms + 1e-300)
    half_fall[1:] = np.minimum(np.maximum((logarithms[:-1] - logarithms[1:]) / 2, 1e-3), 10)
    beyond = np.log(np.cumsum((terms * np.sinh(half_fall) / half_fall)[::-1]) + 1e-300)
    return float(np.sinh(np.interp(np.log(allowed), beyond, _T[::-1] - _STEP / 2)))


@dataclass(frozen=True, eq=False)
class Envelope:
    """The largest Coulomb norm of a partner at each node of the probe mesh.

    With `mutual`, the densities being expanded are also partners of each other. `slack` multiplies the error
    that leaving out high orders may make.
    """

    norms: FloatArray
    mutual: bool = True
    slack: float = 1.0

    @property
    def potential(self) -> float:
        """A bound on the potential of a partner anywhere, in hartree."""
        return float(self.norms @ UNIT_CHARGE)

    def of_gradients(self) -> "Envelope":
        """The envelope when the partners hold the gradient of an orbital, which is about k/2 times as large."""
        return replace(self, norms=self.norms * np.sqrt(2 + PROBE_K**2 / 4))

    def partner(self, own: FloatArray) -> FloatArray:
        """E(k) for a density whose own norms are `own`: if it is `mutual`, the density may also meet itself."""
        return np.maximum(self.norms, own) if self.mutual else self.norms
