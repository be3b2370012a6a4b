"""A crystal in another cell has the same bands, folded, and the overlap of its own atoms."""

import itertools
import tracemalloc

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.formats.export.tshs import write_tshs
from aiida_liberi.formats.hdf5.runs import read_stored_run, write_stored_run
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run
from tests.formats.runs import writers
from tests.supercells import transformed, write_scfout

K = np.array([0.13, -0.31, 0.42])
MATRICES = {
    "skewed": [[1, 0, 0], [7, 1, 0], [-3, 5, 1]],
    "left-handed": [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    "larger": [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    "all three": [[2, 9, 0], [0, 0, 1], [1, 6, 4]],
}


def folded_points(matrix, k):
    """The points of the old zone that fall on the point k of the new one."""
    points = (k + np.array(list(itertools.product(range(4), repeat=3)))) @ np.linalg.inv(matrix).T
    return points[np.unique((points % 1).round(6), axis=0, return_index=True)[1]]


@pytest.mark.parametrize("name", MATRICES)
def test_the_bands_fold_and_the_atoms_fit_the_overlap(tmp_path, name):
    run = liberi.read_run(writers.openmx(tmp_path, writers.model("solid", spins=2)))
    other = transformed(run, MATRICES[name])
    points = folded_points(MATRICES[name], K)
    assert other.levels(K) == pytest.approx(np.sort(run.levels(points).reshape(2, -1)), abs=1e-9)
    assert check_run(other, Resources(workers=1)) < 1e-4
    assert other.electrons == 11 * len(points)
    assert other.filling.temperature == run.filling.temperature
    assert other.core_densities["O"].f == pytest.approx(writers.CORE[1:])


def test_a_fixed_moment_grows_with_the_cell(tmp_path):
    run = liberi.read_run(writers.abacus(tmp_path, writers.model("chain", spins=2), "nupdown 1"))
    assert transformed(run, np.diag([1, 3, 1])).filling.moment == 3
    with pytest.raises(ValueError, match="only the periodic directions"):
        transformed(run, np.diag([3, 1, 1]))


def test_a_larger_cell_comes_back_from_its_file(tmp_path):
    model = writers.model("solid", spins=2)
    original = writers.openmx(tmp_path, model)
    larger = transformed(liberi.read_run(original), MATRICES["all three"])
    back = liberi.read_run(write_scfout(tmp_path / "larger.scfout", larger, original), tmp_path / "data")
    assert back.hamiltonian(K) == pytest.approx(larger.hamiltonian(K), abs=1e-12)
    assert (back.filling, back.system.symbols) == (larger.filling, larger.system.symbols)
    assert back.core_densities["O"].f == pytest.approx(writers.CORE[1:])


def test_reading_storing_and_exporting_take_memory_in_proportion_to_the_atoms(tmp_path):
    original = writers.openmx(tmp_path, writers.model("chain"))
    run = liberi.read_run(original)
    peaks = []
    for copies in (40, 160):
        path = write_scfout(tmp_path / "long.scfout", transformed(run, np.diag([1, copies, 1])), original)
        tracemalloc.start()
        write_stored_run(tmp_path / "run.h5", liberi.read_run(path, tmp_path / "data"))
        write_tshs(read_stored_run(tmp_path / "run.h5"), tmp_path / "run.TSHS")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]
