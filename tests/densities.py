"""Densities that look like real ones, for any system: they have its symmetry, and decay with distance."""

import numpy as np
from scipy.special import expit

import aiida_liberi as liberi


def k_points(kmesh):
    """The points of a Γ-centred mesh, in the order that `jk` takes."""
    return np.indices(kmesh).reshape(3, -1).T / kmesh


def huckel_density(system, kmesh=None, filling=0.4, shifts=0.0, smearing=0.02):
    """The density matrix of an extended Hückel model, as (n, n), or as (points, n, n) with a k mesh.

    About the share `filling` of the states holds two electrons. `shifts` moves the levels of each atom.
    """
    overlap = liberi.overlap(system, kmesh and k_points(kmesh), 1e-10, workers=1).reshape(
        -1, *[system.size] * 2
    )
    levels = [
        -1 / (1 + 0.6 * shell.l + 0.4 * number) + shift
        for symbol, shift in zip(system.symbols, np.broadcast_to(shifts, len(system.symbols)), strict=True)
        for number, shell in enumerate(system.bases[symbol])
        for _ in range(2 * shell.l + 1)
    ]
    hamiltonian = np.add.outer(levels, levels) / 2 * (1.75 * overlap - 0.75 * np.eye(system.size))
    # S + 0.05 in place of S keeps nearly dependent orbitals from making the density huge.
    values, vectors = np.linalg.eigh(overlap)
    root = vectors / np.sqrt(values + 0.05)[:, None]
    energies, states = np.linalg.eigh(root.conj().swapaxes(1, 2) @ hamiltonian @ root)
    states, occupations = root @ states, 2 * expit((np.quantile(energies, filling) - energies) / smearing)
    density = states * occupations[:, None] @ states.conj().swapaxes(1, 2)
    return density if kmesh else density[0].real
