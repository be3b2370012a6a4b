"""Symmetry on blocks, against the overlap matrix, which has every symmetry of its atoms."""

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry

FCC = 5.0 * (1 - np.eye(3))
SKEW = np.array([[1, 0, 0], [3, 1, 0], [-2, 5, 1]])


def diamond(cell=FCC):
    basis = liberi.Basis([liberi.Shell.gaussian(l, 0.5) for l in (0, 2, 1)])
    return liberi.System(["C", "C"], [[0, 0, 0], [2.5, 2.5, 2.5]], {"C": basis}, cell=cell)


def overlap_of(system):
    blocks, points = Blocks.zeros(Pattern.within(system, 4.5), 1), mesh_points((5, 5, 5))
    blocks.add_from_k(points, liberi.overlap(system, points)[None] / len(points))
    return blocks


def test_the_mean_keeps_a_symmetric_matrix_and_makes_any_other_symmetric():
    system = diamond()
    overlap = overlap_of(system)
    symmetry = Symmetry.of(system, overlap)
    assert len(symmetry) == 48
    assert symmetry.averaged(overlap).values == pytest.approx(overlap.values, abs=1e-6)
    noise = Blocks(overlap.pattern, np.random.default_rng(0).normal(size=overlap.values.shape))
    assert len(Symmetry.of(system, noise)) == 1
    mean = symmetry.averaged(noise)
    assert len(Symmetry.of(system, mean)) == 48
    assert mean.traces(overlap) == pytest.approx(noise.traces(overlap), abs=1e-5)


def test_a_hamiltonian_that_tells_two_like_atoms_apart_loses_the_operations_that_swap_them():
    system = diamond()
    hamiltonian = overlap_of(system)
    hamiltonian.block(int(hamiltonian.pattern.find(0, 0, np.zeros(3, int))))[:] *= 1.01
    assert len(Symmetry.of(system, hamiltonian)) == 24


def test_a_skewed_cell_has_the_links_of_the_reduced_one():
    lengths = [
        np.sort(np.linalg.norm(Pattern.within(system, 8.0).bonds(system), axis=1))
        for system in (diamond(), diamond(SKEW @ SKEW @ FCC))
    ]
    assert lengths[0] == pytest.approx(lengths[1])
