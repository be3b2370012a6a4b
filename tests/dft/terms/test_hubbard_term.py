"""Dudarev's term against dense matrices on a k mesh, and against its own energy."""

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi import Basis, Shell, System
from aiida_liberi.dft.ingredients import HubbardShell
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.terms.hubbard import hubbard_term

U = 0.2
BASES = {"Ni": Basis([Shell.gaussian(l, 0.6) for l in (0, 2, 1)]), "O": Basis([Shell.gaussian(1, 0.5)])}
PROJECTOR = Shell.gaussian(2, 0.9)
POSITIONS = np.array([[0, 0, 0], [1.1, 1.9, 0.4], [2.6, -0.3, 1.0]])
CHAIN = System(["Ni", "O", "Ni"], POSITIONS, BASES, cell=[[4.6, 0, 0]])
D_SHELLS = (slice(1, 6), slice(13, 18))
POINTS = mesh_points((15, 1, 1))
LINKS = Pattern.within(CHAIN, 10.0)


def in_blocks(matrices):
    blocks = Blocks.zeros(LINKS, len(matrices))
    blocks.add_from_k(POINTS, matrices / len(POINTS))
    return blocks


def random_density(channels, seed):
    blocks = Blocks(LINKS, np.random.default_rng(seed).normal(0, 0.1, (channels, LINKS.elements)))
    blocks.add(blocks.transposed())
    return blocks


@pytest.fixture(scope="module")
def overlaps():
    """S(k), and ⟨p|φ⟩(k) for both atoms with a U, from the overlap of a system that has the projectors as orbitals."""
    symbols = [*CHAIN.symbols, "He", "He"]
    positions = np.vstack([POSITIONS, POSITIONS[[0, 2]] + 1e-9])
    wider = System(symbols, positions, {**BASES, "He": Basis([PROJECTOR])}, cell=[[4.6, 0, 0]], ghosts=[3, 4])
    whole = np.array([liberi.overlap(wider, k) for k in POINTS])
    n = CHAIN.size
    return whole[:, :n, :n], (whole[:, n : n + 5, :n], whole[:, n + 5 :, :n])


@pytest.mark.parametrize("spin", Spin)
@pytest.mark.parametrize("orbital", [1, PROJECTOR], ids=["dual", "projected"])
def test_the_term_is_that_of_dense_matrices(overlaps, orbital, spin):
    overlap, projections = overlaps
    density = random_density(spin.channels, 0)
    if orbital is PROJECTOR:
        pairs = [(own, own) for own in projections]
    else:
        pairs = [
            (np.broadcast_to(np.eye(CHAIN.size), overlap.shape)[:, own], overlap[:, own]) for own in D_SHELLS
        ]
    energy = 0
    potential = 0
    for left, right in pairs:
        n = np.einsum("kai,skij,kbj->sab", left, density.at(POINTS), right.conj()).real / len(POINTS)
        n = (n + n.swapaxes(1, 2)) / 2
        energy += spin.electrons_per_level * U / 2 * np.einsum("sii->", n - n @ n)
        half = np.einsum("kai,sab,kbj->skij", left.conj(), U * (np.eye(5) / 2 - n), right) / 2
        potential += half + half.conj().swapaxes(-1, -2)
    ours = hubbard_term(CHAIN, (HubbardShell("Ni", orbital, U),), spin, density, in_blocks(overlap[None]))
    assert ours[0] == pytest.approx(energy, abs=1e-5)
    assert np.abs(ours[1].at(POINTS) - potential).max() < 1e-5


@pytest.mark.parametrize("spin", Spin)
def test_the_matrices_are_the_derivative_of_the_energy(overlaps, spin):
    overlap = in_blocks(overlaps[0][None])
    hubbard = (HubbardShell("Ni", PROJECTOR, U), HubbardShell("O", 0, 0.1))
    density, change = (random_density(spin.channels, seed) for seed in (0, 1))
    above, below = (
        hubbard_term(CHAIN, hubbard, spin, Blocks(LINKS, density.values + step * change.values), overlap)[0]
        for step in (1e-3, -1e-3)
    )
    slope = (
        spin.electrons_per_level
        * hubbard_term(CHAIN, hubbard, spin, density, overlap)[1].traces(change).sum()
    )
    assert (above - below) / 2e-3 == pytest.approx(slope, rel=1e-8)
