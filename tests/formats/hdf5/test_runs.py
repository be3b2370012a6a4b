"""Stored runs and hybrids. The samples in the folders of the versions must never be rewritten."""

import io
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from aiida_liberi.dft.bands.levels import RELEASED_TRUST, Trust
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.spectra import Bands, DensityOfStates
from aiida_liberi.errors import CorruptFileError
from aiida_liberi.formats.hdf5 import runs
from aiida_liberi.formats.hdf5.container import put_arrays
from tests.formats.runs import writers
from tests.hybrids import SHIFT, SPLIT, closed_form, model

VERSION_1 = Path(__file__).with_name("version_1")
VERSION_2 = Path(__file__).with_name("version_2")


def test_a_hybrid_comes_back_whole_with_its_run(tmp_path):
    result = replace(model(spins=2, metal=True), trust=Trust(floored_below=3e-3, faded_below=1e-4))
    runs.write_hybrid(tmp_path / "result.h5", result)
    back = runs.read_hybrid(tmp_path / "result.h5")
    assert (back.findings, back.trust) == (result.findings, result.trust)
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
        file["hamiltonian/values"][0, 4] += 1e-9
    with pytest.raises(CorruptFileError, match="checksum"):
        runs.read_stored_run(tmp_path / "run.h5")


def test_the_files_of_format_version_1_are_read():
    """They hold `model(periodic=False)`."""
    np.testing.assert_allclose(runs.read_stored_run(VERSION_1 / "run.h5").levels(), [[-SPLIT, SPLIT]])
    levels = [[-SPLIT - SHIFT, SPLIT + SHIFT]]
    np.testing.assert_allclose(runs.read_hybrid(VERSION_1 / "hybrid.h5").levels(), levels)
    np.testing.assert_allclose(runs.read_bands(VERSION_1 / "hybrid.h5").after[0], levels)
    assert runs.read_density_of_states(VERSION_1 / "hybrid.h5") is None
    assert runs.read_hybrid(VERSION_1 / "hybrid.h5").trust == RELEASED_TRUST


@pytest.mark.parametrize(
    "path", [VERSION_1 / "hybrid_chain.h5", VERSION_2 / "hybrid_chain.h5"], ids=["1", "2"]
)
def test_a_stored_chain_with_two_spins_keeps_its_order_of_functions(path):
    """Both hold `writers.model("chain", spins=2)` in ABACUS's order, with 0.1 S as its correction."""
    k = [0, 0.23, 0]
    overlap, *hamiltonians = writers.model("chain", spins=2).at("abacus", k)
    result = runs.read_hybrid(path)
    assert (result.run.spin, result.run.filling.moment) == (Spin.COLLINEAR, 1)
    np.testing.assert_allclose(result.run.overlap(k), overlap, atol=1e-8)
    np.testing.assert_allclose(result.hamiltonian(k), hamiltonians + 0.1 * overlap, atol=1e-8)


def test_the_files_of_format_version_2_are_read():
    """They hold `model(periodic=False)`, the hybrid with a trust of its own."""
    np.testing.assert_allclose(runs.read_stored_run(VERSION_2 / "run.h5").levels(), [[-SPLIT, SPLIT]])
    result = runs.read_hybrid(VERSION_2 / "hybrid.h5")
    levels = [[-SPLIT - SHIFT, SPLIT + SHIFT]]
    np.testing.assert_allclose(result.levels(), levels)
    np.testing.assert_allclose(runs.read_bands(VERSION_2 / "hybrid.h5").after[0], levels)
    assert result.trust == Trust(floored_below=3e-3, faded_below=1e-4)


def test_a_later_version_is_refused(tmp_path):
    runs.write_stored_run(tmp_path / "run.h5", model().run)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        assert file.attrs["format_version"] == 3
        file.attrs["format_version"] = 4
    with pytest.raises(CorruptFileError, match="version 4, but this release reads up to 3"):
        runs.read_stored_run(tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda links: links + np.array([0, 1, 0, 0, 0]), "do not join the atoms"),
        (lambda links: links[::-1], "not distinct and in order"),
        (lambda links: links[1:], "do not fit values"),
    ],
)
def test_links_that_do_not_fit_are_refused_whatever_their_checksum(tmp_path, change, cause):
    runs.write_stored_run(tmp_path / "run.h5", model().run)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        links = file["overlap/links"][()]
        del file["overlap/links"]
        put_arrays(file["overlap"], {"links": change(links)})
    with pytest.raises(CorruptFileError, match=cause):
        runs.read_stored_run(tmp_path / "run.h5")


def test_a_run_that_is_read_and_stored_again_gives_the_same_bytes():
    first = io.BytesIO()
    runs.write_stored_run(first, runs.read_stored_run(VERSION_1 / "hybrid_chain.h5"))
    second = io.BytesIO()
    runs.write_stored_run(second, runs.read_stored_run(first))
    assert first.getvalue() == second.getvalue()


def test_given_bands_and_densities_of_states_are_stored_as_they_are(tmp_path):
    result = model()
    dos = DensityOfStates(np.arange(3.0), np.ones((1, 3)), np.full((1, 3), 2.0))
    runs.write_hybrid(tmp_path / "result.h5", result, Bands.of(result, [[0.1, 0, 0]]), dos)
    np.testing.assert_allclose(runs.read_bands(tmp_path / "result.h5").after[0], closed_form([0.1], SHIFT))
    assert runs.read_density_of_states(tmp_path / "result.h5").after.tolist() == [[2, 2, 2]]
