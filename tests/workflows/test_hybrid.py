import sys
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory

import aiida_liberi as liberi
from aiida_liberi.calculations import HybridCalculation
from aiida_liberi.calculations.hybrid import HybridParser
from aiida_liberi.data import RunData
from aiida_liberi.data.runs import bands_nodes
from aiida_liberi.dft.spectra import Bands
from aiida_liberi.workflows import HybridWorkChain, run_here
from aiida_liberi.workflows.hybrid import bands_at, kpoints_node
from tests.formats.runs import writers
from tests.hybrids import EV, SHIFT, closed_form, model, stored_model
from tests.pyscf_runs import hydrogen
from tests.studies import jobs

pytestmark = pytest.mark.usefixtures("profile")

# The job's program. It notes each step that it begins: time is up in the second, and the third is killed.
STOPPING = """
import os, sys
from aiida_liberi.stages.program import main as program

if '"hybrid"' in open("job.json").read():
    from aiida_liberi.stages.hybrid.loop import Loop

    def late(self, done, total, usual=program._Progress.__call__):
        self._deadline = 0
        usual(self, done, total)

    def step(*arguments, usual=Loop.step):
        with open(sys.argv[1], "a") as notes:
            notes.write(".")
        if (count := os.path.getsize(sys.argv[1])) == 2:
            program._Progress.__call__ = late
        if count == 3:
            os.kill(os.getpid(), 9)
        return usual(*arguments)

    Loop.step = step
sys.exit(program.main())
"""


# This one notes each step too. The first time, it fails after the loop, in the way that a file beside the notes says.
FAILING_LATE = """
import errno, os, pathlib, sys
from aiida_liberi.formats.hdf5 import runs
from aiida_liberi.stages.hybrid import solve
from aiida_liberi.stages.hybrid.loop import Loop
from aiida_liberi.stages.program import main as program

def step(*arguments, usual=Loop.step):
    with open(sys.argv[1], "a") as notes:
        notes.write(".")
    return usual(*arguments)

def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")

Loop.step = step
if (path := pathlib.Path(sys.argv[1]).with_name("fault")).exists():
    fault = path.read_text()
    path.unlink()
    if fault == "bands fail":
        solve.stored_spectra = lambda *_: 1 / 0
    if fault == "killed in the bands":
        solve.stored_spectra = lambda *_: os.kill(os.getpid(), 9)
    if fault == "disk full":
        runs.write_hybrid = full_disk
sys.exit(program.main())
"""


def code_running(program, computer, folder):
    """A code whose jobs run this source, with the file `steps` in `folder` as its argument."""
    (folder / "program.py").write_text(program)
    script = folder / "python"
    script.write_text(f"#!/bin/sh\nexec '{sys.executable}' '{folder}/program.py' '{folder}/steps'\n")
    script.chmod(0o755)
    return orm.InstalledCode(computer, str(script), label=folder.name).store()


def quick_builder(code=None, **parameters):
    builder = HybridWorkChain.get_builder_from_protocol(
        hydrogen(), parameters=parameters, code=code, options={"workers": 1}
    )
    builder.skip_unused_overlaps = orm.Bool(True)
    return builder


@pytest.mark.system
@pytest.mark.parametrize("fault", ["bands fail", "killed in the bands", "disk full", "parser fails"])
def test_a_failure_after_the_loop_repeats_no_step(code, tmp_path, monkeypatch, fault):
    failing = code_running(FAILING_LATE, code.computer, tmp_path)
    (tmp_path / "fault").write_text(fault)
    with monkeypatch.context() as patch:
        if fault == "parser fails":
            patch.setattr(HybridParser, "results", lambda *_: 1 / 0)
        node = run_here(quick_builder(failing))
    assert not jobs(node, "hybrid")[0].is_finished_ok
    if fault != "killed in the bands":  # the one fault that the WorkChain answers by itself
        node = run_here(quick_builder(failing))
    assert node.is_finished_ok, node.exit_message
    assert len((tmp_path / "steps").read_text()) == node.outputs.report["steps"] > 1


@pytest.mark.system
@pytest.mark.parametrize(
    ("skip", "tolerance", "built", "linked"),
    [(False, 1e-4, True, False), (True, 1e-4, False, False), (True, 5e-6, True, True)],
)
def test_the_overlaps_are_built_unless_skipped_and_go_only_to_a_job_that_uses_them(
    skip, tolerance, built, linked
):
    builder = quick_builder(self_consistent=False, tolerance=tolerance)
    if not skip:
        del builder["skip_unused_overlaps"]
    node = run_here(builder)
    assert node.is_finished_ok, node.exit_message
    assert ("transforms" in node.outputs, "overlaps" in node.outputs) == (built, built)
    assert ("overlaps" in jobs(node, "hybrid")[0].inputs) == linked


@pytest.mark.system
def test_a_job_that_runs_out_of_time_and_is_then_killed_repeats_no_finished_step(code, tmp_path):
    stopping = code_running(STOPPING, code.computer, tmp_path)
    node = run_here(
        HybridWorkChain.get_builder_from_protocol(hydrogen(), code=stopping, options={"workers": 1})
    )
    codes = HybridCalculation.exit_codes
    endings = [codes.ERROR_OUT_OF_WALLTIME.status, codes.ERROR_JOB_KILLED.status, 0]
    assert [job.exit_status for job in jobs(node, "hybrid")] == endings
    assert len(jobs(node, "build_overlaps")) == 1
    result, undisturbed = node.outputs.hybrid.get_result(), liberi.hybrid(hydrogen(), workers=1)
    assert len((tmp_path / "steps").read_text()) == len(undisturbed.findings.steps) + 2
    # A resumed loop mixes anew, so the two agree to the meV at which a loop ends.
    np.testing.assert_allclose(result.levels(), undisturbed.levels(), atol=4e-5, rtol=0)


def test_aiidas_own_bands_have_the_path_its_labels_and_both_spins_in_ev():
    result = model(spins=2)
    nodes = bands_nodes(result.run.system, Bands.of(result))
    k = nodes["bands"].store().get_kpoints()[:, 0]
    assert (nodes["bands"].units, [name for _, name in nodes["bands"].labels]) == ("eV", ["GAMMA", "X"])
    np.testing.assert_allclose(nodes["bands"].get_bands(), [closed_form(k, SHIFT) * EV] * 2)
    np.testing.assert_allclose(nodes["bands_before"].get_bands(), [closed_form(k) * EV] * 2)
    assert b"GAMMA" in nodes["bands"]._exportcontent("json")[0]


def test_bands_at_a_users_points_are_linked_to_the_result():
    hybrid = stored_model()
    bands = bands_at(hybrid, kpoints_node(hybrid, [[0.1, 0, 0], [0.3, 0, 0]]))["bands"]
    np.testing.assert_allclose(bands.get_bands(), closed_form([0.1, 0.3], SHIFT) * EV)
    assert bands.creator.inputs.hybrid.uuid == hybrid.uuid


def test_a_run_is_a_node_that_a_builder_takes_only_with_its_own_structure():
    node = RunData(hydrogen()).store()
    assert node.base.attributes.get_many(["formula", "electrons", "spins", "format_version"]) == [
        "H2",
        2,
        1,
        3,
    ]
    np.testing.assert_array_equal(node.get_run().hamiltonian(), hydrogen().hamiltonian())
    builder = WorkflowFactory("liberi.hybrid").get_builder_from_protocol(node, parameters={"fraction": 0.4})
    assert (builder.run.uuid, builder.parameters["fraction"], builder.parameters["omega"]) == (
        node.uuid,
        0.4,
        0.11,
    )
    builder.structure.reset_sites_positions([[0, 0, 0], [0, 0, 0.8]])
    with pytest.raises(liberi.InputError, match="must be those of the run"):
        run_here(builder)


def test_a_run_that_a_builder_reads_keeps_its_warnings(tmp_path):
    matrix = writers.write("old CSR", tmp_path, writers.model("chain"), extra="scf_nmax 1")
    with pytest.warns(liberi.InputWarning) as caught:
        builder = HybridWorkChain.get_builder_from_protocol(matrix, parameters={"kmesh": [1, 2, 1]})
    of_reader, of_check = kept = builder.run.base.attributes.get("warnings")
    assert kept == [str(each.message) for each in caught if each.category is liberi.InputWarning]
    assert "did not converge" in of_reader
    assert "could not be rebuilt" in of_check
    assert builder.run.get_run().ingredients.verdict is not None


def test_every_exit_code_is_described():
    text = (Path(__file__).parents[2] / "docs/reference/aiida.md").read_text()
    names = [(code.status, name) for name, code in HybridWorkChain.exit_codes.items() if code.status > 411]
    assert [name for status, name in names if f"| {status} | `{name}` |" not in text] == []
