"""Chosen orbitals, active spaces, TREXIO and Hubbard parameters, from the command and through AiiDA."""

import json
from pathlib import Path

import numpy as np
import pytest
import trexio
from aiida import orm
from pyscf import ao2mo, fci, mcscf
from pyscf.tools import fcidump

import aiida_liberi as liberi
from aiida_liberi.workflows import HubbardWorkChain, run_here
from tests.jobs import TWIN, write_water
from tests.libcint import unrestricted_fcidump_energy
from tests.trexio_files import hartree_fock_energy, repulsion

pytestmark = pytest.mark.xdist_group("chosen-orbitals")


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    return [*write_water(tmp_path_factory.mktemp("water")), "--convention", "pyscf", "--workers", 1]


@pytest.fixture(scope="module")
def hf():
    return TWIN.mol.RHF().run(conv_tol=1e-11)


@pytest.fixture
def call(invoke, tmp_path, monkeypatch):
    """Run a command in an empty directory, and give what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        result = invoke(*words)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in words else result.stdout

    return run


def energy_in(path):
    read = fcidump.read(path, verbose=False)
    return fci.direct_spin1.kernel(read["H1"], read["H2"], read["NORB"], read["NELEC"], ecore=read["ECORE"])[
        0
    ]


def test_chosen_orbitals_are_stored_and_exported_in_each_format(call, water, hf):
    np.save("c.npy", hf.mo_coeff[:, 2:7])
    np.save("core.npy", hf.mo_coeff[:, :2])
    exact = ao2mo.restore(1, ao2mo.full(TWIN.mol, hf.mo_coeff[:, 2:7]), 5)
    summary = call("run", *water, "--orbitals", "c.npy", "-o", "eri.npy", "--json")
    assert (summary["result"], summary["orbitals"]) == ("orbital_integrals", 5)
    assert np.abs(np.load("eri.npy") - exact).max() <= summary["error_estimate"] <= 1e-6
    node = summary["node"]
    np.testing.assert_array_equal(orm.load_node(node).get_orbitals("pyscf"), hf.mo_coeff[:, 2:7])
    assert "orbitals=5" in call("list", "--kind", "orbital_integrals")
    call("export", node, "-o", "FCIDUMP", "--frozen", "core.npy", "--convention", "pyscf")
    assert energy_in("FCIDUMP") == pytest.approx(mcscf.CASCI(hf, 5, 6).kernel()[0], abs=1e-5)
    call("export", node, "-o", "a.trexio")
    with trexio.File("a.trexio", "r", trexio.TREXIO_HDF5) as file:
        np.testing.assert_allclose(repulsion(file, "mo"), exact, atol=1e-6, rtol=0)


@pytest.mark.system
def test_two_sets_with_leading_frozen_columns_give_the_unrestricted_casci(call, water):
    ion = TWIN.mol.copy().build(charge=1, spin=1).UHF().run(conv_tol=1e-11)
    np.save("c.npy", np.array(ion.mo_coeff)[:, :, :7])
    summary = call(
        "run", *water, "--orbitals", "c.npy", "--frozen", 3, "--charge", 1, "-o", "FCIDUMP", "--json"
    )
    assert summary["orbitals"] == 8
    exact = mcscf.UCASCI(ion, 4, (2, 1)).kernel()[0]
    assert unrestricted_fcidump_energy(Path("FCIDUMP")) == pytest.approx(exact, abs=1e-5)


@pytest.mark.system
def test_stored_integrals_give_trexio_and_an_active_space(call, water, hf):
    node = call("run", *water, "-o", "a.trexio", "--json")["node"]
    with trexio.File("a.trexio", "r", trexio.TREXIO_HDF5) as file:
        assert hartree_fock_energy(file) == pytest.approx(hf.e_tot, abs=1e-5)
    np.save("c.npy", hf.mo_coeff[:, :7])
    call("export", node, "-o", "FCIDUMP", "--orbitals", "c.npy", "--frozen", 3, "--convention", "pyscf")
    assert energy_in("FCIDUMP") == pytest.approx(mcscf.CASCI(hf, 4, 4).kernel()[0], abs=1e-5)


@pytest.mark.system
def test_levels_of_a_run_are_those_of_python(call, shared):
    path, folder = shared / "runs/openmx/water", shared / "runs/openmx/DFT_DATA19"
    call("run", path, "--basis-dir", folder, "--levels", 2, 1, "--tolerance", 1e-4, "-o", "eri.npy")
    run = liberi.read_run(path, folder)
    whole = liberi.eri(run.system, convention=run.convention, workers=1)
    exact = np.einsum("ijkl,ip,jq,kr,ls->pqrs", whole, *[run.orbitals(2, 1)] * 4, optimize=True)
    np.testing.assert_allclose(np.load("eri.npy"), exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--orbitals short.npy", "short.npy: the orbitals must be columns of 18 rows"),
        ("--orbitals c.npy --derivatives", "go with no density"),
        ("--orbitals c.npy -o a.txt", "written as .npy"),
        ("--orbitals c.npy --frozen 1 -o a.npy", "--frozen is for"),
        ("--orbitals c.npy --frozen 9 -o FCIDUMP", "frozen must be a whole number from 0 to 4"),
        ("--levels 1 1", "levels of a finished DFT run"),
        ("-o a.trexio --omega 0.1", "screened"),
    ],
)
def test_bad_input_is_refused_before_any_job(call, invoke, water, hf, words, cause):
    np.save("c.npy", hf.mo_coeff[:, :6])
    np.save("short.npy", np.eye(3))
    jobs = orm.QueryBuilder().append(orm.CalcJobNode).count()
    result = invoke("run", *water, *words.split())
    assert (result.exit_code, orm.QueryBuilder().append(orm.CalcJobNode).count()) == (1, jobs)
    assert cause in result.stderr


def test_hubbard_prints_hydrogens_closed_forms_and_writes_the_matrix(call, tmp_path):
    (tmp_path / "h.toml").write_text("[[shell]]\nn = 2\nl = 1\nzeta = 0.5\n")
    words = "hubbard", "h.toml:p1", "--tolerance", 1e-8, "--convention", "wannier90", "--workers", 1
    facts = call(*words, "-o", "u.txt", "--json")
    exact = 93 / 512, 45 / 512, 93 / 512, 9 / 512
    assert [facts[name] for name in ("F0", "F2", "U", "J")] == pytest.approx(exact, abs=1e-8)
    assert facts["error_estimate"] <= 1e-8
    assert facts["orbitals"] == ["z", "x", "y"]
    assert "not those of a solid" in facts["note"]
    elements = {tuple(row[:4]): row[4] for row in np.loadtxt("u.txt")}
    assert len(elements) == 21
    assert [elements[0, 0, 0, 0], elements[0, 1, 1, 0]] == pytest.approx([501 / 2560, 27 / 2560], abs=1e-8)


def test_the_hubbard_workchain_takes_only_one_shell(profile):
    builder = HubbardWorkChain.get_builder_from_protocol(
        liberi.Shell.slater(1, 0, 1), overrides={"harmonics": "cubic"}
    )
    with pytest.raises(ValueError, match="'real' or 'complex'"):
        run_here(builder)
    with pytest.raises(ValueError, match="must be one atom"):
        run_here(HubbardWorkChain.get_builder_from_protocol(TWIN.system))
