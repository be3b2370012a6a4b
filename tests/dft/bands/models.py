"""Tight-binding models whose bands have closed forms."""

import numpy as np

from aiida_liberi import Basis, Run, Shell, System, read_run
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.stages.hybrid.edges import band_edges
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.parallel.resources import Resources

BASES = {"H": Basis([Shell.gaussian(0, 1.0)])}
CELLS = [[0, 0, n] for n in range(-2, 3)]
ONE_THREAD = Resources(workers=1)
SKEW = np.array([[1, 0, 0], [7, 1, 0], [-5, 9, -1]])  # also left-handed
CONVENTIONAL = 1 - 2 * np.eye(3, dtype=int)  # from a primitive fcc cell to the cube


def chain_arrays(onsite=1.0):
    """H and S of `chain` on its `CELLS`."""
    hamiltonian = [np.diag(each) for each in ([0, 0.05], [0.1, 0.1], [0, onsite], [0.1, 0.1], [0, 0.05])]
    return hamiltonian, [np.eye(2) * (cell[2] == 0) for cell in CELLS]


def chain(electrons=2, onsite=1.0, **more):
    """Two bands along z: 0.2 cos θ, and onsite + 0.2 cos θ + 0.1 cos 2θ, which is lowest at cos θ = -½."""
    system = System(["H", "H"], [[0, 0, 0], [0, 2, 0]], BASES, cell=np.diag([0, 0, 3.0]))
    return Run(system, *chain_arrays(onsite), electrons, CELLS, **more)


def cubic_levels(k):
    """The two bands of `cubic`. The first is highest at Γ, 0.06. The second is lowest at all cos θ = -0.4, 0.1505."""
    angles = 2 * np.pi * np.asarray(k)
    upper = 0.2 + (0.02 * np.cos(angles) + 0.0125 * np.cos(2 * angles)).sum(axis=-1)
    return np.stack([0.02 * np.cos(angles).sum(axis=-1), upper], axis=-1)


def cubic(**more):
    """A simple cubic crystal with the `cubic_levels`, in two s orbitals that are not orthogonal."""
    basis = Basis([Shell.gaussian(0, 1.0), Shell.gaussian(0, 0.5)])
    system = System(["He"], [[0, 0, 0]], {"He": basis}, cell=6.0 * np.eye(3))
    hoppings = {1: [0.01, 0.01], 2: [0, 0.00625]}
    steps = [-2, -1, 1, 2]
    cells = [[0, 0, 0], *(step * axis for axis in np.eye(3, dtype=int) for step in steps)]
    diagonals = [[0, 0.2], *(hoppings[abs(step)] for _ in range(3) for step in steps)]
    mixing = np.array([[1, 0.6], [0, 0.8]])
    hamiltonian = np.array([mixing.T @ np.diag(each) @ mixing for each in diagonals])
    overlap = np.zeros_like(hamiltonian)
    overlap[0] = mixing.T @ mixing
    return Run(system, hamiltonian, overlap, 2, cells, **more)


def symmetry_of(run):
    return Symmetry.of(run.system, run.hamiltonian_blocks)


def problem_of(run, kmesh, symmetric=True, resources=ONE_THREAD):
    return MeshProblem(run, kmesh, symmetry_of(run) if symmetric else Symmetry.none(run.system), resources)


def edges_of(run, kmesh, symmetric=True):
    problem = problem_of(run, kmesh, symmetric)
    return band_edges(problem, problem.states())[0]


def openmx(shared, name):
    """One of the real runs."""
    return read_run(shared / "runs/openmx" / name, basis_dir=shared / "runs/openmx/DFT_DATA19")
