"""The error of a k mesh against that of the exact engine, and the choice of a mesh."""

import numpy as np
import pytest

from aiida_liberi import System
from aiida_liberi.dft.bands.meshes import mesh_with_period, period_of
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.stages.hybrid import kmesh as module
from aiida_liberi.stages.hybrid.edges import band_edges
from aiida_liberi.stages.hybrid.kmesh import chosen_mesh, mesh_error
from tests.dft.bands.models import BASES, CONVENTIONAL, ONE_THREAD, SKEW, openmx, problem_of, symmetry_of
from tests.supercells import transformed

MEV = 3.675e-5


def estimate(run, count, omega=0.11):
    """The mesh's error in meV."""
    problem = problem_of(run, (count,) * 3)
    gap = band_edges(problem, problem.states())[1]
    return mesh_error(problem, problem.states(), gap, None, 0.25, omega) / MEV


def choice(run):
    return chosen_mesh(run, symmetry_of(run), 0.25, 0.11, ONE_THREAD)


@pytest.mark.parametrize(("count", "true"), [(1, 5700), (2, 600), (4, 60), (6, 12.2), (8, 2.6)])
def test_the_estimate_is_near_the_true_error_of_silicons_one_shot_gap(shared, count, true):
    """In meV, from the exact engine. The two coarsest meshes have no gap of their own, and take that at Γ."""
    assert 0.8 * true < estimate(openmx(shared, "si"), count) < 1.25 * true


def test_a_cubic_cell_errs_at_least_as_much_as_the_finer_mesh_that_holds_its_points(shared):
    """The points of 4³ in the cube are among those of 8³ in the primitive cell, whose error is 2.6 meV."""
    assert 2.6 < estimate(transformed(openmx(shared, "si"), CONVENTIONAL), 4) < 12.2


def test_exchange_with_no_screening_needs_a_finer_mesh(shared):
    run = openmx(shared, "si")
    assert estimate(run, 6, omega=0.0) > 2 * estimate(run, 6)


def test_silicon_gets_the_first_mesh_within_2_mev_in_any_cell(shared):
    run = openmx(shared, "si")
    plain, skewed = choice(run), choice(transformed(run, SKEW))
    assert plain == skewed == (9, 9, 9)


def test_a_large_cell_gets_a_mesh_as_fine_as_a_small_one(shared, monkeypatch):
    monkeypatch.setattr(module, "_CHEAP_WORK", 0)
    run = transformed(openmx(shared, "si"), CONVENTIONAL)
    assert 50 < period_of(run.system, choice(run)) < 65


def test_no_mesh_beyond_the_limits_is_chosen(shared, monkeypatch):
    monkeypatch.setattr(module, "_MOST_WORK", 3 * 26**3)  # the three real points of 2³
    assert choice(openmx(shared, "si")) == (2, 2, 2)


def test_a_metal_gets_a_supercell_of_70_bohr_and_a_molecule_gamma(shared):
    assert choice(openmx(shared, "al")) == (13, 13, 13)
    assert choice(openmx(shared, "water")) == (1, 1, 1)


@pytest.mark.parametrize("skew", [np.eye(3), SKEW, SKEW.T], ids=["plain", "skewed", "skewed otherwise"])
def test_a_long_cell_gets_few_points_in_any_basis(skew):
    system = System(["H"], [[0, 0, 0]], BASES, cell=skew @ np.diag([5.0, 5.0, 40.0]))
    kmesh = mesh_with_period(system, Symmetry.none(system), 40.0)
    cells = np.indices((61, 61, 61)).reshape(3, -1).T - 30
    lengths = np.linalg.norm(cells[cells.any(axis=1)] * kmesh @ system.cell, axis=1)
    assert lengths.min() > 40 - 1e-3
    assert np.prod(kmesh) <= 2 * 8 * 8
