"""The kernels through the command and AiiDA: each is computed, stored and found as itself."""

import json

import numpy as np
import pytest
from aiida import orm

import aiida_liberi as liberi
from aiida_liberi.data import Query, find_integrals
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.runs import LoadedRun
from aiida_liberi.workflows import SweepWorkChain, find_or_compute, run_here
from aiida_liberi.workflows.criteria import reference_stages
from tests.jobs import TWIN, write_water
from tests.pyscf_runs import EV, crystal
from tests.studies import stored


def answer(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.system
def test_the_command_computes_with_the_kernel_and_its_files_name_it(invoke, tmp_path):
    words = ["run", *write_water(tmp_path), "--kernel", "erf"]
    summary = answer(invoke(*words, "--omega", 0.45, "--derivatives-output", tmp_path / "d.npy", "--json"))
    exact = -TWIN.integrals("int2e_ip1", 0.45, "erf")
    assert np.abs(np.load(tmp_path / "d.npy") - exact).max() < 1e-6
    assert invoke("export", summary["node"], "--output", tmp_path / "eri.txt").exit_code == 0
    assert "# kernel = erf\n" in (tmp_path / "eri.txt").read_text()
    assert "kernel=erf" in invoke("list", "--omega", 0.45, "--setting", "kernel=erf").stdout
    assert "cannot be screened" in invoke(*words, "--omega", 0.45, "-o", tmp_path / "FCIDUMP").stderr
    assert "needs an omega" in invoke(*words).stderr


def test_one_kernel_is_never_found_for_another_and_a_node_that_names_none_is_erfc(profile):
    system = liberi.System(["Ne"], [[0, 0, 0]], {"Ne": liberi.Basis([liberi.Shell.gaussian(0, 0.77)])})
    yukawa = stored(system, omega=0.3, kernel="yukawa")
    assert find_integrals(system, omega=0.3) is None
    old = yukawa.clone()
    old.base.attributes.set("settings", {"tolerance": 1e-6, "omega": 0.3})
    old.store()
    assert find_integrals(system, omega=0.3).pk == old.pk
    assert find_integrals(system, omega=0.3, kernel="yukawa").pk == yukawa.pk
    assert [row["pk"] for row in Query(system=system, omega=0.3).rows(repeats=True)] == [old.pk]
    assert find_integrals(system, omega=0.3, kernel="erf") is None
    value = find_or_compute(system, omega=0.3, kernel="erf").get_value(0, 0, 0, 0)
    assert value == pytest.approx(2 / np.sqrt(np.pi * (1 / 0.77 + 1 / 0.3**2)), abs=1e-6)


def test_the_reference_of_a_study_keeps_its_kernel(profile):
    stages = reference_stages(Settings(omega=0.3, kernel="yukawa"), 1e-6, False, "ngl")
    assert (stages["integrate"]["kernel"], stages["integrate"]["omega"]) == ("yukawa", 0.3)
    builder = SweepWorkChain.get_builder_from_protocol(TWIN.system, setting="ngl", settings={"omega": 0.3})
    builder.reference = stored(TWIN.system, omega=0.3, kernel="erf", tolerance=1e-3)
    with pytest.raises(liberi.InputError, match="another kernel"):
        run_here(builder)


@pytest.mark.system
def test_pbe0_of_a_crystal_is_stored_under_its_name(invoke, monkeypatch):
    run = crystal()[1]
    monkeypatch.setattr("aiida_liberi.stages.hybrid.checking.reading.load_run", lambda *_: LoadedRun(run, {}))
    words = ["hybrid", "h2.scfout", "--functional", "pbe0", "--one-shot", "--workers", 1]
    facts = answer(invoke(*words, "--json"))
    expected = liberi.hybrid(run, "pbe0", self_consistent=False, workers=1).gap * EV
    assert facts["gap_ev"] == pytest.approx(expected, abs=1e-4)
    assert facts["node"] in [row["pk"] for row in Query(functional="pbe0").rows()]
    assert "PBE0" in invoke("show", facts["node"]).stdout
    jobs = orm.QueryBuilder().append(orm.CalcJobNode).count()
    assert "k mesh [900, 900, 900]" in invoke(*words, "--kmesh", 900, 900, 900).stderr
    assert orm.QueryBuilder().append(orm.CalcJobNode).count() == jobs
