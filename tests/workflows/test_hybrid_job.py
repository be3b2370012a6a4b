"""What the next hybrid job is given when one has run out of memory. Nothing is submitted."""

import sys

import pytest
from aiida import orm
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager

from aiida_liberi.calculations import HybridCalculation
from aiida_liberi.data import RunData
from aiida_liberi.stages.dry_run.hybrid import estimate
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.stages.hybrid.planning import completed
from aiida_liberi.workflows.hybrid_job import HybridJobWorkChain
from tests.pyscf_runs import hydrogen

pytestmark = pytest.mark.usefixtures("profile")

RESOURCES = {"num_machines": 1, "num_mpiprocs_per_machine": 1, "num_cores_per_mpiproc": 4}
PARAMETERS = {"grid_step": 0.1}


def options_after_each_failure(label, scheduler, status=None, **options):
    computer = orm.Computer(label, "localhost", "", "core.local", f"core.{scheduler}").store()
    inputs = {
        "code": orm.InstalledCode(computer, sys.executable).store(),
        "run": RunData(hydrogen()),
        "parameters": orm.Dict(PARAMETERS),
        "metadata": {"options": {"resources": RESOURCES, **options}},
    }
    runner = get_manager().create_runner(communicator=None)
    process = instantiate_process(runner, HybridJobWorkChain, hybrid=inputs)
    process.setup()
    process.ctx.children = []
    job = orm.CalcJobNode(computer=computer)
    job.set_exit_status(status)
    job.set_option("resources", RESOURCES)
    while process._shrink(job):
        yield dict(process.ctx.inputs.metadata["options"])


def test_a_batch_system_is_asked_for_what_the_dry_run_says_before_any_worker_is_given_up(tmp_path):
    first, second, third, *_ = options_after_each_failure(tmp_path.name, "slurm", max_memory_kb=1000)
    peak = estimate(hydrogen(), completed(hydrogen(), HybridOptions(**PARAMETERS)), threads=4)["memory_bytes"]
    assert peak < 1024 * first["max_memory_kb"] < 2 * peak + 1e9
    tried = [(options.get("workers"), options["memory_mb"]) for options in (first, second, third)]
    assert tried == [(None, 512), (1, 512), (1, 256)]


@pytest.mark.parametrize(("scheduler", "granted"), [("direct", {}), ("slurm", {"max_memory_kb": 10**9})])
def test_a_job_that_can_get_no_more_goes_down_to_one_worker(tmp_path, scheduler, granted):
    first = next(options_after_each_failure(tmp_path.name, scheduler, **granted))
    assert (first["workers"], first.get("max_memory_kb")) == (1, granted.get("max_memory_kb"))


def test_a_kill_alone_puts_no_limit_in_place_of_the_queues_own(tmp_path):
    killed = HybridCalculation.exit_codes.ERROR_JOB_KILLED.status
    first = next(options_after_each_failure(tmp_path.name, "slurm", killed))
    assert (first["workers"], first.get("max_memory_kb")) == (1, None)
