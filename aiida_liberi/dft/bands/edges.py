"""The band edges and the gap, found over the whole Brillouin zone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from aiida_liberi.dft.bands.levels import Filling
from aiida_liberi.dft.bands.paths import BandPath, standard_path
from aiida_liberi.dft.bands.supercell import Supercell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.errors import InputError

Bands = Callable[[FloatArray], FloatArray]  # from rows of k points to their levels, (spins, points, n)

_SAME = 7e-5  # hartree: levels within 2 meV count as equal, since the codes' grids split degenerate ones
_NO_GAP = 1e-4
_RIVAL = 4e-3  # a point this close to the best one may lead to a better edge
_PATH_POINTS, _SMALL_CELL = 120, 7.0  # the points of the path, for a cell of up to so many bohr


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


def edges_on_mesh(levels: FloatArray, weights: FloatArray, filling: Filling) -> tuple[Edges, IntArray | None]:
    """The edges among levels (spins, points, n), and the filled levels of each spin, or None for a metal."""
    occupations, fermis = filling.of(levels, weights)
    electrons, fermi = occupations.sum(axis=-1) @ weights, float(fermis.max())
    metal = Edges(
        gap=0.0, valence=fermi, conduction=fermi, fermi=fermi, moment=float(electrons[0] - electrons[-1])
    )
    filled = np.rint(electrons).astype(np.int64)
    if abs(filled.sum() * 2 / len(filled) - filling.electrons) > 1e-3:
        return metal, None
    tops, bottoms = frontier(levels, filled)
    if not np.isfinite(bottoms.min()):
        raise InputError("the electrons fill every level of the basis, so there is no gap to find")
    if bottoms.min() - tops.max() < _NO_GAP:
        return metal, None
    return _with_gap(metal, tops, bottoms), filled


def _with_gap(edges: Edges, tops: FloatArray, bottoms: FloatArray) -> Edges:
    """The edges with the energies of a `frontier`. The Fermi level is put in the middle of the gap."""
    valence, conduction = float(tops.max()), float(bottoms.min())
    return replace(
        edges,
        gap=conduction - valence,
        valence=valence,
        conduction=conduction,
        fermi=(valence + conduction) / 2,
        direct=bool((bottoms.min(axis=0) - tops.max(axis=0)).min() < conduction - valence + _SAME),
        direct_gap=float((bottoms - tops).min()),
    )


def frontier(levels: FloatArray, filled: IntArray) -> tuple[FloatArray, FloatArray]:
    """The highest filled and the lowest empty level, each (spins, points). Where there is none, -∞ and ∞."""
    padded = np.pad(levels, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    spins = np.arange(len(levels))
    return padded[spins, :, filled], padded[spins, :, filled + 1]


def find_edges(bands: Bands, mesh: Supercell, on_mesh: FloatArray, filling: Filling) -> Edges:
    """The edges over the whole zone. They are sought from the best points of the mesh and the standard path.

    `on_mesh` holds the levels at the points of the mesh, which alone decide the Fermi level and the moment.
    """
    edges, filled = edges_on_mesh(on_mesh, mesh.weights, filling)
    if filled is None:
        return edges
    if not mesh.system.periodic:
        return replace(edges, valence_k=[0.0] * 3, conduction_k=[0.0] * 3)
    shortest = np.linalg.norm(lattice_vectors(mesh.system), axis=1)[list(mesh.system.pbc)].min()
    path = standard_path(mesh.system, max(round(_PATH_POINTS * min(_SMALL_CELL / shortest, 1)), 30))
    on_path = np.concatenate([bands(points) for points in np.array_split(path.points, 10)], axis=1)
    tops, bottoms = frontier(np.concatenate([on_path, on_mesh], axis=1), filled)
    valence_k = _lowest(lambda k: -frontier(bands(k), filled)[0].max(), -tops.max(axis=0), path, mesh)
    conduction_k = _lowest(lambda k: frontier(bands(k), filled)[1].min(), bottoms.min(axis=0), path, mesh)
    own_tops, own_bottoms = frontier(bands(np.array([valence_k, conduction_k])), filled)
    tops, bottoms = np.hstack([tops, own_tops]), np.hstack([bottoms, own_bottoms])
    if bottoms.min() - tops.max() < _NO_GAP:  # the bands cross between the points of the mesh
        return Edges(
            gap=0.0, valence=edges.fermi, conduction=edges.fermi, fermi=edges.fermi, moment=edges.moment
        )
    return replace(
        _with_gap(edges, tops, bottoms),
        valence_k=valence_k.tolist(),
        conduction_k=conduction_k.tolist(),
        valence_at=path.name_of(valence_k),
        conduction_at=path.name_of(conduction_k),
    )


def _lowest(
    energy: Callable[[FloatArray], float], sampled: FloatArray, path: BandPath, mesh: Supercell
) -> FloatArray:
    """The k at which `energy`, a function of one row of k, is lowest.

    `sampled` holds its values on the path and then on the mesh. Among points that are equally good, a special
    point comes first, and then one on the path.
    """
    axes, count = np.eye(3)[list(mesh.system.pbc)], len(path.points)

    def descended(start: FloatArray) -> tuple[float, FloatArray]:
        simplex = np.vstack([np.zeros(len(axes)), 0.03 * np.eye(len(axes))])
        options = {"initial_simplex": simplex, "xatol": 5e-3, "fatol": 1e-5, "maxfev": 150}
        found = minimize(
            lambda x: energy((start + x @ axes)[None]), simplex[0], method="Nelder-Mead", options=options
        )
        return found.fun, start + found.x @ axes

    special, best = min((n for n, _ in path.labels), key=sampled.__getitem__), int(sampled[:count].argmin())
    candidates = [(sampled[n], path.points[n]) for n in (special, best)] + [descended(path.points[best])]
    if sampled[count:].min() < sampled[best] + _RIVAL:
        candidates.append(descended(mesh.points[sampled[count:].argmin()]))
    lowest = min(value for value, _ in candidates)
    return next(k for value, k in candidates if value < lowest + _SAME / 4)
