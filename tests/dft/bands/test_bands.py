"""Levels, edges and meshes, on tight-binding models whose bands have closed forms."""

import numpy as np
import pytest

from aiida_liberi import Basis, InputError, Run, Shell, System
from aiida_liberi.dft.bands.edges import find_edges
from aiida_liberi.dft.bands.levels import Filling, Span
from aiida_liberi.dft.bands.supercell import Supercell
from aiida_liberi.dft.matrices.bloch import CellMatrices

BASES = {"H": Basis([Shell.gaussian(0, 1.0)])}
CELLS = [[0, 0, n] for n in range(-2, 3)]


def chain(electrons=2, onsite=1.0, **more):
    """Two bands along z: 0.2 cos θ, and onsite + 0.2 cos θ + 0.1 cos 2θ, which is lowest at cos θ = -½."""
    system = System(["H", "H"], [[0, 0, 0], [0, 2, 0]], BASES, cell=np.diag([0, 0, 3.0]))
    hamiltonian = [np.diag(each) for each in ([0, 0.05], [0.1, 0.1], [0, onsite], [0.1, 0.1], [0, 0.05])]
    return Run(system, hamiltonian, [np.eye(2) * (cell[2] == 0) for cell in CELLS], electrons, CELLS, **more)


def edges_of(run, count=4):
    mesh = Supercell(run.system, (1, 1, count))
    return find_edges(run.levels, mesh, run.levels(mesh.points), run.filling)


def test_an_edge_between_the_points_of_the_mesh_is_found_and_named():
    edges = edges_of(chain())
    assert (edges.valence, edges.conduction, edges.direct_gap) == pytest.approx((0.2, 0.85, 0.9), abs=3e-5)
    assert (edges.direct, edges.valence_at, edges.conduction_at[4:]) == (False, "Γ", " Γ-X")
    assert float(edges.conduction_at[:4]) == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.parametrize(
    "run", [chain(electrons=1), chain(onsite=0.33)], ids=["half filled", "crossing off the mesh"]
)
def test_a_metal_has_no_gap(run):
    edges = edges_of(run)
    assert (edges.gap, edges.valence_k) == (0, None)


def test_a_full_basis_is_refused():
    with pytest.raises(InputError, match="fill every level"):
        edges_of(chain(electrons=4))


def test_the_density_holds_the_electrons_and_a_fixed_moment():
    one = chain(electrons=1.5)
    two = Run(
        one.system, [one.hamiltonian_cells.values[0]] * 2, one.overlap_cells.values, 1.5, CELLS, moment=0.5
    )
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
    matrices, mesh = CellMatrices(cells, np.exp(-(bonds**2).sum(axis=-1) / 4)), Supercell(system, (6, 6, 6))
    assert np.allclose(mesh.on_points(matrices), matrices.at(mesh.points))
    again, k = (
        mesh.unfolded(mesh.folded(mesh.whole_mesh(mesh.on_points(matrices)))),
        np.array([0.11, 0.37, -0.2]),
    )
    assert np.abs(again.at(k) - matrices.at(k)).max() < 1e-7


def test_an_error_in_a_nearly_dependent_basis_sinks_no_level():
    """Two orbitals that differ by 1e-3: their difference has a norm of 1e-6, and a level of 2."""
    span = Span(np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]]))
    hamiltonian = span.axes * span.norms * [2, -0.5] @ span.axes.T
    correction = 0.1 * span.axes * span.norms @ span.axes.T - 1e-5 * np.eye(2)
    assert span.levels(hamiltonian + correction)[0] < -7
    assert span.levels(hamiltonian + span.bounded(correction)) == pytest.approx([-0.4, 1.85], abs=1e-4)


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
    given = {"hamiltonian": run.hamiltonian_cells.values, "overlap": run.overlap_cells.values, "electrons": 2}
    with pytest.raises(InputError, match=cause):
        Run(run.system, **{**given, "cells": CELLS, **change})
