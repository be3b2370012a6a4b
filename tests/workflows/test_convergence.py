"""`liberi.convergence`, its report and its commands. They share one study, so they share this file."""

import base64
import csv
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.plugins import WorkflowFactory

import aiida_liberi as liberi
from aiida_liberi.data import BasisData
from aiida_liberi.workflows import ConvergenceWorkChain, run_here
from aiida_liberi.workflows.jobs import jobs_of
from tests.jobs import DENSITY, TWIN, exact, write_water
from tests.studies import HOSTILE, jobs, water_study

pytestmark = pytest.mark.usefixtures("profile")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def all_points(node):
    study = node.outputs.study.get_dict()
    return [*(point for sweep in study["sweeps"] for point in sweep["points"]), *study["joint"]]


@pytest.mark.system
def test_the_recommendation_meets_the_tolerance_against_libcint():
    settings = water_study().outputs.settings
    assert (settings["lmax_gl"], settings["ngl"], settings["tolerance"]) == (10, 48, 1e-5)
    assert np.abs(liberi.eri(TWIN.system, settings=settings) - exact()).max() < 1e-5
    assert WorkflowFactory("liberi.convergence") is ConvergenceWorkChain


def test_every_points_change_is_its_true_error_and_its_bound_holds():
    points = all_points(water_study())
    assert [point["meets"] for point in points] == [False, True] * 3 + [True]
    for point in points:
        error = np.abs(orm.load_node(point["result"]).get_array() - exact())
        assert point["change"] == pytest.approx(error.max(), abs=3e-7)
        assert error[tuple(point["worst"])] == pytest.approx(error.max(), abs=6e-7)
        assert error.max() <= point["error"]


def test_the_automatic_cut_offs_are_measured_too_and_the_verdict_says_which_wins(invoke):
    automatic = water_study().outputs.study["automatic"]
    assert not {"lmax_gl", "ngl"} & set(automatic["settings"])
    error = np.abs(orm.load_node(automatic["result"]).get_array() - exact()).max()
    assert automatic["change"] == pytest.approx(error, abs=3e-7)
    text = invoke("show", water_study().pk).stdout
    assert re.search(r"^automatic +auto auto auto .* meets$", text, re.MULTILINE)
    assert re.search("The recommendation wins|The automatic cut-offs do as well", text)
    assert "split_cores" not in text


def test_stages_are_shared_with_caching_off():
    node = water_study()
    counts = [len(jobs(node, stage)) for stage in ("transform_orbitals", "build_overlaps", "integrate")]
    assert counts == [1 + 1, 1 + 3, 1 + 8]  # the reference, and the points with the automatic one
    assert not any(job.base.caching.is_created_from_cache for job in jobs_of(node))
    assert all(job.outputs.remote_folder.is_cleaned for job in jobs_of(node))


def test_points_run_side_by_side_up_to_the_stated_number():
    spans = [(job.ctime, job.outputs.report.ctime) for job in jobs_of(water_study())]
    assert max(sum(start <= moment < end for start, end in spans) for moment, _ in spans) == 2


def test_the_recommendation_traces_back_to_the_bases_through_calculations_alone():
    node = water_study()
    seen, rest = {}, [node.outputs.settings]
    while rest:
        links = rest.pop().base.links.get_incoming(link_type=(LinkType.CREATE, LinkType.INPUT_CALC))
        new = {other.uuid: other for other in links.all_nodes() if other.uuid not in seen}
        seen |= new
        rest += new.values()
    assert {uuid for uuid in seen if isinstance(seen[uuid], BasisData)} == {
        basis.uuid for basis in node.inputs.bases.values()
    }
    assert {job.uuid for job in jobs_of(node)} | {p["comparison"] for p in all_points(node)} <= set(seen)


def test_an_extended_study_computes_only_its_new_point_and_keeps_all_if_it_does_not_converge():
    builder = water_study().get_builder_restart()
    builder.over, builder.candidates = orm.List(["ngl"]), orm.Dict({"ngl": [8, 10]})
    builder.reuse = {"first": water_study().outputs.study}
    node = run_here(builder, cache=False)
    assert [job.inputs.settings["ngl"] for job in jobs_of(node)] == [10]
    assert node.exit_status == ConvergenceWorkChain.exit_codes.ERROR_NOT_CONVERGED.status
    assert re.search(r"ngl = 10 the error is .*: try further values", node.exit_message)
    assert [point["value"] for point in all_points(node)] == [8, 10]
    assert "settings" not in node.outputs


def test_the_page_is_whole_offline_and_its_names_stay_text(invoke, tmp_path):
    node = water_study()
    assert invoke("export", node.pk, "--output", tmp_path / "study.html").exit_code == 0
    page = Page((tmp_path / "study.html").read_text())
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert page.text.count(HOSTILE) == 6  # the title twice, and each basis twice
    images = [attributes["src"].partition(",") for tag, attributes in page.tags if tag == "img"]
    assert [head for head, _, _ in images] == ["data:image/svg+xml;base64"] * 2
    for _, _, content in images:
        assert not [
            part for part in ElementTree.fromstring(base64.b64decode(content)).iter() if "script" in part.tag
        ]
    assert page.text.index("Recommended settings") < page.text.index("Error against")
    assert all(uuid in page.text for uuid in (node.uuid, *(point["result"] for point in all_points(node))))


def test_the_csv_holds_the_points_and_no_formula(invoke, tmp_path):
    invoke("export", water_study().pk, "--output", tmp_path / "study.csv")
    with open(tmp_path / "study.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    points = [*all_points(water_study()), water_study().outputs.study["automatic"]]
    assert [float(row["error"]) for row in rows] == [point["error"] for point in points]
    assert rows[0]["study"] == f"'{HOSTILE}"
    assert not any(cell.startswith("=") for row in rows for cell in row.values())


def test_names_do_not_reach_the_job_scripts():
    for job in jobs_of(water_study()):
        assert "hacked" not in job.base.repository.get_object_content("_aiidasubmit.sh")


def test_show_prints_the_table_and_reads_from_the_recommended_run(invoke):
    pk = water_study().pk
    assert re.search(r"^ngl +48 .* cheapest$", invoke("show", pk).stdout, re.MULTILINE)
    (row,) = json.loads(invoke("show", pk, "--integral", 0, 0, 0, 0, "--json").stdout)
    assert row["value"] == pytest.approx(exact()[0, 0, 0, 0], abs=1e-5)


@pytest.mark.system
def test_converge_measures_the_exchange_energy_and_run_takes_its_settings(invoke, tmp_path):
    np.save(tmp_path / "density.npy", DENSITY)
    words = [*write_water(tmp_path), "--density", tmp_path / "density.npy", "--json"]
    own = ["--values", "tolerance=1e-5", "--values", "lmax_gl=2,12", "--report", tmp_path / "study.png"]
    result = invoke("converge", *words, *own, "--tolerance", 1e-4)
    study = json.loads(result.stdout)
    assert (result.exit_code, study["measure"], study["warnings"]) == (0, "energy", [])
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")
    ran = json.loads(invoke("run", *words, "--settings", study["workchain"]).stdout)
    assert ran["cached"]
    assert (ran["settings"]["tolerance"], ran["settings"]["lmax_gl"]) == (1e-5, 12)
    expected = np.einsum("ijkl,jk,li", exact(), DENSITY, DENSITY) / 2
    assert ran["exchange_energy"] == pytest.approx(expected, abs=1e-4)
    first = study["sweeps"][1]["points"][0]
    assert first["change"] == pytest.approx(abs(first["values"][0] - expected), abs=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--over", "omega"], "cannot sweep 'omega'"),
        (["--over", "ngl,ngl"], "each once"),
        (["--over", "ri_threshold"], "automatic auxiliary basis"),
        (["--over", "ngl", "--values", "lmax=4"], "values for lmax, but the study is over ngl"),
        (["--values", "ngl=4,x"], "ngl must be a whole number"),
        (["--values", "ngl"], "as in lmax_gl=4,8,12"),
        (["--values", "centers=C4"], "one of C1, C2, C3"),
        (["--quartet", "0,0,0"], "not four function indices"),
        (["--quartet", "0,0,0,O1:4f"], "there is no function 'O1:4f'"),
        (["--quartet", "0,0,0,0", "--sample"], "one measure"),
        (["--report", "study.doc"], "a study is written as .html"),
        (["--report", "nowhere/study.html"], "there is no directory"),
        (["--report", "study.html", "--submit"], "does not wait"),
        (["--extend", "999999999"], "there is no node"),
    ],
)
def test_converge_refuses_bad_input_before_any_job(invoke, tmp_path, words, message):
    before = orm.QueryBuilder().append(orm.ProcessNode).count()
    result = invoke("converge", *write_water(tmp_path), *words)
    assert result.exit_code == 1
    assert message in result.stderr
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == before
