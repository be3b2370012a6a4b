"""How far a k mesh moves a hybrid's gap, from a model of exchange that needs no integrals.

A mesh makes the density matrix repeat with its supercell, and exchange feels those false repeats. They are far
from each other, where orbitals act as points. So in Löwdin's orthonormal orbitals K_ij(T) ≈ D_ij(T) v(r), with
r the distance between the two atoms, softened by their size.
"""

import numpy as np
from scipy.special import erfc

from aiida_liberi.dft.bands.levels import Span, adjoint, density_matrices
from aiida_liberi.dft.bands.supercell import Supercell
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.settings import Settings

_SIZE = 2.0  # bohr


def loewdin(span: Span, coefficients: np.ndarray) -> np.ndarray:
    """S^(1/2) c: states, as columns, in Löwdin's orthonormal orbitals."""
    return np.asarray(
        span.axes * np.sqrt(np.abs(span.norms))[..., None, :] @ adjoint(span.axes) @ coefficients
    )


def model_exchange(
    mesh: Supercell, states: np.ndarray, occupations: FloatArray, omega: float
) -> CellMatrices:
    """The model's K(T) of each spin, from the `loewdin` states on a mesh and their occupations."""
    density = mesh.unfolded(mesh.folded(mesh.whole_mesh(density_matrices(states, occupations))))
    system = mesh.system
    bonds = (
        system.positions
        - system.positions[:, None]
        + (density.cells @ lattice_vectors(system))[:, None, None]
    )
    kernel, sizes = _screened(bonds, omega) if omega else _truncated(bonds, mesh), np.diff(system.offsets)
    return CellMatrices(density.cells, density.values * kernel.repeat(sizes, axis=1).repeat(sizes, axis=2))


def _screened(bonds: FloatArray, omega: float) -> FloatArray:
    """erfc(ωr)/r for vectors between atoms."""
    distances = np.sqrt((bonds**2).sum(axis=-1) + _SIZE**2)
    return np.asarray(erfc(omega * distances) / distances)


def _truncated(bonds: FloatArray, mesh: Supercell) -> FloatArray:
    """The truncated 1/r, summed over the supercell's images of each vector, since the sphere juts out of that cell."""
    radius = Interaction.for_exchange(mesh.system, Settings(), mesh.kmesh).radius
    flat, periods = bonds.reshape(-1, 3), lattice_vectors(mesh.system) * np.array(mesh.kmesh)[:, None]
    bond, cells = images_within(flat, np.full(len(flat), radius + 3 * _SIZE), periods)
    distances = np.linalg.norm(flat[bond] + cells @ periods, axis=1)
    values = erfc((distances - radius) / _SIZE) / (2 * np.hypot(distances, _SIZE))
    return np.asarray(np.bincount(bond, values, len(flat)), float).reshape(bonds.shape[:-1])
