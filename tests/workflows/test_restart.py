import numpy as np
import pytest

from aiida_liberi import jk
from aiida_liberi.calculations import IntegrateCalculation
from aiida_liberi.data import DensityData
from aiida_liberi.workflows import EriWorkChain, IntegrateWorkChain, run_here
from aiida_liberi.workflows.inputs import builder_of
from aiida_liberi.workflows.jobs import cause_of, jobs_of
from tests.faulty_program import AFTER
from tests.jobs import DENSITY, TWIN, faulty_code, water_run

pytestmark = pytest.mark.usefixtures("profile")


def run(code, options=None, **inputs):
    metadata = {"options": {"workers": 1, **(options or {})}}
    job = {"code": code, "overlaps": water_run().outputs.overlaps, "metadata": metadata, **inputs}
    return run_here(builder_of(IntegrateWorkChain, {"integrate": job}))


def endings(node):
    names = {code.status: name for name, code in IntegrateCalculation.exit_codes.items()}
    return [names.get(job.exit_status) for job in jobs_of(node)]


def test_a_job_that_is_stopped_three_times_redoes_nothing_and_gives_the_same_numbers(tmp_path):
    code = faulty_code(tmp_path, "kill", "walltime", "memory")
    node = run(code)
    assert endings(node) == ["ERROR_JOB_KILLED", "ERROR_OUT_OF_WALLTIME", "ERROR_OUT_OF_MEMORY", None]
    assert [job.get_option("memory_mb") for job in jobs_of(node)] == [512, 512, 512, 256]
    assert node.outputs.report["resumed_tasks"] == 3 * AFTER < node.outputs.report["tasks"]
    undisturbed = water_run().outputs.integrals.get_array()
    np.testing.assert_allclose(node.outputs.integrals.get_array(), undisturbed, atol=1e-12, rtol=0)
    assert [job.base.caching.is_created_from_cache for job in jobs_of(run(code))] == [True]


def test_a_killed_contraction_is_resumed(tmp_path):
    node = run(faulty_code(tmp_path, "kill"), density=DensityData(DENSITY))
    assert node.outputs.report["resumed_tasks"] == AFTER
    np.testing.assert_allclose(node.outputs.jk.get_jk(), jk(TWIN.system, DENSITY), atol=1e-12, rtol=0)


def test_there_is_an_end_to_smaller_budgets(tmp_path):
    node = run(faulty_code(tmp_path, "memory"), {"memory_mb": 16})
    assert node.exit_status == IntegrateWorkChain.exit_codes.ERROR_OUT_OF_MEMORY.status


def test_overlaps_that_stay_damaged_are_named_and_leave_the_cache(tmp_path):
    code = faulty_code(tmp_path, "cut-off input", "cut-off input")
    node = run_here(EriWorkChain.get_builder_from_protocol(TWIN.system, code=code))
    assert node.exit_status == EriWorkChain.exit_codes.ERROR_INTEGRATE_FAILED.status
    assert "ERROR_CORRUPT_INPUT" in node.exit_message
    assert [job.base.caching.is_valid_cache for job in jobs_of(node)] == [True, False, False, False]


def test_jobs_that_run_out_of_time_with_nothing_saved_are_not_restarted_for_ever(tmp_path):
    node = run(faulty_code(tmp_path, *["walltime with nothing saved"] * 3))
    assert node.exit_status == IntegrateWorkChain.exit_codes.ERROR_NO_PROGRESS.status
    assert endings(node) == ["ERROR_OUT_OF_WALLTIME"] * 2
    assert "more time or memory" in cause_of(node)


def test_jobs_that_are_killed_at_the_start_get_one_try_with_the_least_memory(tmp_path):
    node = run(faulty_code(tmp_path, *["kill at the start"] * 4), {"workers": 2})
    assert node.exit_status == IntegrateWorkChain.exit_codes.ERROR_NO_PROGRESS.status
    tried = [(job.get_option("memory_mb"), job.get_option("workers")) for job in jobs_of(node)]
    assert tried == [(512, 2), (512, 2), (16, 1)]
