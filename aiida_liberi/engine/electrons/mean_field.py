"""Small Hartree-Fock problems that we solve ourselves: a first density, and a core that is left out."""

import warnings

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.electrons.dependence import lowest_usable, span
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.electrons.repulsion import PackedRepulsion, Repulsion
from aiida_liberi.errors import InputError, InputWarning

# Hot occupations would fill nearly dependent functions, whose integrals are the least accurate.
_GUESS_LOWEST = 1e-4
_EXPLICIT = "Give the core orbitals as frozen"


def fock(own: Hamiltonian, repulsion: Repulsion, density: FloatArray) -> FloatArray:
    """F = h + J - K/2, for the density of both spins together."""
    coulomb, exchange = repulsion.jk(density)
    return np.asarray(own.core + coulomb - exchange / 2)


def annealed_density(own: Hamiltonian, packed: FloatArray) -> FloatArray:
    """A first density, from Hartree-Fock with Fermi occupations that are slowly cooled.

    It has shape (n, n), or (2, n, n) for an open shell. PySCF's atomic guesses need Gaussians, and the core
    Hamiltonian alone often leads to an excited state.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    columns = span(own.overlap, _GUESS_LOWEST)
    if columns.shape[1] < own.occupied[0]:
        columns = span(own.overlap, lowest_usable())
    density = np.zeros_like(own.core)
    pairs = min(own.electrons / 2, columns.shape[1] - 1e-9)
    for temperature in np.geomspace(0.5, 0.03, 30):
        levels, orbitals = _solved(fock(own, PackedRepulsion(packed), density), columns)
        scaled = levels / temperature
        fermi = brentq(lambda mu, e: expit(mu - e).sum() - pairs, scaled[0] - 50, scaled[-1] + 50, (scaled,))
        density += 0.3 * (2 * orbitals * expit(fermi - scaled) @ orbitals.T - density)
    up, down = _spin_densities(own, orbitals)
    return np.array([up, down]) if own.spin else up + down


def complement(own: Hamiltonian, orbitals: FloatArray) -> FloatArray:
    """Orthonormal columns for the rest of the basis, which is orthogonal to the columns `orbitals`."""
    whole = span(own.overlap, lowest_usable())
    return np.asarray(whole @ np.linalg.svd(whole.T @ own.overlap @ orbitals)[0][:, orbitals.shape[1] :])


def left_out_core(own: Hamiltonian, repulsion: Repulsion, active: FloatArray) -> FloatArray:
    """The core orbitals that the columns `active` leave out, for the electrons that `own` leaves out.

    The core counts as left out if the rest of the basis binds an electron more tightly than any active orbital
    does; otherwise there are no columns. Its orbitals are those of Hartree-Fock in the rest of the basis, with
    the active electrons in the leading active columns.
    """
    rest = complement(own, active)
    count, odd = divmod(own.left_out or 0, 2)
    if odd or not 0 < count <= rest.shape[1]:
        return rest[:, :0]
    levels, orbitals = _solved(own.core, rest)
    if levels[0] >= _solved(own.core, active)[0][0]:
        return rest[:, :0]
    core, valence = orbitals[:, :count], sum(_spin_densities(own, active))
    for _ in range(100):
        previous = core @ core.T
        field = fock(own, repulsion, 2 * previous + valence)
        levels, orbitals = _solved(field, rest)
        core = orbitals[:, :count]
        if converged := np.abs(core @ core.T - previous).max() < 1e-5:
            break
    if count < rest.shape[1]:
        occupied = active[:, : own.occupied[0]]
        if not converged or levels[count - 1] > np.diag(occupied.T @ field @ occupied).max() + 1e-3:
            raise InputError(
                f"the orbitals leave out the core, which is not one of {2 * count} electrons. {_EXPLICIT}"
            )
    message = (
        f"the orbitals leave out the core, so its {2 * count} electrons are frozen in Hartree-Fock's orbitals"
    )
    warnings.warn(f"{message}. {_EXPLICIT}, to choose them yourself", InputWarning, stacklevel=5)
    return core


def _solved(matrix: FloatArray, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The levels and orbitals of a one-electron operator, within some orthonormal columns."""
    levels, vectors = np.linalg.eigh(columns.T @ matrix @ columns)
    return levels, columns @ vectors


def _spin_densities(own: Hamiltonian, orbitals: FloatArray) -> list[FloatArray]:
    """The density of each spin, with the electrons in the leading columns."""
    return [orbitals[:, :count] @ orbitals[:, :count].T for count in own.occupied]
