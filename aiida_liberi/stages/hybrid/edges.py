"""The band edges over the whole Brillouin zone, sought from the best points of the mesh and of the standard path."""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from aiida_liberi.dft.bands.edge_search import HUGE, EdgeSearch, EdgeState, Start
from aiida_liberi.dft.bands.edges import NO_GAP, SAME_LEVEL, Edges, edges_on_mesh, frontier
from aiida_liberi.dft.bands.levels import Eigenproblem, batches
from aiida_liberi.dft.bands.local_model import Window
from aiida_liberi.dft.bands.meshes import mesh_with_period, mesh_work, period_of, work_of
from aiida_liberi.dft.bands.paths import BandPath, standard_path
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.stages.hybrid.gap_states import GapStates
from aiida_liberi.stages.hybrid.states import MeshProblem, States, results_of

_SURVEY_PERIOD = 40.0  # bohr: the points of such a mesh are near enough for models to cover the zone
_SURVEY_WORK, _PATH_WORK = 1e11, 2e9  # the most that a finer mesh and the path may cost; see `work_of`
_PATH_POINTS, _SMALL_CELL = 120, 7.0  # the points of the path, for a cell of up to so many bohr
_FEWEST_PATH_POINTS = 30
_REACH = 1.3  # of a model, as a multiple of half the distance between the points of the mesh
_LONGEST_STEP = 0.15  # 1/bohr: a model is no guide beyond this
# A valley this steep, in electron masses, is still found when it lies between the points of the mesh.
_LIGHT_MASS = 0.3
_MESH_STARTS = 3  # the most points of the mesh from which an edge is sought

Found = tuple[Edges, GapStates | None]  # the edges, and the states there unless it is a metal

# The edges of H₀, so that a calculation can take those that its plan found.
_own_edges: WeakKeyDictionary[States, Found] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Samples:
    """Levels (spins, points, bands) at some points, and their states if those are worth keeping."""

    points: FloatArray
    levels: FloatArray
    coefficients: np.ndarray | None = None


def band_edges(problem: MeshProblem, states: States, correction: Blocks | None = None) -> Found:
    """The edges of the run's own H₀, not averaged, plus a correction.

    `states` are those of `problem.states(correction)`. A metal gets the Fermi level and the moment of their mesh.
    """
    return edges_of_each(problem, [(states, correction)])[0]


def edges_of_each(problem: MeshProblem, cases: list[tuple[States, Blocks | None]]) -> list[Found]:
    """The `band_edges` of some states with their corrections. All their searches are tasks side by side."""
    surveys = {states: _Survey.of(problem, states, own) for states, own in cases if states not in _own_edges}
    searches = [search for survey in surveys.values() for search in survey.searches]
    ends = iter(_ends_of(problem, searches))
    found = {
        states: survey.edges([next(ends) for _ in survey.searches]) for states, survey in surveys.items()
    }
    _own_edges.update({states: found[states] for states, own in cases if own is None and states in found})
    return [found.get(states) or _own_edges[states] for states, _ in cases]


def host_edges(problem: MeshProblem, states: States, correction: Blocks | None, filled: IntArray) -> Found:
    """The `band_edges` above so many bands of each spin, whatever the electrons fill."""
    survey = _Survey.of(problem, states, correction, filled)
    return survey.edges(_ends_of(problem, survey.searches))


def levels_of(problem: MeshProblem, matrices: Eigenproblem, points: FloatArray) -> FloatArray:
    """All levels at some points, as (spins, points, n). Each batch of points is a task."""
    parts = [points[batch] for batch in batches(points, problem.run.system.size)]
    return np.concatenate(results_of(_levels, (matrices, parts), len(parts), problem.resources), axis=1)


def _ends_of(problem: MeshProblem, searches: list[EdgeSearch]) -> list[EdgeState]:
    # Two searches at once would need too much memory in a huge cell.
    resources = replace(problem.resources, workers=1) if problem.run.system.size > HUGE else problem.resources
    return results_of(_edge, searches, len(searches), resources)


@dataclass(frozen=True, eq=False)
class _Survey:
    """The levels at the sampled points, and the searches for both edges that start from them. A metal has neither."""

    problem: MeshProblem
    true: Eigenproblem
    on_mesh: Edges
    filled: IntArray | None
    path: BandPath
    samples: list[_Samples]
    searches: list[EdgeSearch]

    @classmethod
    def of(
        cls, problem: MeshProblem, states: States, correction: Blocks | None, host: IntArray | None = None
    ) -> "_Survey":
        run = problem.run
        system = run.system
        on_mesh, filled = edges_on_mesh(states.levels, problem.mesh.weights, run.filling)
        if host is not None:
            filled = host
        true = Eigenproblem(run.hamiltonian_blocks, run.overlap_blocks, correction, problem.trust)
        path_points = _PATH_POINTS * min(_SMALL_CELL / period_of(system, (1, 1, 1)), 1)
        path = standard_path(system, max(round(path_points), _FEWEST_PATH_POINTS))
        if filled is None:
            return cls(problem, true, on_mesh, filled, path, [], [])
        is_small = work_of(path.points, system.size) <= _PATH_WORK
        meshes, period = _mesh_samples(problem, states, correction)
        if is_small:  # there it costs little to diagonalise the true H₀ at each start
            meshes = [replace(own, coefficients=None) for own in meshes]
        on_path = [_sampled(problem, true, path.points)] if is_small else []
        reach = min(_REACH * math.pi / period, _LONGEST_STEP)
        maps = problem.symmetry.operations.cell_maps
        searches = [
            EdgeSearch(true, system, maps, sign, reach, _starts(path, on_path, meshes, period, filled, sign))
            for sign in (-1, 1)
        ]
        return cls(problem, true, on_mesh, filled, path, [*on_path, *meshes], searches)

    def edges(self, ends: list[EdgeState]) -> Found:
        """The edges, given where the searches ended."""
        if self.filled is None:
            return self.on_mesh, None
        system = self.problem.run.system
        gap = GapStates(*ends)
        if (
            gap.conduction.energy - gap.valence.energy < NO_GAP
        ):  # the bands cross between the points of the mesh
            fermi = self.on_mesh.fermi
            return Edges(
                gap=0.0, valence=fermi, conduction=fermi, fermi=fermi, moment=self.on_mesh.moment
            ), None
        samples = self.samples
        if system.size <= HUGE:
            samples = [*samples, _sampled(self.problem, self.true, np.array([end.k for end in ends]))]
        edges = _edges_of(gap, samples, self.filled, self.on_mesh.moment, self.path)
        if system.periodic:
            maps = self.problem.symmetry.operations.cell_maps
            names = [self.path.name_of(end.k, maps) for end in ends]
            edges = replace(edges, valence_at=names[0], conduction_at=names[1])
        return edges, gap


def _mesh_samples(
    problem: MeshProblem, states: States, correction: Blocks | None
) -> tuple[list[_Samples], float]:
    """The states on the mesh, and on a finer one if it is too coarse to show all valleys. Also the longer period."""
    system = problem.run.system
    samples = [_Samples(problem.mesh.points, states.levels, states.coefficients)]
    period = period_of(system, problem.mesh.kmesh)
    if period >= _SURVEY_PERIOD:
        return samples, period
    kmesh = mesh_with_period(system, problem.symmetry, _SURVEY_PERIOD)
    if mesh_work(system, problem.symmetry, kmesh) > _SURVEY_WORK:
        return samples, period
    finer = problem.on_mesh(kmesh)
    found = finer.states(correction)
    return [*samples, _Samples(finer.mesh.points, found.levels, found.coefficients)], period_of(system, kmesh)


def _sampled(problem: MeshProblem, true: Eigenproblem, points: FloatArray) -> _Samples:
    return _Samples(points, levels_of(problem, true, points))


def _starts(
    path: BandPath,
    on_path: list[_Samples],
    meshes: list[_Samples],
    period: float,
    filled: IntArray,
    sign: int,
) -> list[Start]:
    """The best special point, the best point of the path, and the best points of the meshes.

    A point counts only if a valley beside it could be deeper than the best of all.
    """

    def ranked(samples: _Samples) -> list[tuple[float, int, int, _Samples]]:
        values = sign * frontier(samples.levels, filled)[sign > 0]
        return [(value, spin, point, samples) for (spin, point), value in np.ndenumerate(values)]

    chosen = []
    for samples in on_path:
        entries = sorted(ranked(samples), key=lambda entry: entry[0])
        special = dict(path.labels)
        chosen += [next(entry for entry in entries if entry[2] in special), entries[0]]
    distinct = {
        (entry[1], *samples.points[entry[2]]): entry for samples in meshes for entry in ranked(samples)
    }
    chosen += sorted(distinct.values(), key=lambda entry: entry[0])[:_MESH_STARTS]
    highest = min(entry[0] for entry in chosen) + SAME_LEVEL + (math.pi / period) ** 2 / (2 * _LIGHT_MASS)
    starts: dict[tuple[float, ...], Start] = {}
    for value, spin, point, samples in chosen:
        if value <= highest:
            start = _start(samples, spin, point, int(filled[spin]) - (sign < 0))
            starts.setdefault((spin, *start.k), start)
    return list(starts.values())


def _start(samples: _Samples, spin: int, point: int, band: int) -> Start:
    k = samples.points[point]
    if samples.coefficients is None:
        return Start(k, spin, band)
    return Start(
        k, spin, band, Window.around(k, samples.levels[spin, point], samples.coefficients[spin, point], band)
    )


def _edges_of(
    gap: GapStates, samples: list[_Samples], filled: IntArray, moment: float, path: BandPath
) -> Edges:
    """The edges of two states. The direct gap is the smallest at any of the sampled points."""
    valence, conduction = gap.valence, gap.conduction
    width = conduction.energy - valence.energy
    tops, bottoms = np.concatenate([frontier(own.levels, filled) for own in samples], axis=-1)
    together = path.are_same(valence.k, conduction.k)
    direct_gap = width if together and valence.spin == conduction.spin else float((bottoms - tops).min())
    return Edges(
        gap=width,
        valence=valence.energy,
        conduction=conduction.energy,
        fermi=(valence.energy + conduction.energy) / 2,
        moment=moment,
        direct=together or bool((bottoms.min(axis=0) - tops.max(axis=0)).min() < width + SAME_LEVEL),
        direct_gap=max(direct_gap, width),
        valence_k=valence.k.tolist(),
        conduction_k=conduction.k.tolist(),
    )


def _levels(shared: tuple[Eigenproblem, list[FloatArray]], task: int) -> FloatArray:
    problem, parts = shared
    return problem.levels(parts[task])


def _edge(searches: list[EdgeSearch], task: int) -> EdgeState:
    return searches[task].edge()
