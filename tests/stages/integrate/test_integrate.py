import tracemalloc

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import CorruptFileError
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.stages.dry_run import needs as plan
from aiida_liberi.stages.integrate.jk import contract
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import build_overlaps, overlaps_of
from aiida_liberi.stages.parallel import checkpoint
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.transform import transform_orbitals
from tests.libcint import SMALL, WATER, Twin


@pytest.fixture(scope="module")
def water():
    return Twin(*WATER, SMALL)


@pytest.fixture(scope="module")
def overlaps(water):
    return overlaps_of(water.system, Settings(), Resources())


def stopping_after(count):
    def progress(done, _):
        if done == count:
            raise KeyboardInterrupt

    return Resources(workers=1, progress=progress)


def test_stored_derivatives_match_libcint(water, tmp_path):
    settings, offsets = Settings(tolerance=1e-7, omega=0.1), water.system.offsets
    write_integrals(
        tmp_path / "f.h5", overlaps_of(water.system, settings, Resources()), settings, Resources(), True
    )
    first = -water.integrals("int2e_ip1", 0.1)
    exact = np.array(
        [first, *(first.transpose(0, *order) for order in [(2, 1, 3, 4), (3, 4, 1, 2), (3, 4, 2, 1)])]
    )
    with IntegralsFile(tmp_path / "f.h5") as file:
        for atoms in np.ndindex(3, 3, 3, 3):
            block = exact[(..., *(slice(*offsets[atom : atom + 2]) for atom in atoms))]
            assert np.abs(file.gradient_block(*atoms) - block).max() < 1e-7


def test_a_stopped_run_resumes_and_redoes_only_what_is_missing_or_damaged(overlaps, tmp_path):
    whole, stopped = tmp_path / "whole.h5", tmp_path / "stopped.h5"
    write_integrals(whole, overlaps, Settings(), Resources())
    with pytest.raises(KeyboardInterrupt):
        write_integrals(stopped, overlaps, Settings(), stopping_after(4))
    with pytest.raises(CorruptFileError, match="unfinished"):
        IntegralsFile(stopped)
    assert write_integrals(stopped, overlaps, Settings(), Resources()).resumed_tasks == 4
    assert stopped.read_bytes() == whole.read_bytes()
    with IntegralsFile(whole) as file:
        marker = np.float64(file.value(0, 0, 0, 0)).tobytes()
    stopped.write_bytes(whole.read_bytes().replace(marker, bytes(8)))
    report = write_integrals(stopped, overlaps, Settings(), Resources())
    assert report.resumed_tasks == report.tasks - 1
    assert stopped.read_bytes() == whole.read_bytes()


def test_another_jobs_file_is_not_resumed(overlaps, tmp_path):
    write_integrals(tmp_path / "f.h5", overlaps, Settings(), Resources())
    assert write_integrals(tmp_path / "f.h5", overlaps, Settings(omega=0.3), Resources()).resumed_tasks == 0


@pytest.mark.parametrize("forces", [False, True])
def test_a_stopped_contraction_resumes_for_its_own_density_alone(overlaps, tmp_path, monkeypatch, forces):
    monkeypatch.setattr(checkpoint, "_SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)
    density, options = np.eye(18), {"forces": forces, "checkpoint": tmp_path / "sums.h5"}
    with pytest.raises(KeyboardInterrupt):
        contract(overlaps, density, Settings(), stopping_after(3), checkpoint=options["checkpoint"])
    resumed = contract(overlaps, density, Settings(), Resources(), **options)
    whole = contract(overlaps, density, Settings(), Resources(), forces=forces)
    assert (resumed.report.resumed_tasks, resumed.report.blocks) == (3, whole.report.blocks)
    for name, values in whole.arrays.items():
        assert np.abs(resumed.arrays[name] - values).max() < 1e-12
    assert contract(overlaps, 2 * density, Settings(), Resources(), **options).report.resumed_tasks == 0


def test_memory_stays_within_the_budget_while_a_larger_file_is_written(water, tmp_path):
    positions = 1.9 * np.array(list(np.ndindex(4, 2, 2)))
    system, settings = liberi.System(["O"] * 16, positions, water.system.bases), Settings(tolerance=1e-2)
    overlaps, resources = overlaps_of(system, settings, Resources()), Resources(workers=2, memory_mb=128)
    tracemalloc.start()
    write_integrals(tmp_path / "f.h5", overlaps, settings, resources)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 128 * 2**20 < (tmp_path / "f.h5").stat().st_size / 3
    (tmp_path / "f.h5").unlink()


def test_overlaps_that_are_too_coarse_are_named_as_the_cause(water, tmp_path):
    coarse = overlaps_of(water.system, Settings(tolerance=1e-3), Resources())
    with pytest.warns(liberi.AccuracyWarning, match="built for a tolerance of 0.001"):
        write_integrals(tmp_path / "f.h5", coarse, Settings(tolerance=1e-8), Resources())


def test_transforms_of_another_basis_are_refused(water):
    swapped = {"O": water.system.bases["H"], "H": water.system.bases["O"]}
    with pytest.raises(liberi.InputError, match="basis for O"):
        build_overlaps(water.system, transform_orbitals(swapped, Settings()), Settings(), Resources())


def test_a_dry_run_foresees_the_counts_and_the_disk(water, overlaps, tmp_path):
    report = write_integrals(tmp_path / "f.h5", overlaps, Settings(), Resources())
    expected = plan.estimate(water.system, Settings())
    assert (expected["pairs"], expected["blocks"], expected["integrals"]) == (6, 21, 171 * 172 // 2)
    assert (report.blocks, report.integrals) == (21, 171 * 172 // 2)
    assert 0.5 < expected["disk_bytes"] / (tmp_path / "f.h5").stat().st_size < 2
