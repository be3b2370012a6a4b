"""Whole studies of real orbitals, the daemon, and the scripts. They take minutes."""

import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from aiida import engine, orm

import aiida_liberi as liberi
from aiida_liberi.workflows import ConvergenceWorkChain, run_here
from aiida_liberi.workflows.jobs import jobs_of
from tests.jobs import TWIN, exact

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("profile")]

SCRIPTS = Path(__file__).parents[2] / "workflows"


def wait_for(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.mark.parametrize(
    ("name", "over"),
    [
        ("water_openmx", {"lmax_gl": [10, 12, 14], "ngl": [32, 40, 48]}),
        ("ga2as2_openmx", {"lmax_gl": [24, 28, 32], "ngl": [48, 64, 80]}),
    ],
)
def test_the_recommendation_meets_the_tolerance_against_the_reference_values(shared, name, over):
    case = json.loads((shared / "reference" / f"{name}.json").read_text())
    bases = {key: liberi.load_basis(shared / b["file"], b["select"]) for key, b in case["basis"].items()}
    system = liberi.System(case["symbols"], case["positions"], bases)
    node = run_here(ConvergenceWorkChain.get_builder_from_protocol(system, over=over))
    assert node.is_finished_ok, node.exit_message
    values = liberi.eri(system, settings=node.outputs.settings)[tuple(np.transpose(case["indices"]))]
    assert np.abs(values - case["values"]).max() < 1e-6
    assert all(not sweep["points"][0]["meets"] for sweep in node.outputs.study["sweeps"])


def test_a_study_outlives_a_restart_of_the_daemon(daemon):
    builder = ConvergenceWorkChain.get_builder_from_protocol(
        TWIN.system, over={"lmax_gl": [2, 4, 12], "ngl": [48]}, settings={"tolerance": 2e-5}
    )
    builder.max_concurrent = orm.Int(2)
    node = engine.submit(builder)

    def first_points_are_running():
        """Not while they are being submitted: AiiDA's broker stops first, and would lose them."""
        points = jobs_of(node)[5:7]
        return node.is_terminated or (len(points) == 2 and all(job.get_job_id() for job in points))

    wait_for(first_points_are_running)
    daemon.stop_daemon(wait=True, timeout=60)
    assert not node.is_terminated
    daemon.start_daemon(timeout=60)
    wait_for(lambda: node.is_terminated)
    assert node.is_finished_ok, node.exit_message
    assert [len(sweep["points"]) for sweep in node.outputs.study["sweeps"]] == [3, 1]
    assert np.abs(node.outputs.result.get_array() - exact()).max() < 2e-5


def test_the_script_of_the_2010_tables_shows_that_the_midpoint_is_the_worst_centre(shared, shell):
    files = [shared / "basis" / "openmx" / name for name in ("H5.0.pao", "Na9.0.pao")]
    words = ["--distances", 5, "--highest", 2, "--tolerance", 1e-4]
    output = shell("verdi", "run", SCRIPTS / "centers_table.py", "--", *files, *words).stdout
    c1, c2, c3 = map(float, re.search(r"^5 +3 +(\S+) +(\S+) +(\S+)$", output, re.MULTILINE).groups())
    hydrogen = liberi.Orbital(liberi.load_basis(files[0], "s1").shells[0], 0, (0, 0, 5))
    sodium = liberi.Orbital(liberi.load_basis(files[1], "d1").shells[0], 0, (0, 0, 0))
    limit = liberi.integral(hydrogen, sodium, hydrogen, sodium, harmonics="real").value.real
    assert abs(c1 - limit) > 5 * max(abs(c2 - limit), abs(c3 - limit))
    assert re.search(r"^5 +>3 ", output, re.MULTILINE)


def test_the_scripts_of_a_study_and_of_queries(shell, tmp_path):
    integrals = liberi.eri(liberi.read_system(SCRIPTS / "water.xyz", "gpaw:dzp"))
    output = shell("verdi", "run", SCRIPTS / "convergence.py", cwd=tmp_path).stdout
    assert "Recommended: {" in output
    assert "Recommended settings" in (tmp_path / "study.html").read_text()
    output = shell("verdi", "run", SCRIPTS / "queries.py", cwd=tmp_path).stdout
    largest = float(re.findall(r"\) = (\S+)$", output, re.MULTILINE)[0])
    assert largest == pytest.approx(integrals.max(), abs=2e-5)
