"""The memory of a whole hybrid calculation, from counts alone, before anything is computed."""

import math
from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.irreducible import IrreducibleMesh
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms.exchange.accuracy import radii, radius
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.local_fit.radial import primitive_count
from aiida_liberi.engine.sbt.orbitals import highest_wave
from aiida_liberi.engine.system import System
from aiida_liberi.stages.hybrid.asymmetry import may_be_asymmetric
from aiida_liberi.stages.hybrid.exchange import exchange_reach
from aiida_liberi.stages.hybrid.grid_error import CHECKING_GRID
from aiida_liberi.stages.hybrid.local import conversion_bytes, grid_bytes
from aiida_liberi.stages.hybrid.loop import COARSE_RESPONSE, RESPONSE_MEMORY, TERM_MEMORY
from aiida_liberi.stages.hybrid.options import HybridPlan
from aiida_liberi.stages.hybrid.planning import symmetry_of
from aiida_liberi.stages.hybrid.states import mesh_bytes

_PROGRAM = 0.35e9  # bytes of Python with its libraries and the compiled loops
_SAMPLED_ATOMS = 32  # whose neighbours are counted
_MOST_IMAGES = 1e6  # beyond so many around one atom, they are counted by their volume
_MOST_POINTS = 1e6  # of a mesh whose irreducible points are counted, and not estimated

# The rest is as measured on real runs.
_AUXILIARY = 90  # functions of an atom at the default tolerance, and so many more for each of its orbitals
_AUXILIARY_PER_ORBITAL = 5
_AUXILIARY_POWER = 0.3  # they grow as this power of 1 / tolerance
_USUAL_TOLERANCE = 1e-4
_STRONG_SHARE = 0.87  # of the sum of two radii: the products of farther atoms are left out
_TABLE_NODES = 100  # of the coefficients of two species, at most
_PANEL_SHARE = 0.5  # of the auxiliary functions that the average slot of a bra has
_ONE_SHOT_COPIES = 4  # of a matrix with the range of exchange: D, K and its transpose, and the term
_LOOP_COPIES = 5  # K, D and its change, and the change of K and its transpose
_LAST_COPIES = 4  # once the loop has ended: D, K, and the correction with and without its empty blocks
_NEAR_COPIES = (
    6 + TERM_MEMORY + RESPONSE_MEMORY
)  # of a matrix between overlapping atoms, mostly for the mixing
_ORIGIN_COPIES = 2  # of the same: the run's own density as the loop holds it, and one to compare with it
_CHOOSING_COPIES = 8  # of the coefficients of all primitives at one distance, in double precision
_DRESSING_COPIES = 3  # of a bra's own coefficients, in the widths of its bands
# A wedge of kets has a wide rim of neighbours, which falls only as this power of the rotations.
_RIM_POWER = 0.25
_STATES_SHARE = {
    True: 0.6,
    False: 0.25,
}  # of the levels' memory that is held while K is built, in a loop or not
_DENSE_COPIES = 24  # of a matrix on the whole mesh, in the exact engine
_EXACT_PAIR = 2500  # bytes of the exact engine for a product of two orbitals


@dataclass(frozen=True)
class Needs:
    """The bytes of each part of a calculation, and the most of them that are needed at one time.

    Attributes
    ----------
    held
        The share of the `peak` that a process holds once it has read the run.
    cause
        What needs the memory, and what to do if it is too much, for an error's message.
    operations, k_points, grid_points
        The symmetry operations, the irreducible points of the k mesh, and all points of the grid.
    """

    parts: dict[str, float]
    peak: float
    held: float
    cause: tuple[str, str]
    operations: int
    k_points: int
    grid_points: int


def needs(run: Run, plan: HybridPlan, threads: int) -> Needs:
    """The memory that a plan needs on so many threads, with its error estimate and its bands."""
    system = run.system
    symmetry = symmetry_of(run, plan).keeping(plan.mesh)
    points = math.prod(plan.mesh)
    grid_points = math.prod(UniformGrid.covering(system, plan.grid_step).shape)
    sizes = np.diff(system.offsets)
    own_radii = radii(system)
    in_reach = _functions_within(system, np.full(len(sizes), exchange_reach(system, plan) / 2))
    neighbours = _functions_within(system, own_radii)
    channel_bytes = 8.0 * run.spin.channels
    of_run = float(run.hamiltonian_blocks.values.nbytes + run.overlap_blocks.values.nbytes)
    known = run.ingredients
    has_own_density = known.density is not None or known.sampling is not None
    if has_own_density:
        of_run += run.hamiltonian_blocks.values.nbytes
    near_matrix = channel_bytes * neighbours * system.size
    is_converted = run.functional != plan.base
    wide_matrix = channel_bytes * in_reach * system.size
    matrices = _ONE_SHOT_COPIES * wide_matrix
    if plan.self_consistent:
        matrices = _LOOP_COPIES * wide_matrix + _NEAR_COPIES * near_matrix
    matrices += (_ORIGIN_COPIES + is_converted) * near_matrix
    if known.hubbard:
        matrices += run.hamiltonian_blocks.values.nbytes
    grid = grid_bytes(run, plan.grid_step, len(symmetry), threads, self_consistent=False)
    if is_converted:
        grid += conversion_bytes(run, plan.grid_step, len(symmetry))
    # A one-shot result needs the response's energy if the run's own mesh was another.
    if plan.self_consistent or (system.periodic and has_own_density):
        grid += grid_bytes(run, CHECKING_GRID * plan.grid_step, len(symmetry), 0, self_consistent=True)
    if plan.self_consistent and may_be_asymmetric(run, symmetry):  # once the loop's grids are gone
        grid = max(grid, grid_bytes(run, COARSE_RESPONSE * plan.grid_step, 1, threads, self_consistent=True))
    program = _PROGRAM + of_run * (2 if len(symmetry) > 1 else 1)
    fit = max(_fit_bytes(run, plan, in_reach, len(symmetry), threads), _choosing_bytes(system))
    levels = mesh_bytes(run, plan.mesh, len(symmetry), threads)
    parts = {
        "the program and the run": program,
        "the fit of the orbitals' products": fit,
        "the exchange matrix": matrices,
        "the grid": grid,
        "the levels": levels,
    }
    in_loop = fit + matrices + _STATES_SHARE[plan.self_consistent] * levels
    if plan.uses_overlaps:
        dense = _DENSE_COPIES * channel_bytes * points * system.size**2
        parts["the exact engine"] = dense + _EXACT_PAIR * neighbours * system.size / len(symmetry)
        in_loop += parts["the exact engine"]
    peak = program + grid + max(in_loop, _LAST_COPIES * wide_matrix + levels)
    k_points = (
        points // len(symmetry)
        if points > _MOST_POINTS
        else len(IrreducibleMesh(system, plan.mesh, symmetry).points)
    )
    cause = _cause(max(parts, key=parts.__getitem__), plan, grid_points)
    return Needs(parts, peak, _PROGRAM + of_run, cause, len(symmetry), k_points, grid_points)


def _fit_bytes(run: Run, plan: HybridPlan, in_reach: float, operations: int, threads: int) -> float:
    """The coefficients of all atoms, their tables, and each thread's bra."""
    system = run.system
    sizes = np.diff(system.offsets)
    finer = (_USUAL_TOLERANCE / plan.fit_tolerance) ** _AUXILIARY_POWER
    of_atom = finer * (_AUXILIARY + _AUXILIARY_PER_ORBITAL * sizes) * sizes
    strong = _functions_within(system, _STRONG_SHARE * radii(system))
    coefficients = 4 * of_atom.sum() * strong
    species = np.array([basis.size for basis in system.bases.values()])
    tables = min(4 * _TABLE_NODES * of_atom.mean() * len(species) * species.sum(), coefficients)
    # A bra's slots lie in the half of space that holds its kets, or with symmetry in a wedge and its rim.
    slots = in_reach / max(operations / len(sizes), 1) ** _RIM_POWER
    panels = 4 * run.spin.channels * slots * (2 * _PANEL_SHARE * of_atom.max() + strong)
    bra = panels + 4 * _DRESSING_COPIES * of_atom.max() * strong
    return float(coefficients + tables + min(threads, len(sizes)) * bra)


def _choosing_bytes(system: System) -> float:
    """What the choice of the auxiliary functions takes, before any other part of the fit exists."""
    sizes = [
        primitive_count(own, radius(own), highest_wave(own)) * own.size**2 for own in system.bases.values()
    ]
    return 8 * _CHOOSING_COPIES * 2 * max(sizes)


def _functions_within(system: System, own_radii: np.ndarray) -> float:
    """The mean number of functions on the atoms whose spheres, of these radii, meet that of an atom."""
    sizes = np.diff(system.offsets)
    lattice = lattice_vectors(system)
    periodic = lattice[list(system.pbc)]
    longest = 2 * float(own_radii.max())
    ball = (1, 2, math.pi, 4 * math.pi / 3)[len(periodic)] * longest ** len(periodic)
    cells = ball / math.sqrt(np.linalg.det(periodic @ periodic.T))
    if cells * len(sizes) > _MOST_IMAGES:
        return cells * system.size
    atoms = np.unique(np.linspace(0, len(sizes) - 1, _SAMPLED_ATOMS).astype(int))
    found = [
        images_within(system.positions - system.positions[a], own_radii + own_radii[a] + 1e-3, lattice)[0]
        for a in atoms
    ]
    return float(np.mean([sizes[own].sum() for own in found]))


def _cause(largest: str, plan: HybridPlan, grid_points: int) -> tuple[str, str]:
    """The subject and the advice of an error, when this part is the largest."""
    if largest == "the grid":
        return (
            f"the hybrid on a grid of {grid_points:,} points, {plan.grid_step:.2g} bohr apart,",
            "give a larger grid_step",
        )
    # A truncated kernel reaches as far as the mesh's supercell, so then the size of exchange follows from the mesh too.
    if largest == "the levels" or (not plan.omega and math.prod(plan.mesh) > 1):
        return f"the hybrid on the k mesh {list(plan.kmesh)}", "use a coarser one"
    if largest == "the exact engine":
        return (
            f"the hybrid on the k mesh {list(plan.kmesh)}",
            "give a tolerance of 1e-5 or more, or a coarser mesh",
        )
    advice = (
        "give a looser tolerance, take the one-shot result,"
        if plan.self_consistent
        else "give a looser tolerance,"
    )
    return f"the hybrid, mostly for {largest},", f"{advice} or use a machine with more memory"
