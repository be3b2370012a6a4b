"""The commands that take a finished run. But for the last test, a run of PySCF stands in for a code's files."""

import json
import math
import time
from pathlib import Path

import numpy as np
import pytest
from aiida import orm

import aiida_liberi as liberi
from aiida_liberi.cli.hybrid import hybrid
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.formats.runs import LoadedRun
from tests.gth import gth
from tests.hybrids import EV
from tests.pyscf_runs import OMEGA, crystal, hybrid_of, hydrogen, methyl, molecule


@pytest.fixture(autouse=True)
def runs(request, tmp_path, monkeypatch):
    def shifted():
        run = hydrogen()
        moved = liberi.System(run.system.symbols, run.system.positions * 1.1, run.system.bases)
        return liberi.Run(moved, run.hamiltonian(), run.overlap(), 2, convention="pyscf")

    makers = {
        "h2": hydrogen,
        "crystal": lambda: crystal()[1].with_ingredients(sampling=Sampling.of_mesh((2, 2, 2))),
        "methyl": lambda: methyl()[1],
        "shifted": shifted,
    }

    def load_run(path, _):
        run = makers[Path(path).stem]()
        known = {label: gth(label) for label in run.system.bases}
        valences = {label: own.valence for label, own in known.items()}
        return LoadedRun(run.with_ingredients(pseudopotentials=known, valences=valences), {})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("aiida_liberi.cli.status.QUIET", math.inf)  # however busy the machine is
    if "shared" not in request.fixturenames:
        monkeypatch.setattr("aiida_liberi.stages.hybrid.checking.reading.load_run", load_run)


def answer(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_gap_and_the_energy_are_pyscfs_and_the_result_is_found_again(invoke):
    pbe = molecule(("H", "H"), ((0, 0, 0), (0, 0, 1.4)))[0]
    theirs = hybrid_of(pbe, lambda dm: pbe.get_k(pbe.mol, dm, omega=-OMEGA))
    words = ["hybrid", "h2.scfout", "--workers", 1]
    facts = answer(invoke(*words, "--report", "h2.png", "-o", "h2.txt", "--json"))
    assert facts["gap_before_ev"] == pytest.approx(np.diff(pbe.mo_energy)[0] * EV, abs=1e-5)
    assert facts["gap_ev"] == pytest.approx(np.diff(theirs.mo_energy)[0] * EV, abs=5e-3)
    assert facts["energy_correction_ev"] == pytest.approx((theirs.e_tot - pbe.e_tot) * EV, abs=5e-3)
    assert (facts["converged"], facts["warnings"], facts["files"]) == (True, [], ["h2.png", "h2.txt"])
    assert Path("h2.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(np.loadtxt("h2.txt")[4:6], theirs.mo_energy[:2] * EV, atol=5e-3)

    bands = orm.load_node(facts["workchain"]).outputs.bands
    np.testing.assert_allclose(bands.get_bands()[0, :2], theirs.mo_energy[:2] * EV, atol=5e-3)
    assert answer(invoke("show", facts["workchain"], "--json"))["gap_ev"] == facts["gap_ev"]
    again = invoke(*words)
    assert again.stderr.count("from the cache") == 1
    assert f"{facts['gap_ev']:.3f} ±" in again.stdout
    assert "PySCF" in invoke("list", "--kind", "run", "--formula", "H2").stdout


def test_a_dry_run_prints_its_figures_even_if_they_do_not_fit_and_stores_nothing(invoke, monkeypatch):
    count = orm.QueryBuilder().append(orm.Node).count()
    words = ["hybrid", "crystal.scfout", "--kmesh", 3, 3, 3, "--dry-run", "--profile", "there-is-none"]
    plain = answer(invoke(*words, "--no-symmetry", "--json"))
    # Without symmetry only time reversal is left, which pairs all of the 27 points but Γ.
    assert (plain["operations"], plain["k_points"], plain["symmetry"], plain["fits"]) == (1, 14, False, True)
    assert plain["memory_bytes"] >= max(plain["memory_parts_bytes"].values()) > 0
    assert answer(invoke(*words, "--json"))["operations"] > 1

    monkeypatch.setattr("aiida_liberi.stages.dry_run.hybrid.free_memory", lambda: 1000)
    result = invoke(*words)
    assert (result.exit_code, result.stderr) == (0, "")
    assert "DOES NOT FIT" in result.stdout
    assert [part for part in plain["memory_parts_bytes"] if part not in result.stdout] == []
    assert orm.QueryBuilder().append(orm.Node).count() == count


def test_a_slow_start_is_told_on_the_standard_error_alone(invoke, monkeypatch):
    monkeypatch.setattr("aiida_liberi.cli.status.QUIET", 0)
    result = invoke("hybrid", "h2.scfout", "--dry-run", "--json")
    assert answer(result)["atoms"] == 2
    lines = [line.partition(",")[0] for line in result.stderr.splitlines()]
    checks = ["checking the run's overlap matrix", "checking the run's Hamiltonian"]
    assert lines[:4] == ["reading the run", *checks, "making the plan"]


def test_a_result_without_symmetry_says_so_and_its_log_has_each_step_with_the_gap_so_far(invoke):
    facts = answer(invoke("hybrid", "h2.scfout", "--workers", 1, "--no-symmetry", "--json"))
    assert facts["symmetry"] is False
    assert "no symmetry" in invoke("show", facts["node"]).stdout
    assert "no-symmetry" in invoke("list", "--kind", "hybrid", "--setting", "symmetry=false").stdout
    job = orm.load_node(facts["node"]).creator
    log = job.outputs.retrieved.base.repository.get_object_content("liberi.log")
    for number, last in enumerate(facts["steps"][:-1], 2):
        assert f"step {number}, gap {last['gap_ev']:.3f} eV so far" in log
    assert "tasks" not in log


@pytest.mark.system
def test_a_submitted_calculation_is_finished_by_the_daemon(invoke, daemon):
    submitted = answer(invoke("hybrid", "h2.scfout", "--one-shot", "--workers", 1, "--submit", "--json"))
    node, deadline = orm.load_node(submitted["workchain"]), time.monotonic() + 300
    while not node.is_terminated and time.monotonic() < deadline:
        time.sleep(0.5)
    expected = liberi.hybrid(hydrogen(), self_consistent=False, workers=1).gap * EV
    assert answer(invoke("show", node.pk, "--json"))["gap_ev"] == pytest.approx(expected, abs=1e-4)


def test_a_loop_that_does_not_converge_keeps_its_last_step_and_says_so(invoke):
    result = invoke("hybrid", "h2.scfout", "--workers", 1, "--max-steps", 1, "--json")
    facts = answer(result)
    assert (facts["converged"], len(facts["steps"])) == (False, 1)
    assert facts["gap_ev"] > facts["gap_before_ev"]
    assert "did not converge" in result.stderr
    assert "did not converge" in invoke("show", facts["node"]).stderr


def test_run_gives_j_and_k_of_both_spins_of_a_run_in_its_own_order(invoke):
    pbe, _ = methyl()
    words = ["--density", "methyl.scfout", "--tolerance", 1e-4, "--workers", 1, "-o", "jk.npy", "--json"]
    answer(invoke("run", "methyl.scfout", *words))
    np.testing.assert_allclose(np.load("jk.npy"), pbe.get_jk(), atol=5e-4, rtol=0)


BAD = {
    "hybrid h2.scfout --functional b3lyp": "functional must be one of hse06",
    "hybrid h2.scfout --fraction 1.5": "fraction must be a number from 0 to 1",
    "hybrid h2.scfout --kmesh 2 2 2": "a k mesh needs a crystal",
    "hybrid h2.scfout --kpoints k.txt": "k points need a crystal",
    "hybrid h2.scfout --report out.doc": "is written as .html",
    "hybrid h2.scfout --output nowhere/bands.txt": "there is no directory",
    "hybrid h2.scfout --output PySCF.TSHS": "may be the run's own",
    "hybrid h2.scfout --report out.html --submit": "does not wait",
    "hybrid shifted.scfout": "its overlap matrix differs",
    "run shifted.scfout": "its overlap matrix differs",
    "run h2.scfout --basis cc-pvdz": "has its own orbitals",
    "run h2.scfout --density methyl.scfout": "other atoms, positions or orbitals",
    "converge h2.scfout --over kmesh": "a molecule has no k mesh",
    "converge h2.scfout --gap --over ngl": "cannot study the gap over 'ngl'",
    "converge h2.scfout --one-shot --lmax 4": "--lmax is for a study of integrals",
    "converge h2.scfout --gap-tolerance nan": "positive number of eV",
    "converge h2.scfout --values grid_step=0.2,x": "grid_step must be a number",
}


@pytest.mark.parametrize(("words", "cause"), BAD.items())
def test_bad_input_is_refused_in_one_line_before_any_job(invoke, words, cause):
    Path("k.txt").write_text("0 0 0\n")
    Path("PySCF.TSHS").write_text("the run's")
    count = orm.QueryBuilder().append(orm.ProcessNode).count()
    result = invoke(*words.split())
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1), result.output
    assert cause in result.stderr
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == count


def test_every_option_is_described():
    text = (Path(__file__).parents[2] / "docs/reference/command.md").read_text()
    flags = [flag for option in hybrid.params[1:] for flag in (*option.opts, *option.secondary_opts)]
    assert [flag for flag in flags if f"`{flag}" not in text] == []


@pytest.mark.system
def test_the_water_of_openmx_has_its_reference_gaps(shared, profile, shell):
    folder = shared / "runs" / "openmx"
    words = ["hybrid", folder / "water", "--basis-dir", folder / "DFT_DATA19", "--one-shot", "--workers", 1]
    facts = json.loads(shell("aiida-liberi", *words, "--json").stdout)
    assert (facts["gap_before_ev"], facts["gap_ev"]) == pytest.approx((8.245, 10.526), abs=5e-3)
    assert facts["exact_exchange"] == pytest.approx(-3.4457, abs=2e-4)
