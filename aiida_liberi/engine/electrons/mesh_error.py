"""How far a k mesh moves a hybrid's gap, from a model of exchange that needs no integrals.

A mesh makes the density matrix repeat with its supercell, and exchange feels those false repeats. They are far
from each other, where orbitals act as points. So in Löwdin's orthonormal orbitals K_ij(T) ≈ D_ij(T) v(r), with
r the distance between the two atoms, softened by their size.
"""

import numpy as np
from scipy.special import erfc

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.electrons.bloch import CellMatrices
from aiida_liberi.engine.electrons.levels import Span, adjoint, density_matrices
from aiida_liberi.engine.electrons.supercell import Supercell
from aiida_liberi.engine.lattice import lattice_vectors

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
    distances, sizes = np.sqrt((bonds**2).sum(axis=-1) + _SIZE**2), np.diff(system.offsets)
    kernel = (erfc(omega * distances) / distances).repeat(sizes, axis=1).repeat(sizes, axis=2)
    return CellMatrices(density.cells, density.values * kernel)
