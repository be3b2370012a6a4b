"""A hybrid job on a run that an earlier release stored without its density."""

import json
import shutil

import pytest

from aiida_liberi.formats.hdf5.runs import read_stored_run, write_stored_run
from aiida_liberi.stages.program import main as program
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.runners import RUN_FILE
from tests.formats.hdf5.test_runs import VERSION_1, VERSION_2
from tests.hybrids import model


@pytest.mark.parametrize(
    ("sample", "is_stored_anew", "self_consistent", "count"),
    [
        (VERSION_1 / "hybrid_chain.h5", False, True, 1),
        (VERSION_2 / "hybrid_chain.h5", False, True, 1),
        (VERSION_2 / "hybrid_chain.h5", False, False, 0),
        (VERSION_2 / "hybrid_chain.h5", True, True, 0),
        (VERSION_2 / "run.h5", False, True, 0),
    ],
    ids=["version 1", "version 2", "one-shot", "version 3", "molecule"],
)
def test_only_a_self_consistent_crystal_is_told_to_be_read_again(
    tmp_path, monkeypatch, sample, is_stored_anew, self_consistent, count
):
    monkeypatch.setattr("aiida_liberi.stages.hybrid.solve.solve", lambda *_: model(periodic=False))
    shutil.copy(sample, tmp_path / RUN_FILE)
    run = read_stored_run(sample)
    if is_stored_anew:
        write_stored_run(tmp_path / RUN_FILE, run)
    kmesh = [2 if periodic else 1 for periodic in run.system.pbc]
    parameters = {"self_consistent": self_consistent, "kmesh": kmesh, "tolerance": 1e-3, "grid_step": 0.5}
    job = {"format_version": 1, "stage": "hybrid", "resources": {"workers": 1}, "parameters": parameters}
    (tmp_path / workdir.JOB).write_text(json.dumps(job))
    assert program.main(tmp_path) == 0
    warnings = workdir.read_report(tmp_path)["warnings"]
    assert sum("read the run again" in warning for warning in warnings) == count
