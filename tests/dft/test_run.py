"""A run holds blocks in the standard order, and gives dense arrays in its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

from aiida_liberi import InputError, ResourceError, Run
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.relinking import in_cells, restricted
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.formats.runs import load_run
from tests.formats.runs import writers

SHEET = writers.model("sheet", spins=2)
K = np.array([0.13, -0.31, 0])


@pytest.fixture
def run(tmp_path):
    return load_run(writers.openmx(tmp_path, SHEET)).run


def test_the_blocks_are_in_the_standard_order_on_one_pattern(run):
    assert run.hamiltonian_blocks.pattern is run.overlap_blocks.pattern
    assert run.overlap_blocks.at(K)[0] == pytest.approx(SHEET.at("standard", K)[0], abs=1e-12)
    assert run.overlap(K) == pytest.approx(SHEET.at("openmx", K)[0], abs=1e-12)
    assert run.spin is Spin.COLLINEAR


def test_a_link_that_is_there_one_way_only_gets_its_reverse(run):
    arrays = np.zeros((2, 16, 16))
    arrays[0] = np.eye(16)
    arrays[1, 0, 8] = 1e-6
    pattern = Run(run.system, arrays, arrays, 2, [[0, 0, 0], [1, 0, 0]]).overlap_blocks.pattern
    links = np.column_stack([pattern.first, pattern.second, pattern.cells[:, 0]])
    assert links.tolist() == [[0, 0, 0], [0, 1, 1], [1, 0, -1], [1, 1, 0]]


def test_dense_matrices_are_real_at_gamma_alone(run):
    assert run.hamiltonian().dtype == float
    assert run.hamiltonian([0.5, 0, 0]).dtype == complex


def test_many_k_points_give_what_each_gives_alone(run, monkeypatch):
    monkeypatch.setattr("aiida_liberi.dft.matrices.user_arrays._BATCH_BYTES", 60_000)
    points = np.outer(np.arange(7), K)
    expected = np.array([SHEET.at("openmx", k)[1:] for k in points]).swapaxes(0, 1)
    assert run.hamiltonian(points) == pytest.approx(expected, abs=1e-12)


def test_the_density_of_a_fine_mesh_is_in_the_order_of_the_run(run):
    density = run.density((13, 13, 1))
    overlaps = run.overlap(np.indices((13, 13, 1)).reshape(3, -1).T / [13, 13, 1])
    assert np.einsum("skij,kji->", density, overlaps) / 169 == pytest.approx(run.electrons)
    overlap, up, _ = SHEET.at("openmx", [12 / 13, 11 / 13, 0])
    lowest = eigh(up, overlap)[1][:, 0]
    assert density[0, -2] @ overlap @ lowest == pytest.approx(lowest, abs=1e-9)


@pytest.mark.parametrize("method", ["overlap", "hamiltonian", "levels", "density"])
def test_dense_results_that_do_not_fit_are_refused(run, monkeypatch, method):
    monkeypatch.setattr("aiida_liberi.machine.capacity.free_memory", lambda: 1000)
    with pytest.raises(ResourceError, match="of memory"):
        getattr(run, method)((2, 2, 1) if method == "density" else K)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h: h[:1], "has 1 matrices, but this kind of spin needs 2"),
        (lambda h: h.scaled(np.nan), "must be finite"),
        (lambda h: restricted(h, h.pattern.first == 0), "not Hermitian"),
        (lambda h: in_cells(h, h.pattern.cells[:, ::-1]), "not periodic"),
        (lambda h: Blocks.zeros(replace(h.pattern, sizes=np.array([7, 9])), 2), "sizes of the atoms"),
    ],
)
def test_blocks_that_make_no_run_are_refused(run, change, cause):
    with pytest.raises(InputError, match=cause):
        Run.of_blocks(run.system, change(run.hamiltonian_blocks), run.overlap_blocks, run.filling, "openmx")
