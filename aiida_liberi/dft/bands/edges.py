"""The band edges and the gap, and where they lie among the levels on a mesh."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError

SAME_LEVEL = 7e-5  # hartree: levels within 2 meV count as equal, since the codes' grids split degenerate ones
_WHOLE = 1e-3  # electrons: a count that misses whole bands by more leaves one partly filled
NO_GAP = 1e-4  # hartree: a narrower gap counts as none


@dataclass(frozen=True, kw_only=True)
class Edges:
    """Where the filled levels end and the empty ones begin. Energies are in hartree.

    In a metal the gap is 0, both edges are the Fermi level, and they have no k point. So it is, too, for a
    molecule whose highest level is partly filled. A doped semiconductor has the gap and the edges of its host, and
    a Fermi level of its own, which may lie in a band.

    Attributes
    ----------
    valence_k, conduction_k
        The k points of the edges, in reciprocal vectors. `valence_at` and `conduction_at` name their places
        on the standard path, such as "Γ" or "0.84 Γ-X", or else give the three numbers.
    direct, direct_gap
        Whether both edges lie at one k point, and the smallest gap at any one k point and spin.
    moment
        Up minus down electrons.
    carriers
        The electrons of one cell beyond those of a doped semiconductor's host. Holes count as negative. It is 0
        for an insulator and for a metal.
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
    carriers: float = 0.0


def edges_on_mesh(levels: FloatArray, weights: FloatArray, filling: Filling) -> tuple[Edges, IntArray | None]:
    """The edges among levels (spins, points, n), and the filled levels of each spin, or None for a metal."""
    occupations, fermis = filling.of(levels, weights)
    electrons = occupations.sum(axis=-1) @ weights
    fermi = float(fermis.max())
    metal = Edges(
        gap=0.0, valence=fermi, conduction=fermi, fermi=fermi, moment=float(electrons[0] - electrons[-1])
    )
    filled = np.rint(electrons).astype(np.int64)
    if abs(filled.sum() * filling.spin.electrons_per_level - filling.electrons) > _WHOLE:
        return metal, None
    tops, bottoms = frontier(levels, filled)
    if not np.isfinite(bottoms.min()):
        raise InputError("the electrons fill every level of the basis, so there is no gap to find")
    if bottoms.min() - tops.max() < NO_GAP:
        return metal, None
    return _with_gap(metal, tops, bottoms), filled


def near_the_gap(levels: FloatArray, edges: Edges, width: float) -> np.ndarray:
    """Which levels lie within `width` hartree of the edges. If none does, as a fixed moment can cause, the nearest."""
    distances = np.maximum(edges.valence - levels, levels - edges.conduction)
    return np.asarray(distances <= max(width, distances.min()))


def _with_gap(edges: Edges, tops: FloatArray, bottoms: FloatArray) -> Edges:
    """The edges with the energies of a `frontier`. The Fermi level is put in the middle of the gap."""
    valence = float(tops.max())
    conduction = float(bottoms.min())
    return replace(
        edges,
        gap=conduction - valence,
        valence=valence,
        conduction=conduction,
        fermi=(valence + conduction) / 2,
        direct=bool((bottoms.min(axis=0) - tops.max(axis=0)).min() < conduction - valence + SAME_LEVEL),
        direct_gap=float((bottoms - tops).min()),
    )


def frontier(levels: FloatArray, filled: IntArray) -> tuple[FloatArray, FloatArray]:
    """The highest filled and the lowest empty level, each (spins, points). Where there is none, -∞ and ∞."""
    padded = np.pad(levels, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    spins = np.arange(len(levels))
    return padded[spins, :, filled], padded[spins, :, filled + 1]
