from pathlib import Path

import h5py
import numpy as np
import pytest

from aiida_liberi.errors import CorruptFileError
from aiida_liberi.formats.hdf5 import runs
from tests.hybrids import SHIFT, SPLIT, closed_form, model

VERSION_1 = Path(__file__).with_name("version_1")


def test_a_hybrid_comes_back_whole_with_its_run(tmp_path):
    result = model(spins=2, metal=True)
    runs.write_hybrid(tmp_path / "result.h5", result)
    back = runs.read_hybrid(tmp_path / "result.h5")
    assert back.findings == result.findings
    assert (back.run.name, back.run.convention, back.run.filling) == ("model", "siesta", result.run.filling)
    assert back.run.core_densities["He"](1.0) == pytest.approx(np.exp(-1))
    np.testing.assert_allclose(back.levels([0.1, 0, 0]), closed_form([0.1, 0.1], SHIFT), atol=1e-12)


def test_a_core_that_is_absent_differs_from_one_that_is_unknown(tmp_path):
    run = model().run
    for cores in ({"He": None}, {}):
        run.core_densities = cores
        runs.write_stored_run(tmp_path / "run.h5", run)
        assert runs.read_stored_run(tmp_path / "run.h5").core_densities == cores


def test_a_changed_number_is_noticed(tmp_path):
    runs.write_stored_run(tmp_path / "run.h5", model().run)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["hamiltonian/values"][0, 1, 0, 0] += 1e-9
    with pytest.raises(CorruptFileError, match="checksum"):
        runs.read_stored_run(tmp_path / "run.h5")


def test_the_files_of_format_version_1_are_read():
    """They hold `model(periodic=False)`."""
    np.testing.assert_allclose(runs.read_stored_run(VERSION_1 / "run.h5").levels(), [[-SPLIT, SPLIT]])
    levels = [[-SPLIT - SHIFT, SPLIT + SHIFT]]
    np.testing.assert_allclose(runs.read_hybrid(VERSION_1 / "hybrid.h5").levels(), levels)
    np.testing.assert_allclose(runs.read_bands(VERSION_1 / "hybrid.h5").after[0], levels)
    assert runs.read_density_of_states(VERSION_1 / "hybrid.h5") is None
