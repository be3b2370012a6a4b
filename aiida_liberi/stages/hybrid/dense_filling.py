"""The Fermi level of a metal or a doped semiconductor, from a mesh far denser than exchange needs."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.dft.bands.dense_mesh import DenseMesh, hopping_axes
from aiida_liberi.dft.bands.doping import FEWEST_CARRIERS, hosts_of, is_hosts_gap
from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.dft.bands.fermi_sea import FermiSea
from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.levels import Eigenproblem
from aiida_liberi.dft.bands.meshes import period_of, work_of
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputWarning
from aiida_liberi.stages.hybrid.edges import Found, host_edges, levels_of
from aiida_liberi.stages.hybrid.states import MeshProblem, States

# bohr: of the mesh's supercell, by the number of directions in which bands disperse.
_WIDTHS = (0.0, 3000.0, 600.0, 180.0)
_MOST_WORK = 6e10  # for all spins; see `work_of`
# Functions: a matrix takes as long to form and solve as `work_of` says of one with so many more.
_OVERHEAD = 100
# Where bands cross, the error falls as the step squared: halving it moves by 3 times what is left.
_HALVING = 3.0
_SURELY_DOPING = 1 / 15  # carriers an atom. Metals such as Sr₂VO₄ and LiTi₂O₄ have 1/7.


@dataclass(frozen=True, eq=False)
class DenseBands:
    """The lowest levels on a whole mesh, as (spins, k₁, k₂, k₃, bands), and what filling them gives."""

    levels: FloatArray
    filling: Filling
    sea: FermiSea

    @classmethod
    def of(cls, problem: MeshProblem, states: States, correction: Blocks | None) -> "DenseBands":
        """The bands of H₀ plus a correction. Its `states` serve where no finer mesh than theirs is affordable."""
        run = problem.run
        system = run.system
        matrices = [problem.hamiltonian, problem.overlap]
        if correction is not None:
            matrices.append(correction)
        axes = hopping_axes(system, matrices)

        def is_affordable(points: FloatArray) -> bool:
            return run.spin.channels * work_of(points, system.size + _OVERHEAD) <= _MOST_WORK

        mesh = DenseMesh.within(system, problem.symmetry, axes, _WIDTHS[axes.sum()], is_affordable)
        own = problem.mesh
        if math.prod(mesh.counts) <= math.prod(own.kmesh) and mesh.width < period_of(system, own.kmesh):
            levels = states.levels[:, own.sources].reshape(run.spin.channels, *own.kmesh, -1)
        else:
            averaged = Eigenproblem(problem.hamiltonian, problem.overlap, correction, problem.trust)
            levels = mesh.spread(levels_of(problem, averaged, mesh.points)[..., : states.levels.shape[-1]])
        return cls(levels, run.filling, FermiSea.of_bands(levels, run.filling))

    @property
    def at_points(self) -> FloatArray:
        """The levels as (spins, points, bands)."""
        return self.levels.reshape(len(self.levels), -1, self.levels.shape[-1])

    def error(self) -> float:
        """The likely error of the Fermi level, from every other point, or else from the plain sum over all."""
        counts = self.levels.shape[1:4]
        if all(count == 1 or count % 2 == 0 for count in counts):
            coarser = FermiSea.of_bands(self.levels[:, ::2, ::2, ::2], self.filling)
        else:
            points = math.prod(counts)
            coarser = FermiSea.of_points(self.at_points, np.full(points, 1 / points), self.filling)
        return abs(coarser.fermi - self.sea.fermi) / _HALVING


def has_carriers(problem: MeshProblem, edges: Edges) -> bool:
    """Whether a crystal has partly filled bands: it has no gap, or its electrons do not just fill those below it."""
    filling = problem.run.filling
    extra = math.remainder(filling.electrons, filling.spin.electrons_per_level)
    return problem.run.system.periodic and (not edges.gap or abs(extra) > FEWEST_CARRIERS)


def filled_edges(problem: MeshProblem, states: States, correction: Blocks | None, dense: DenseBands) -> Found:
    """The edges of a crystal that `has_carriers`: those of its host, or else the Fermi level of a metal."""
    run = problem.run
    fermi = dense.sea.fermi
    moment = dense.sea.moment
    has_bands = hopping_axes(run.system, [problem.hamiltonian]).any()  # a molecule in a box is not doped
    hosts = hosts_of(run.system, dense.at_points, run.filling, fermi) if has_bands else []
    for host in hosts:
        edges, gap = host_edges(problem, states, correction, host.filled)
        if gap is not None and is_hosts_gap(edges.valence, edges.conduction, fermi):
            return replace(edges, fermi=fermi, moment=moment, carriers=host.carriers), gap
    return Edges(gap=0.0, valence=fermi, conduction=fermi, fermi=fermi, moment=moment), None


def warn_of_heavy_doping(run: Run, edges: Edges) -> None:
    """Warn if a crystal was taken as doped, but has as many whole carriers as a compound that is simply a metal."""
    count = abs(edges.carriers)
    if abs(count - round(count)) < FEWEST_CARRIERS and count > _SURELY_DOPING * len(run.ions):
        warnings.warn(
            f"{run.name} has {count:.0f} carriers for {len(run.ions)} atoms, and is taken as a doped semiconductor, so "
            "the gap is that of its host. If it is a metal in its own right, that gap means nothing",
            InputWarning,
            stacklevel=4,
        )
