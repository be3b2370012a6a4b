"""Levels, edges and meshes, on tight-binding models whose bands have closed forms."""

import numpy as np
import pytest
from scipy.linalg import eigh

from aiida_liberi import InputError, Run, System
from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.folding import Folding
from aiida_liberi.dft.bands.lapack import Indefinite
from aiida_liberi.dft.bands.levels import RELEASED_TRUST, Eigenproblem, Span, Trust, levels_at, smallest_norm
from aiida_liberi.dft.matrices.bloch import mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from tests.dft.bands.models import BASES, CELLS, chain, chain_arrays, edges_of


def test_an_edge_between_the_points_of_the_mesh_is_found_and_named():
    edges = edges_of(chain(), (1, 1, 4))
    assert (edges.valence, edges.conduction, edges.direct_gap) == pytest.approx((0.2, 0.85, 0.9), abs=3e-5)
    assert (edges.direct, edges.valence_at, edges.conduction_at[4:]) == (False, "Γ", " Γ-X")
    assert float(edges.conduction_at[:4]) == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.parametrize(
    "run", [chain(electrons=1), chain(onsite=0.33)], ids=["half filled", "crossing off the mesh"]
)
def test_a_metal_has_no_gap(run):
    edges = edges_of(run, (1, 1, 4))
    assert (edges.gap, edges.valence_k) == (0, None)


def test_a_full_basis_is_refused():
    with pytest.raises(InputError, match="fill every level"):
        edges_of(chain(electrons=4), (1, 1, 4))


def test_the_density_holds_the_electrons_and_a_fixed_moment():
    one = chain(electrons=1.5)
    hamiltonian, overlap = chain_arrays()
    two = Run(one.system, [hamiltonian] * 2, overlap, 1.5, CELLS, moment=0.5)
    counts = [np.einsum("skii->s", run.density((1, 1, 9))).real / 9 for run in (one, two)]
    assert np.concatenate(counts) == pytest.approx([1.5, 1.0, 0.5])


def test_the_fermi_level_of_a_cold_insulator_is_in_the_middle_of_its_gap():
    _, fermi = Filling(2, 1e-4).of(np.array([[[-1.0, 3.0]]]), np.ones(1))
    assert fermi == pytest.approx([1.0], abs=1e-3)


def test_unfolding_recovers_matrices_that_fit_in_a_skewed_supercell():
    lattice = np.array([[3.0, 0, 0], [7.0, 3, 0], [0, 1, 3]])
    system = System(["H", "H"], [[0, 0, 0], [8.5, 1, 1]], BASES, cell=lattice)
    cells = np.indices((21, 9, 9)).reshape(3, -1).T - [10, 4, 4]
    bonds = system.positions - system.positions[:, None] + (cells @ lattice)[:, None, None]
    matrices = Blocks.of_dense(np.ones(2, int), cells, np.exp(-(bonds**2).sum(axis=-1) / 4)[None])
    folding = Folding(system, (6, 6, 6))
    points = mesh_points(folding.kmesh) @ np.linalg.inv(folding.system.cell).T @ lattice.T
    assert np.allclose(folding.on_mesh(matrices), matrices.at(points))
    again = folding.unfolded(matrices.at(points))
    k = np.array([0.11, 0.37, -0.2])
    assert np.abs(again.at(k) - matrices.at(k)).max() < 1e-7


def test_an_error_in_a_nearly_dependent_basis_sinks_no_level():
    """Two orbitals that differ by 1e-3: their difference has a norm of 1e-6, and a level of 2."""
    span = Span(np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]]))
    hamiltonian = span.axes * span.norms * [2, -0.5] @ span.axes.T
    correction = 0.1 * span.axes * span.norms @ span.axes.T - 1e-5 * np.eye(2)
    assert span.levels(hamiltonian + correction)[0] < -7
    trusted = RELEASED_TRUST.applied(correction, *span.eigenpairs)
    assert span.levels(hamiltonian + trusted) == pytest.approx([-0.4, 1.85], abs=1e-4)


def test_a_correction_fades_out_of_a_combination_with_its_norm():
    norms = np.array([1e-6, 1e-4, 2.1e-4, 1.0])
    kept = np.array([0, 0.5, 1, 1])
    correction = np.ones((4, 4))
    assert Trust(0.0, 1e-4).applied(correction, *Span(np.diag(norms)).eigenpairs) == pytest.approx(
        np.outer(kept, kept)
    )


def large_problem(norms):
    """A chain of one atom with many functions. Its S has these eigenvalues at every k."""
    rng = np.random.default_rng(0)
    n = len(norms)
    root = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.sqrt(norms)
    cells = np.array(CELLS[1:4])

    def hermitian(size, left):
        blocks = size * left @ rng.normal(size=(3, n, n)) @ left.T
        return Blocks.of_dense(np.array([n]), cells, (blocks + blocks[::-1].swapaxes(1, 2))[None])

    overlap = Blocks.of_dense(np.array([n]), cells[1:2], (root @ root.T)[None, None])
    return hermitian(0.1, root), overlap, hermitian(1e-4, np.eye(n))


@pytest.mark.parametrize("k", [0.5, 0.3], ids=["real", "complex"])
def test_the_lowest_states_of_a_large_problem_are_those_of_scipy(k):
    hamiltonian, overlap, _ = large_problem(np.geomspace(1e-4, 3, 80))
    point = np.array([0, 0, k])
    levels, states = Eigenproblem(hamiltonian, overlap).states(point[None], 9)
    expected, vectors = eigh(hamiltonian.at(point)[0], overlap.at(point)[0])
    assert levels[0, 0] == pytest.approx(expected[:9], abs=1e-9)
    assert np.abs(vectors[:, :9].conj().T @ overlap.at(point)[0] @ states[0, 0]) == pytest.approx(
        np.eye(9), abs=1e-8
    )


@pytest.mark.parametrize("least", [1e-2, 1e-6, 1e-9], ids=["independent", "nearly dependent", "dependent"])
def test_a_large_problem_trusts_a_correction_as_a_small_one_does(least):
    hamiltonian, overlap, correction = large_problem(np.geomspace(least, 3, 80))
    trust = Trust(1e-3, 1e-5)
    k = np.array([0, 0, 0.3])
    span = Span(overlap.at(k)[0])
    expected = span.levels(hamiltonian.at(k) + trust.applied(correction.at(k), *span.eigenpairs))
    assert levels_at(hamiltonian, overlap, k, correction, trust) == pytest.approx(expected, abs=1e-6)
    assert least / 11 - 1e-7 < smallest_norm(overlap.at(k)) <= least * 1.001


def test_an_indefinite_factorisation_counts_the_negative_eigenvalues_and_solves():
    matrix = large_problem(np.ones(80))[0].at(np.array([0, 0, 0.3]))[0] + 0.5 * np.eye(80)
    factors = Indefinite(matrix.copy())
    assert factors.negative == (np.linalg.eigvalsh(matrix) < 0).sum()
    assert factors.solve(matrix[:, 3]) == pytest.approx(np.eye(80)[3], abs=1e-10)


def test_a_hot_metal_holds_its_electrons():
    levels = np.sort(np.random.default_rng(0).normal(size=(2, 3, 40)), axis=-1)
    weights = np.array([0.5, 0.3, 0.2])
    for temperature in (1e-6, 1e-2, 1.0):
        occupations, _ = Filling(31.4, temperature, None, Spin.COLLINEAR).of(levels, weights)
        assert occupations.sum(axis=(0, 2)) @ weights == pytest.approx(31.4, abs=1e-8)


def test_a_dependent_basis_has_fewer_levels():
    assert Span(np.ones((2, 2))).levels(-np.ones((2, 2))).tolist() == pytest.approx([-1, np.inf])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hamiltonian": np.zeros((5, 3, 3))}, r"needs \(5, 2, 2\), or \(2, 5, 2, 2\) for two spins"),
        ({"hamiltonian": np.arange(20).reshape(5, 2, 2)}, "not Hermitian"),
        ({"cells": None}, "need `cells`"),
        ({"cells": np.roll(CELLS, 1, axis=1)}, "not periodic"),
        ({"electrons": 5}, "do not fit"),
        ({"temperature": 300}, "kT in hartree"),
        ({"moment": 1}, "needs two spins"),
        ({"core_densities": {"He": None}}, "the species are"),
    ],
)
def test_arrays_that_make_no_run_are_refused(change, cause):
    run = chain()
    hamiltonian, overlap = chain_arrays()
    given = {"hamiltonian": hamiltonian, "overlap": overlap, "electrons": 2}
    with pytest.raises(InputError, match=cause):
        Run(run.system, **{**given, "cells": CELLS, **change})
