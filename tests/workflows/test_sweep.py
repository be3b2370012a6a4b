from math import sqrt

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory

import aiida_liberi as liberi
from aiida_liberi.data import DensityData
from aiida_liberi.report.study import write_report
from aiida_liberi.workflows import SweepWorkChain, run_here
from tests.jobs import DENSITY, TWIN, exact, faulty_code
from tests.studies import jobs, stored

pytestmark = pytest.mark.usefixtures("profile")

CODES = SweepWorkChain.exit_codes


def sweep_of(node):
    return node.outputs.study["sweeps"][0]


@pytest.mark.system
def test_the_plateau_of_table_iv_is_not_taken_for_convergence():
    """(12|34) of methane: Toyoda and Ozaki, J. Chem. Phys. 130, 124114 (2009). The limit is libcint's."""
    x, y = 2 * sqrt(2) / 3, 2 * sqrt(6) / 3
    positions = [(0, 0, -2), (2 * x, 0, 2 / 3), (-x, y, 2 / 3), (-x, -y, 2 / 3)]
    system = liberi.System(["H"] * 4, positions, {"H": liberi.Basis([liberi.Shell.slater(1, 0, 1.0)])})
    builder = WorkflowFactory("liberi.sweep").get_builder_from_protocol(
        system, setting="lmax_gl", values=[0, 1, 4], settings={"tolerance": 1e-5, "split_cores": False}
    )
    builder.quartets = orm.List([["H1:1s", "H2:1s", 2, 3]])
    node = run_here(builder, cache=False)
    values = [point["values"][0] for point in sweep_of(node)["points"]]
    assert values[0] == pytest.approx(values[1], abs=1e-12)
    assert values == pytest.approx([0.031420, 0.031420, 0.030684], abs=3e-6)
    assert sweep_of(node)["points"][1]["change"] == pytest.approx(0.031420 - 0.030682223, abs=3e-6)
    assert node.outputs.settings["lmax_gl"] == 4
    assert len(jobs(node, "build_overlaps")) == 1
    assert [job.outputs.report["blocks"] for job in jobs(node, "integrate")] == [1] * 4


@pytest.mark.system
def test_an_open_sweep_of_a_sample_stops_once_two_points_meet_the_tolerance():
    builder = SweepWorkChain.get_builder_from_protocol(TWIN.system, protocol="fast", setting="ngl")
    builder.sample, builder.max_concurrent = orm.Bool(True), orm.Int(1)
    node = run_here(builder)
    *missed, best, last = sweep_of(node)["points"]
    assert [point["meets"] for point in (*missed, best, last)] == [False] * len(missed) + [True] * 2
    assert node.outputs.study["measure"] == "sample"
    assert node.outputs.result.base.attributes.get("partial")
    assert np.abs(liberi.eri(TWIN.system, settings=node.outputs.settings) - exact()).max() < 1e-4


@pytest.mark.system
def test_an_open_sweep_goes_downward_while_its_cheapest_value_meets_the_tolerance():
    """The products of s and p functions on one atom have no order above 2."""
    shells = [liberi.Shell.gaussian(0, 0.8), liberi.Shell.gaussian(1, 0.8)]
    atom = liberi.System(["He"], [[0, 0, 0]], {"He": liberi.Basis(shells)})
    builder = SweepWorkChain.get_builder_from_protocol(atom, protocol="fast", setting="lmax_gl")
    builder.max_concurrent = orm.Int(1)
    labels = set()
    points = sweep_of(run_here(builder, watch=lambda nodes: labels.update(node.label for node in nodes)))[
        "points"
    ]
    assert "lmax_gl = 1 (3 of at most 19)" in labels
    assert [(point["value"], point["meets"]) for point in points] == [(1, False), (2, True), (4, True)]


@pytest.mark.system
def test_a_sweep_of_the_centres_shares_the_transforms_and_survives_a_lost_point(tmp_path):
    builder = SweepWorkChain.get_builder_from_protocol(
        TWIN.system, setting="centers", values=["C1", "C2"], code=faulty_code(tmp_path, "full disk")
    )
    builder.reference, builder.max_concurrent = stored(TWIN.system, tolerance=1e-7), orm.Int(1)
    node = run_here(builder, cache=False)
    assert node.exit_status == CODES.ERROR_POINT_LOST.status
    assert "centers = C1" in node.exit_message
    assert node.outputs.settings["centers"] == "C2"
    assert (len(jobs(node, "transform_orbitals")), len(jobs(node, "build_overlaps"))) == (1, 2)
    write_report(node, tmp_path / "study.html")
    assert "The study is not complete" in (tmp_path / "study.html").read_text()


@pytest.mark.system
def test_a_quick_point_that_is_killed_gets_a_second_try_that_can_resume(tmp_path):
    builder = SweepWorkChain.get_builder_from_protocol(
        TWIN.system, protocol="fast", setting="ngl", values=[48], code=faulty_code(tmp_path, None, "kill")
    )
    node = run_here(builder, cache=False)
    assert node.is_finished_ok, node.exit_message
    tries = [(job.is_finished_ok, job.caller.pk == node.pk) for job in jobs(node, "integrate")[1:]]
    assert tries == [(False, True), (True, False)]


@pytest.mark.system
def test_the_pruning_threshold_is_measured_against_exact_integrals():
    builder = SweepWorkChain.get_builder_from_protocol(
        TWIN.system, setting="ri_threshold", values=[1e-5, 1e-1], settings={"tolerance": 1e-5}
    )
    builder.auto_auxiliary, builder.tolerance = orm.Bool(True), orm.Float(5e-3)
    builder.reference = stored(TWIN.system, tolerance=1e-7)
    node = run_here(builder)
    rows, columns = np.tril_indices(TWIN.system.size)
    for point in sweep_of(node)["points"]:
        factor = orm.load_node(point["result"]).get_factor()
        error = np.abs(factor.T @ factor - exact()[rows, columns][:, rows, columns]).max()
        assert point["change"] == pytest.approx(error, abs=2e-7)
    assert [(p["value"], p["meets"]) for p in sweep_of(node)["points"]] == [(1e-1, False), (1e-5, True)]


def test_a_reference_that_is_too_rough_ends_the_sweep_before_any_job():
    builder = SweepWorkChain.get_builder_from_protocol(TWIN.system, setting="ngl")
    builder.reference = stored(TWIN.system, lmax_gl=1)
    node = run_here(builder)
    assert (node.exit_status, node.called) == (CODES.ERROR_REFERENCE_INACCURATE.status, [])


def test_a_code_that_cannot_run_is_a_failed_reference(code):
    wrong = orm.InstalledCode(code.computer, "/bin/false", label="false-for-a-sweep").store()
    node = run_here(SweepWorkChain.get_builder_from_protocol(TWIN.system, setting="ngl", code=wrong))
    assert node.exit_status == CODES.ERROR_REFERENCE_FAILED.status
    assert "ERROR_PROGRAM_DID_NOT_START" in node.exit_message


@pytest.mark.parametrize(
    ("made", "inputs", "message"),
    [
        ({"omega": 0.5}, dict, "another system, basis or omega"),
        ({"blocks": [[1, 1, 1, 1]]}, dict, "say nothing about the others"),
        ({"blocks": [[1, 1, 1, 1]]}, lambda: {"quartets": orm.List([[0, 0, 0, 0]])}, "was not computed"),
        ({}, lambda: {"density": DensityData(DENSITY)}, "must be its J and K"),
        ({"density": DENSITY}, dict, "not those of the input"),
        ({}, lambda: {"reuse": {"other": orm.Dict()}}, "not the `study` output"),
    ],
)
def test_a_reference_or_an_earlier_study_that_does_not_fit_is_refused(made, inputs, message):
    builder = SweepWorkChain.get_builder_from_protocol(TWIN.system, setting="ngl")
    builder.update(reference=stored(TWIN.system, tolerance=1e-3, **made), **inputs())
    with pytest.raises(liberi.InputError, match=message):
        run_here(builder)
