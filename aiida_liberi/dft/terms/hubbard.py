"""Dudarev's Hubbard term: E = U/2 Σ_spin tr(n - n²) for each shell, whose derivative by n is v = U (½ - n)."""

import numpy as np

from aiida_liberi.dft.ingredients import Hubbard, HubbardShell
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.terms.projection import Projectors
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import System


def hubbard_term(
    system: System, hubbard: Hubbard, spin: Spin, density: Blocks, overlap: Blocks
) -> tuple[float, Blocks]:
    """The energy and the matrices V_U of density matrices with occupations from 0 to 1, on the overlap's links."""
    density = density.on(overlap.pattern)
    matrices = Blocks.zeros(overlap.pattern, len(density))
    energy = 0.0
    for shell in hubbard:
        if isinstance(shell.orbital, Shell):
            energy += _add_projected(system, shell, shell.orbital, density, matrices)
        else:
            energy += _add_dual(system, shell, shell.orbital, density, overlap, matrices)
    matrices.add(matrices.transposed())
    return spin.electrons_per_level * energy, matrices.scaled(0.5)


def _energy_and_potential(u: float, occupations: FloatArray) -> tuple[float, FloatArray]:
    """E and v of a shell's occupations n, as [channel, m, m]."""
    energy = u / 2 * (np.einsum("sii", occupations).sum() - (occupations**2).sum())
    return float(energy), u * (np.eye(occupations.shape[-1]) / 2 - occupations)


def _add_projected(
    system: System, shell: HubbardShell, projector: Shell, density: Blocks, matrices: Blocks
) -> float:
    """Add |p⟩ v ⟨p| with n = ⟨p|D|p⟩, and give the energy."""
    total = 0.0
    for projection in Projectors(system, {shell.species: [projector]}):
        energy, potential = _energy_and_potential(shell.u, projection.projected(density))
        projection.add_to(matrices, potential)
        total += energy
    return total


def _add_dual(
    system: System, shell: HubbardShell, number: int, density: Blocks, overlap: Blocks, matrices: Blocks
) -> float:
    """Add v S, whose Hermitian part is V_U, with n the shell's block of (DS + SD)/2. Give the energy."""
    sizes = [2 * each.l + 1 for each in system.bases[shell.species]]
    own = slice(sum(sizes[:number]), sum(sizes[: number + 1]))
    pattern = overlap.pattern
    total = 0.0
    for atom, symbol in enumerate(system.symbols):
        if symbol != shell.species:
            continue
        links = range(pattern.rows[atom], pattern.rows[atom + 1])
        product = np.sum([density.block(link)[:, own] @ overlap.block(link)[0, own].T for link in links], 0)
        energy, potential = _energy_and_potential(shell.u, (product + product.swapaxes(1, 2)) / 2)
        for link in links:
            matrices.block(link)[:, own] += potential @ overlap.block(link)[0, own]
        total += energy
    return total
