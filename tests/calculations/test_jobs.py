import json
import sys
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.common.folders import Folder
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from aiida.plugins import CalculationFactory
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_liberi import InputError
from aiida_liberi.calculations import local_code, port_name
from aiida_liberi.calculations.labels import by_species
from aiida_liberi.data import BasisData, DensityData
from aiida_liberi.workflows import run_here
from aiida_liberi.workflows.inputs import builder_of
from tests.jobs import DENSITY, TWIN, faulty_code, water_run


def integrate(code, **inputs):
    inputs = {"code": code, "overlaps": water_run().outputs.overlaps, **inputs}
    return builder_of(CalculationFactory("liberi.integrate"), inputs)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text(min_size=1, max_size=6) | st.sampled_from(["O", "O_1", "O__1", "items", "if", "hex_4f"]))
def test_any_species_has_a_port(species):
    CalculationFactory("liberi.integrate").spec().inputs.validate_port_name(port_name(species))
    assert by_species({port_name(species): 1}) == {species: 1}


def test_the_local_code_is_registered_once(code):
    assert local_code().pk == code.pk
    assert Path(code.filepath_executable) == Path(sys.executable)


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (lambda: {"settings": orm.Dict({"omgea": 0.1})}, "did you mean 'omega'"),
        (lambda: {"settings": orm.Dict({"lmax": 4})}, "setting of build_overlaps"),
        (lambda: {"settings": orm.Dict({"omega": -1})}, "omega must be"),
        (lambda: {"density": DensityData(np.eye(3))}, "this system needs"),
        (lambda: {"density": DensityData([DENSITY], (1, 1, 1))}, "needs a crystal"),
        (lambda: {"blocks": orm.List([[0, 0, 0, 3]])}, "atom"),
        (lambda: {"blocks": orm.Str("telling"), "density": DensityData(DENSITY)}, "takes no density"),
        (lambda: {"forces": orm.Bool(True)}, "forces need a density"),
        (lambda: {"density": DensityData(DENSITY), "derivatives": orm.Bool(True)}, "ask for forces"),
        (lambda: {"auxiliary": {"O": BasisData(TWIN.system.bases["O"])}}, "no auxiliary basis for H"),
        (lambda: {"metadata": {"options": {"workers": 0}}}, "workers must be"),
        (lambda: {"metadata": {"options": {"worker": 2}}}, "did you mean 'workers'"),
        (lambda: {"metadata": {"options": {"cluster": "$(reboot)"}}}, "cluster must be"),
        (lambda: {"metadata": {"options": {"withmpi": True}}}, "does not run under MPI"),
    ],
)
def test_bad_inputs_are_refused_before_a_node_is_made(code, inputs, cause):
    water_run()
    count = orm.QueryBuilder().append(orm.ProcessNode).count()
    with pytest.raises(InputError, match=cause):
        run_here(integrate(code, **inputs()))
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == count


def test_a_kind_with_no_transform_is_refused(code):
    structure = orm.StructureData(pbc=False, cell=np.eye(3))
    structure.append_atom(position=(0, 0, 0), symbols="N")
    inputs = {"code": code, "structure": structure, "transforms": water_run().outputs.transforms}
    with pytest.raises(InputError, match="no basis for N"):
        run_here(builder_of(CalculationFactory("liberi.build_overlaps"), inputs))


@pytest.mark.parametrize(
    ("scheduler", "resources", "expected"),
    [
        ("direct", {}, ("threads", None)),
        ("direct", {"num_cores_per_mpiproc": 3}, ("threads", 3)),
        ("slurm", {}, ("threads", 1)),
        ("slurm", {"num_machines": 4, "num_mpiprocs_per_machine": 8}, ("slurm", 8)),
        ("pbspro", {"num_mpiprocs_per_machine": 2, "num_cores_per_mpiproc": 4}, ("threads", 8)),
    ],
)
def test_a_job_uses_the_cores_that_it_asked_for(profile, tmp_path, scheduler, resources, expected):
    computer = orm.Computer(tmp_path.name, "localhost", "", "core.local", f"core.{scheduler}").store()
    options = {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 1, **resources}}
    builder = integrate(orm.InstalledCode(computer, sys.executable).store(), metadata={"options": options})
    process = instantiate_process(get_manager().create_runner(communicator=None), builder)
    process.prepare_for_submission(Folder(tmp_path))
    written = json.loads((tmp_path / "job.json").read_text())["resources"]
    assert (written["cluster"], written["workers"]) == expected


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ("full disk", "ERROR_DISK_FULL"),
        ("cut-off input", "ERROR_CORRUPT_INPUT"),
        ("damaged output", "ERROR_CORRUPT_OUTPUT"),
    ],
)
def test_a_fault_gives_a_named_exit_code_and_neither_a_result_nor_a_cache_entry(
    profile, tmp_path, fault, name
):
    node = run_here(integrate(faulty_code(tmp_path, fault)))
    expected = node.process_class.exit_codes[name]
    assert (node.exit_status, expected.invalidates_cache) == (expected.status, True)
    assert "integrals" not in node.outputs
    assert not node.base.caching.is_valid_cache


def test_a_code_that_is_not_our_python_is_named_as_the_cause(code):
    node = run_here(integrate(orm.InstalledCode(code.computer, "/no/such/python").store()))
    assert node.exit_status == node.process_class.exit_codes.ERROR_PROGRAM_DID_NOT_START.status
    assert "/no/such/python" in node.exit_message


def test_the_schedulers_last_words_tell_a_walltime_stop_from_a_kill(code, tmp_path):
    script = tmp_path / "python"
    script.write_text("""#!/bin/sh\necho '{"status": "running"}' > report.json\n""")
    script.chmod(0o755)
    words = (
        "echo starting >&2; echo 'slurmstepd: error: *** JOB 7 CANCELLED AT noon DUE TO TIME LIMIT ***' >&2"
    )
    stopped = orm.InstalledCode(code.computer, str(script), append_text=words).store()
    node = run_here(integrate(stopped))
    assert node.exit_status == node.process_class.exit_codes.ERROR_OUT_OF_WALLTIME.status
