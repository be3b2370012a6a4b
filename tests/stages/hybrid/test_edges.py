"""Band edges between the points of a mesh, against closed forms and a scan of the bands."""

import numpy as np
import pytest

from aiida_liberi import read_run
from aiida_liberi.dft.bands import edge_search
from aiida_liberi.dft.bands.levels import levels_at
from aiida_liberi.stages.hybrid import edges as module
from aiida_liberi.stages.hybrid.edges import band_edges
from tests.dft.bands.models import CONVENTIONAL, SKEW, cubic, cubic_levels, edges_of, openmx, problem_of
from tests.supercells import transformed

MEV = 3.675e-5


@pytest.fixture(scope="module")
def silicon(shared):
    """The run, and its gap from a scan along Γ-X."""
    run = openmx(shared, "si")
    levels = run.levels(np.outer(np.linspace(0, 0.5, 501), [1, 0, 1]))[0]
    return run, levels[:, 4].min() - levels[:, 3].max()


@pytest.mark.parametrize("kmesh", [(1, 1, 1), (4, 4, 4)])
@pytest.mark.parametrize("cell", [np.eye(3), SKEW], ids=["plain", "skewed"])
def test_a_valley_off_the_mesh_is_found_in_any_cell(cell, kmesh):
    edges = edges_of(transformed(cubic(), cell), kmesh)
    assert (edges.valence, edges.conduction) == pytest.approx((0.06, 0.1505), abs=0.5 * MEV)
    assert cubic_levels(np.linalg.solve(cell, edges.conduction_k))[1] == pytest.approx(edges.conduction)
    assert (edges.valence_at, edges.conduction_at[4:], edges.direct) == ("Γ", " Γ-R", False)
    assert float(edges.conduction_at[:4]) == pytest.approx(np.arccos(-0.4) / np.pi, abs=0.011)


def test_silicon_has_one_gap_and_one_name_for_its_valley_in_a_skewed_cell(silicon):
    run, gap = silicon
    edges = edges_of(transformed(run, SKEW), (4, 4, 4))
    assert edges.gap == pytest.approx(gap, abs=0.2 * MEV)
    assert edges.conduction_at in ("0.83 Γ-X", "0.84 Γ-X")


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("huge", [False, True])
def test_a_large_cell_finds_the_gap_from_the_states_on_its_mesh(silicon, monkeypatch, huge, symmetric):
    monkeypatch.setattr(module, "_PATH_WORK", 0)
    if huge:
        monkeypatch.setattr(edge_search, "HUGE", 0)
    run = transformed(silicon[0], CONVENTIONAL)
    edges = edges_of(run, (4, 4, 4), symmetric)
    assert edges.gap == pytest.approx(silicon[1], abs=0.5 * MEV)
    assert run.levels(edges.conduction_k)[0, 16] == pytest.approx(edges.conduction, abs=0.05 * MEV)
    assert run.levels(edges.valence_k)[0, 15] == pytest.approx(edges.valence, abs=0.05 * MEV)


def test_a_huge_cell_needs_no_diagonalisation_beyond_its_mesh(silicon, monkeypatch):
    """Far from its point, the model of this cell lets a band fall below the valence top."""
    monkeypatch.setattr(module, "_PATH_WORK", 0)
    monkeypatch.setattr(edge_search, "HUGE", 0)
    monkeypatch.delattr(edge_search.EdgeSearch, "_window")
    edges = edges_of(transformed(silicon[0], CONVENTIONAL), (4, 4, 4))
    assert edges.gap == pytest.approx(silicon[1], abs=0.5 * MEV)


def test_the_gap_states_give_the_first_order_change_of_the_gap(silicon):
    run = silicon[0]
    problem = problem_of(run, (3, 3, 3))
    correction = problem.hamiltonian.scaled(0.1)
    edges, gap = band_edges(problem, problem.states(correction), correction)
    assert edges.gap == pytest.approx(1.1 * silicon[1], abs=0.5 * MEV)
    change = run.overlap_blocks.scaled(1)
    change.values[:] *= np.abs(change.values)
    moved = correction.scaled(1)
    moved.add(change, 1e-7)
    levels = levels_at(
        run.hamiltonian_blocks, run.overlap_blocks, [edges.valence_k, edges.conduction_k], moved
    )[0]
    assert gap.shift(change) == pytest.approx((levels[1, 4] - levels[0, 3] - edges.gap) / 1e-7, rel=1e-2)


def test_the_gain_is_the_squared_length_of_the_two_states():
    problem = problem_of(cubic(), (2, 2, 2))
    # The states are the columns of the inverse of the model's mixing: (1, 0) and (-0.75, 1.25).
    assert band_edges(problem, problem.states())[1].gain == pytest.approx(1 + 0.75**2 + 1.25**2)


def test_a_large_cell_has_the_direct_gap_of_the_small_one(shared):
    run = read_run(shared / "runs/abacus/mos2")
    small, large = edges_of(run, (8, 8, 1)), edges_of(transformed(run, np.diag([4, 1, 1])), (2, 8, 1))
    assert large.direct_gap < small.direct_gap + MEV
