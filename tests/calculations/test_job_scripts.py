"""The scripts and the job.json that each batch system gets. Nothing is submitted."""

import json
import sys

import pytest
from aiida import orm
from aiida.common.folders import Folder
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager

from aiida_liberi import InputError
from aiida_liberi.calculations import IntegrateCalculation, TransformOrbitalsCalculation
from aiida_liberi.engine.settings import Settings
from aiida_liberi.workflows import EriWorkChain, run_here
from aiida_liberi.workflows.inputs import stage_inputs
from tests.jobs import TWIN, water_run

pytestmark = pytest.mark.usefixtures("profile")


def builder_for(folder, scheduler, **options):
    computer = orm.Computer(folder.name, "localhost", "", "core.local", f"core.{scheduler}").store()
    computer.set_default_mpiprocs_per_machine(None if scheduler in ("sge", "lsf") else 16)
    code = orm.InstalledCode(computer, sys.executable).store()
    return EriWorkChain.get_builder_from_protocol(TWIN.system, code=code, options=options)


def written(folder, builder):
    """For the first and the last stage: the lines of its script, and the resources in its job.json."""
    runner = get_manager().create_runner(communicator=None)
    inputs = instantiate_process(runner, builder).inputs
    for job, nodes in (
        (TransformOrbitalsCalculation, {"bases": inputs.bases}),
        (IntegrateCalculation, {"overlaps": water_run().outputs.overlaps}),
    ):
        (own := folder / job.STAGE).mkdir()
        process = instantiate_process(runner, job, **stage_inputs(inputs, job.STAGE, Settings()), **nodes)
        process.presubmit(Folder(own))
        yield (
            (own / "_aiidasubmit.sh").read_text().splitlines(),
            json.loads((own / "job.json").read_text())["resources"],
        )


@pytest.mark.parametrize(
    ("scheduler", "resources", "one_core", "whole", "program"),
    [
        (
            "slurm",
            {"tot_num_mpiprocs": 64},
            ["#SBATCH --nodes=1", "#SBATCH --ntasks-per-node=1"],
            ["#SBATCH --nodes=4", "#SBATCH --ntasks-per-node=16"],
            {"cluster": "slurm", "workers": 16},
        ),
        (
            "slurm",
            {"num_machines": 2, "num_mpiprocs_per_machine": 2, "num_cores_per_machine": 16},
            ["#SBATCH --nodes=1", "#SBATCH --ntasks-per-node=1"],
            ["#SBATCH --nodes=2", "#SBATCH --cpus-per-task=8"],
            {"cluster": "slurm", "workers": 16},
        ),
        (
            "pbspro",
            {"tot_num_mpiprocs": 64},
            ["#PBS -l select=1:mpiprocs=1"],
            ["#PBS -l select=4:mpiprocs=16"],
            {"cluster": "threads", "workers": 16},
        ),
        (
            "torque",
            {"num_machines": 1},
            ["#PBS -l nodes=1:ppn=1"],
            ["#PBS -l nodes=1:ppn=16"],
            {"cluster": "threads", "workers": 16},
        ),
        (
            "sge",
            {"parallel_env": "smp", "tot_num_mpiprocs": 12},
            ["#$ -pe smp 1"],
            ["#$ -pe smp 12"],
            {"cluster": "threads", "workers": 12, "slots": True},
        ),
        ("lsf", None, ["#BSUB -n 1"], ["#BSUB -n 1"], {"cluster": "threads", "workers": 1, "slots": True}),
        (
            "lsf",
            {"tot_num_mpiprocs": 24},
            ["#BSUB -n 1"],
            ["#BSUB -n 24"],
            {"cluster": "threads", "workers": 24, "slots": True},
        ),
        (
            "lsf",
            {"use_num_machines": True, "num_machines": 2, "tot_num_mpiprocs": 24},
            ["#BSUB -nnodes 1"],
            ["#BSUB -nnodes 2"],
            {"cluster": "threads", "workers": 12, "slots": True},
        ),
    ],
)
def test_each_stage_asks_for_what_it_can_use(tmp_path, scheduler, resources, one_core, whole, program):
    options = {"queue_name": "short"} | ({"resources": resources} if resources else {})
    (first, alone), (last, used) = written(tmp_path, builder_for(tmp_path, scheduler, **options))
    assert set(one_core) <= set(first)
    assert set(whole) <= set(last)
    assert (alone, used) == ({"workers": 1}, {**program, "memory_mb": 512})
    for script in (first, last):
        assert any(line.startswith("#") and line.endswith("short") for line in script)
        assert [line for line in script if "aiida_liberi" in line] == [
            f"'{sys.executable}' '-m' 'aiida_liberi.stages.program'  > 'liberi.log' 2>&1"
        ]


def test_the_interface_reaches_the_program_and_not_the_script(tmp_path):
    builder = builder_for(tmp_path, "slurm", resources={"num_machines": 2}, interface="ib0; reboot")
    script, resources = list(written(tmp_path, builder))[1]
    assert resources["interface"] == "ib0; reboot"
    assert not any("reboot" in line for line in script)


@pytest.mark.parametrize(
    ("scheduler", "options", "cause"),
    [("sge", {}, "parallel_env"), ("lsf", {"resources": {"num_machines": 2}}, "use_num_machines")],
)
def test_resources_that_the_scheduler_refuses_are_bad_input(tmp_path, scheduler, options, cause):
    with pytest.raises(InputError, match=f"not valid for core.{scheduler}.*{cause}"):
        run_here(builder_for(tmp_path, scheduler, **options))
