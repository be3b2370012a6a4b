"""What a pair density can meet: the largest amplitude of any partner at each wave number.

An error δ(k) in a density changes an integral by at most ∫ δ(k) E(k) dk, where E is that envelope. Every cut-off
of an expansion is chosen with this bound, on one coarse k mesh.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.simd.compiled import compiled

_STEP = 0.17
_T = _STEP * (np.arange(84) + 0.5)
PROBE_K, PROBE_WEIGHTS = np.sinh(_T), _STEP * np.cosh(_T)


def probe(expansion: Expansion) -> FloatArray:
    """The transform on the nodes of the coarse mesh that the expansion resolves."""
    return expansion.transform(PROBE_K[: max(np.searchsorted(PROBE_K, 0.85 * expansion.resolution(0.0)), 2)])


@compiled
def probe_tails(transformed: FloatArray) -> FloatArray:
    """The largest Coulomb norm that a row of a `probe` has in the orders ≥ L, as [node, L].

    It has every node of the coarse mesh, and a last column of zeros. The tables' `tail_norms` is the same
    norm, but its loops follow their layout, and would stride through this one.
    """
    orders, rows, count = transformed.shape
    squares, beyond = np.zeros((orders + 1, len(PROBE_K))), np.empty(count)
    for row in range(rows):
        beyond[:] = 0.0
        for l in range(orders - 1, -1, -1):
            for node in range(count):
                beyond[node] += transformed[l, row, node] ** 2
                squares[l, node] = max(squares[l, node], beyond[node])
    return np.sqrt(8 * PROBE_WEIGHTS * squares).T


def wave_limit(terms: FloatArray, allowed: float) -> float:
    """The k past which the sum of `terms`, one for each node of the coarse mesh, is below `allowed`."""
    # A Gaussian falls by orders of magnitude within one step, so a step holds much more than its midpoint shows.
    half_fall = np.clip(-np.diff(np.log(terms + 1e-300), prepend=-np.inf) / 2, 1e-3, 10)
    beyond = np.log(np.cumsum((terms * np.sinh(half_fall) / half_fall)[::-1]) + 1e-300)
    return float(np.sinh(np.interp(np.log(allowed), beyond, _T[::-1] - _STEP / 2)))


@dataclass(frozen=True, eq=False)
class Envelope:
    """The largest Coulomb norm of a partner at each node of the coarse mesh.

    With `mutual`, the densities being expanded also meet each other. `slack` widens the share of the orders
    that are left out.
    """

    norms: FloatArray
    mutual: bool = True
    slack: float = 1.0

    def of_gradients(self) -> "Envelope":
        """The envelope when the partners hold the gradient of an orbital, which is about k/2 times as large."""
        return replace(self, norms=self.norms * np.sqrt(2 + PROBE_K**2 / 4))

    def partner(self, own: FloatArray) -> FloatArray:
        """The envelope that a density with these norms has to reckon with."""
        return np.maximum(self.norms, own) if self.mutual else self.norms
