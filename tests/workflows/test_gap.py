from unittest import mock

import pytest
from aiida import orm

import aiida_liberi as liberi
from aiida_liberi.report.study import write_report
from aiida_liberi.workflows import GapConvergenceWorkChain, gap_criteria, run_here
from aiida_liberi.workflows.gap import compare_gaps
from aiida_liberi.workflows.verdicts import judge_gap
from tests.hybrids import EV, model, stored_model
from tests.pyscf_runs import hydrogen
from tests.studies import jobs

START = {"kmesh": [8, 4, 1], "grid_step": 0.3, "tolerance": 1e-4}


def test_a_mesh_keeps_its_proportions_and_one_point_across_a_sheet():
    meshes = [gap_criteria.options_at(START, {"kmesh": n}, [True, True, False])["kmesh"] for n in (3, 8, 17)]
    assert meshes == [[3, 2, 1], [8, 4, 1], [17, 9, 1]]


def test_the_usual_values_hold_the_starting_one_and_the_reference_lies_beyond_them():
    assert gap_criteria.usual_values("kmesh", START) == [4, 6, 8, 10]
    assert gap_criteria.usual_values("grid_step", START) == [0.48, 0.38, 0.3, 0.24]
    assert gap_criteria.reference_value("kmesh", [2, 3]) == 5
    assert gap_criteria.reference_value("tolerance", [1e-3, 1e-4]) == 2e-5


@pytest.mark.parametrize(
    ("atoms", "given", "finest", "caveat"),
    [
        (2, None, 6e-6, None),
        (64, None, 1e-5, "the same fit"),
        (64, [1e-4, 5e-6], 1e-6, "takes exact integrals"),
    ],
)
def test_the_reference_of_a_large_cell_takes_exact_integrals_only_if_asked(atoms, given, finest, caveat):
    values, reference = gap_criteria.values_to_try({"tolerance": given}, START, atoms)
    assert (values["tolerance"], reference["tolerance"]) == (given or [1e-3, 3e-4, 1e-4, 3e-5], finest)
    told = gap_criteria.caveat(reference, atoms)
    assert told is None if caveat is None else caveat in told


def test_a_reference_that_does_not_fit_is_refused_before_any_job(profile):
    builder = GapConvergenceWorkChain.get_builder_from_protocol(hydrogen(), over={"grid_step": [0.3]})
    with mock.patch("aiida_liberi.machine.capacity.free_memory", return_value=1000):
        node = run_here(builder)
    assert (node.exit_status, node.called) == (413, [])
    assert "the reference has grid_step = 0.24" in node.exit_message


@pytest.mark.parametrize(
    ("over", "values", "message"),
    [
        (["ngl"], {}, "cannot study the gap over 'ngl'"),
        (["kmesh"], {}, "a molecule has no k mesh"),
        (["tolerance"] * 2, {}, "each once"),
        (["tolerance"], {"grid_step": [0.2]}, "the study is over tolerance"),
        (None, {"grid_step": [5]}, "grid_step must be a number from"),
    ],
)
def test_a_bad_plan_is_refused(over, values, message):
    with pytest.raises(liberi.InputError, match=message):
        gap_criteria.checked_plan(over, values, periodic=False)


def test_the_cheapest_mesh_within_the_tolerance_is_recommended(profile):
    """The reference's own error, 1e-4 hartree, is 2.7 of the 5 meV."""
    reference, after = stored_model(), model().findings.after

    def point(n, off_by_ev):
        edges = type(after)(**vars(after) | {"gap": after.gap + off_by_ev / EV})
        result = stored_model(after=edges, options={"kmesh": [n, 1, 1]})
        return compare_gaps(result, reference, orm.Dict({"cpu_seconds": n}), orm.List(["kmesh"]))

    points = {"kmesh_0": point(2, 0.001), "kmesh_1": point(4, -0.003), "kmesh_2": point(6, 0.002)}
    request = orm.Dict({"tolerance": 0.005, "over": ["kmesh"], "lost": []})
    verdict = judge_gap(request, reference, **points, joint_0=points["kmesh_2"])
    (sweep,) = verdict["study"]["sweeps"]
    assert [(p["value"], p["meets"]) for p in sweep["points"]] == [(2, True), (4, False), (6, True)]
    assert (sweep["best"], verdict["settings"]["kmesh"]) == (2, [6, 1, 1])


@pytest.mark.system
def test_a_study_of_the_grid_shares_the_overlaps_and_its_choice_gives_the_gap(profile, tmp_path):
    builder = GapConvergenceWorkChain.get_builder_from_protocol(
        hydrogen(),
        over={"grid_step": [0.3, 1.0]},
        parameters={"self_consistent": False, "tolerance": 5e-6},
        options={"workers": 1},
    )
    builder.max_concurrent = orm.Int(1)
    node = run_here(builder, cache=False)
    assert node.is_finished_ok, node.exit_message
    assert (len(jobs(node, "build_overlaps")), node.outputs.settings["grid_step"]) == (1, 0.3)
    fine = liberi.hybrid(hydrogen(), self_consistent=False, grid_step=0.12, workers=1)
    assert node.outputs.result.base.attributes.get("gap_ev") == pytest.approx(fine.gap * EV, abs=0.005)
    write_report(node, tmp_path / "study.html")
    assert "--grid-step 0.3" in (tmp_path / "study.html").read_text()


@pytest.mark.system
def test_only_the_points_that_take_exact_integrals_build_overlaps(profile):
    builder = GapConvergenceWorkChain.get_builder_from_protocol(
        hydrogen(),
        over={"tolerance": [2e-5]},
        parameters={"self_consistent": False, "tolerance": 2e-5},
        options={"workers": 1},
    )
    node = run_here(builder, cache=False)
    assert node.is_finished_ok, node.exit_message
    linked = {job.inputs.parameters["tolerance"]: "overlaps" in job.inputs for job in jobs(node, "hybrid")}
    assert (linked, len(jobs(node, "build_overlaps"))) == ({4e-6: True, 2e-5: False}, 1)
