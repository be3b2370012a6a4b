import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from aiida import orm
from pyscf import df, scf
from pyscf.tools import fcidump

import aiida_liberi as liberi
from aiida_liberi.formats.systems.loading import read_system
from tests.faulty_program import AFTER
from tests.jobs import DENSITY, TWIN, exact, faulty_code, write_water

CHAIN = '2\nLattice="2.6 0 0 0 20 0 0 0 20" pbc="T F F"\nH 0 0 0\nH 0.8 0.1 0\n'


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    return write_water(tmp_path_factory.mktemp("orbitals é"))


@pytest.fixture
def run(invoke, tmp_path, monkeypatch):
    """Run the command in an empty directory, and give its JSON."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        result = invoke("run", *words, "--json")
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    return call


def test_integrals_and_derivatives_come_in_the_convention_that_is_asked_for(run, water):
    summary = run(
        *water, "--convention", "pyscf", "--packed", "-o", "eri.npy", "--derivatives-output", "d.npy"
    )
    np.testing.assert_allclose(np.load("eri.npy"), TWIN.mol.intor("int2e", aosym="s8"), atol=1e-6, rtol=0)
    np.testing.assert_allclose(np.load("d.npy"), -TWIN.mol.intor("int2e_ip1"), atol=1e-6, rtol=0)
    assert (summary["functions"], summary["integrals"]) == (18, 171 * 172 // 2)
    assert orm.load_node(summary["node"]).get_gradient_block(0, 1, 2, 2).shape == (4, 3, 10, 4, 4, 4)


def test_a_submitted_run_is_finished_by_the_daemon_and_exported_later(run, invoke, water, daemon):
    node, deadline = (
        orm.load_node(run(*water, "--omega", "0.7", "--submit")["workchain"]),
        time.monotonic() + 300,
    )
    while not node.is_terminated and time.monotonic() < deadline:
        time.sleep(0.2)
    assert invoke("export", node.pk, "--output", "eri.npy").exit_code == 0
    np.testing.assert_allclose(np.load("eri.npy"), exact(0.7), atol=1e-6, rtol=0)


def test_pyscf_gets_its_own_energy_from_the_fcidump(run, water):
    run(*water, "--output", "FCIDUMP")
    field = fcidump.to_scf("FCIDUMP")
    field.verbose, reference = 0, scf.RHF(TWIN.mol).run(verbose=0)
    values, vectors = np.linalg.eigh(reference.get_ovlp())
    root = vectors * np.sqrt(values) @ vectors.T
    density = (root @ reference.make_rdm1() @ root)[np.ix_(TWIN.order, TWIN.order)]
    assert field.energy_tot(density) == pytest.approx(reference.e_tot, abs=1e-4)


def test_a_frozen_orbital_leaves_the_fcidump_and_its_energy_stays(run, water):
    reference = scf.RHF(TWIN.mol).run(verbose=0)
    np.save("mo.npy", reference.mo_coeff)
    run(*water, "--output", "FCIDUMP", "--convention", "pyscf", "--orbitals", "mo.npy", "--frozen", 1)
    field = fcidump.to_scf("FCIDUMP")
    field.verbose = 0
    assert (field.mol.nao, field.mol.nelectron) == (17, 8)
    assert field.energy_tot(np.diag(reference.mo_occ[1:])) == pytest.approx(reference.e_tot, abs=1e-4)


def test_a_density_in_another_convention_gives_j_k_and_forces(run, water):
    np.save("dm.npy", DENSITY)
    summary = run(*water, "--density", "dm.npy", "--forces", "--convention", "pyscf", "--output", "jk.npz")
    result, (coulomb, exchange) = np.load("jk.npz"), scf.hf.get_jk(TWIN.mol, DENSITY)
    np.testing.assert_allclose([result["J"], result["K"]], [coulomb, exchange], atol=1e-5, rtol=0)
    gradients = TWIN.gradients(DENSITY[np.ix_(TWIN.order, TWIN.order)])
    np.testing.assert_allclose([result["dJ"], result["dK"]], gradients, atol=1e-5, rtol=0)
    assert summary["exchange_energy"] == pytest.approx(np.vdot(DENSITY, exchange) / 2, abs=1e-5)


def test_a_named_auxiliary_set_gives_pyscfs_factor(run, water):
    summary = run(*water, "--auxiliary", "def2-universal-jkfit", "--convention", "pyscf", "--output", "B.npy")
    ours, theirs = np.load("B.npy"), df.incore.cholesky_eri(TWIN.mol, auxbasis="def2-universal-jkfit")
    np.testing.assert_allclose(ours.T @ ours, theirs.T @ theirs, atol=1e-7, rtol=0)
    assert sorted(orm.load_node(summary["node"]).creator.inputs.auxiliary) == ["H", "O"]


def test_an_automatic_auxiliary_basis_is_stored_with_its_j_and_k(run, water):
    np.savetxt("dm.txt", DENSITY)
    summary = run(*water, "--auxiliary", "auto", "--density", "dm.txt", "--output", "jk.npy")
    expected = [np.einsum("ijkl,lk", exact(), DENSITY), np.einsum("ijkl,jk", exact(), DENSITY)]
    assert np.abs(np.load("jk.npy") - expected).max() < min(30 * summary["ri_error"], 1e-2)
    bases = orm.load_node(summary["workchain"]).outputs.auxiliary
    sizes = {label: node.get_basis().size for label, node in bases.items()}
    assert sizes["O"] + 2 * sizes["H"] == summary["auxiliary_functions"]


def test_a_crystal_gives_j_and_k_on_a_mesh_with_the_same_numbers_as_plain_python(run, water):
    Path("chain.xyz").write_text(CHAIN)
    chain, basis = read_system("chain.xyz", water[4], periodic=True), water[3:]
    density = np.array([DENSITY[:8, :8], DENSITY[8:16, 8:16]])
    np.save("dm.npy", density)
    words = ["chain.xyz", *basis, "--periodic", "--omega", 0.5, "--density", "dm.npy", "--kmesh", 2, 1, 1]
    plan, summary = run(*words, "--dry-run"), run(*words, "--output", "jk.npy")
    expected = liberi.jk(chain, density, omega=0.5, kmesh=(2, 1, 1))
    np.testing.assert_allclose(np.load("jk.npy"), expected, atol=1e-10, rtol=0)
    assert plan["blocks"] == pytest.approx(summary["blocks"], rel=0.5)


def test_settings_come_from_a_node_and_a_missed_tolerance_is_told(invoke, water):
    node = orm.Dict({"tolerance": 1e-6, "lmax_gl": 1}).store()
    result = invoke("run", *water, "--settings", node.pk, "--json")
    summary = json.loads(result.stdout)
    assert orm.load_node(summary["workchain"]).inputs.settings.pk == node.pk
    assert summary["error_estimate"] > 1e-6
    assert "raise lmax_gl = 1" in summary["warnings"][0]
    assert f"Warning: {summary['warnings'][0]}" in result.stderr


BAD = {
    "--basis O=missing.pao --basis H=gpaw:dzp": "missing.pao",
    "--basis O=gpaw:dzp": "no basis for H",
    "--basis gpaw:dzp:s2p2g1": "g",
    "WATER --omega -0.1": "omega must be",
    "WATER --tolerance nan": "tolerance must be",
    'WATER --settings {"ngll":3}': "did you mean 'ngl'",
    "WATER --settings 987654": "no node 987654",
    "WATER --density nan.npy": "NaN",
    "WATER --density small.npy": "small.npy",
    "WATER --density dm.npy --kmesh 2 2 2": "needs a crystal",
    "WATER --density dm.npy --forces --output old.npy": "use .npz",
    "WATER --density complex.npy --forces": "Hermitian",
    "WATER --forces": "forces need a density",
    "WATER --auxiliary O=def2-universal-jkfit": "no basis for H",
    "WATER --auxiliary auto --derivatives": "neither derivatives nor forces",
    "WATER --output nowhere/eri.npy": "no directory",
    "WATER --output eri.xlsx": "suffix",
    "WATER --output eri.txt --packed": "packed",
    "WATER --output old.npy --electrons 8": "--electrons is for",
    "WATER --output old.npy --derivatives-output old.npy": "both",
    "WATER --output FCIDUMP --omega 0.1": "screened",
    "--basis gpaw:dzp --output FCIDUMP": "pseudo-orbitals",
    "WATER --convention castep": "convention must be",
    "WATER --workers 0": "workers must be",
    "WATER --cluster pbs": "cluster must be",
    "WATER --code nothing@nowhere": "names no single code",
    "WATER --profile nobody": "no profile 'nobody'",
    'WATER --job-options {"queue":"a"}': "did you mean 'queue_name'",
    "WATER --submit": "daemon is not running",
}


@pytest.mark.parametrize(("words", "cause"), BAD.items())
def test_bad_input_is_refused_in_one_line_before_any_job(invoke, water, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    for name, values in {"nan": DENSITY * np.nan, "small": np.eye(2), "dm": DENSITY, "old": [1]}.items():
        np.save(name, values)
    np.save("complex", DENSITY * 1j)
    before, count = sorted(tmp_path.iterdir()), orm.QueryBuilder().append(orm.ProcessNode).count()
    result = invoke(
        "run", water[0], *water[1:] * words.startswith("WATER"), *words.removeprefix("WATER").split()
    )
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1), result.output
    assert cause in result.stderr
    assert (sorted(tmp_path.iterdir()), np.load("old.npy").tolist()) == (before, [1])
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == count


def test_a_result_that_cannot_fit_is_refused(invoke, water, tmp_path, monkeypatch):
    (tmp_path / "big.xyz").write_text("3000\n\n" + "".join(f"O {2 * n} 0 0\n" for n in range(3000)))
    result = invoke("run", tmp_path / "big.xyz", *water[1:3], "--output", tmp_path / "eri.npy")
    assert (result.exit_code, "of disk" in result.stderr) == (1, True)
    monkeypatch.setattr("shutil.disk_usage", lambda _: psutil.disk_usage("/")._replace(free=100_000))
    result = invoke("run", *water)
    assert (result.exit_code, "100 kB is free" in result.stderr) == (1, True)


@pytest.mark.system
def test_ctrl_c_ends_the_job_and_the_same_command_goes_on_from_there(run, water, tmp_path):
    words = [*water, "--code", faulty_code(tmp_path, "hang").pk, "--workers", 1, "--output", "eri.npy"]
    Path("eri.npy").write_text("the last result")
    command = [sys.executable, "-m", "aiida_liberi.cli", "run", *map(str, words)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        marker, deadline = tmp_path / "hanging.pid", time.monotonic() + 300
        while not (marker.exists() and marker.read_text()) and process.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.1)
        job = psutil.Process(int(marker.read_text()))
        os.kill(process.pid, signal.SIGINT)
        try:
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in errors) == (130, False), errors
    assert not job.is_running() or job.status() == psutil.STATUS_ZOMBIE
    assert Path("eri.npy").read_text() == "the last result"
    assert orm.load_node(run(*words)["workchain"]).outputs.report["resumed_tasks"] == AFTER
    np.testing.assert_allclose(np.load("eri.npy"), exact(), atol=1e-6, rtol=0)
