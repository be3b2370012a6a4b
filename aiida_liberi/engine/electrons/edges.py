"""The band edges and the gap, found over the whole Brillouin zone."""

from collections.abc import Callable
from dataclasses import dataclass

from aiida_liberi.engine.common.arrays import FloatArray

Bands = Callable[[FloatArray], FloatArray]  # from rows of k points to their levels, (spins, points, n)

_SAME = 4e-5  # hartree: levels within a meV count as equal, since the codes' grids split degenerate ones
_NO_GAP = 1e-4
_FINEST = 2e-3  # the last step of the search for an edge, in reciprocal vectors
_PATH_POINTS = 120


@dataclass(frozen=True, kw_only=True)
class Edges:
    """Where the filled levels end and the empty ones begin. Energies are in hartree.

    In a metal the gap is 0, both edges are the Fermi level, and they have no k point. So it is, too, for a
    molecule whose highest level is partly filled.

    Attributes
    ----------
    valence_k, conduction_k
        The k points of the edges, in reciprocal vectors. `valence_at` and `conduction_at` name their places
        on the standard path, such as "Γ" or "0.84 Γ-X", or else give the three numbers.
    direct, direct_gap
        Whether both edges lie at one k point, and the smallest gap at any one k point and spin.
    moment
        Up minus down electrons.
    """

    gap: float
    valence: float
    conduction: float
    fermi: float
    moment: float
    direct: bool = False
    direct_gap: float = 0.0
    valence_k: list[float] | None = None
    conduction_k: list[float] | None = None
    valence_at: str | None = None
    conduction_at: str | None = None
