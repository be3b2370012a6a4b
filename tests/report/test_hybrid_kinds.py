"""What is said of metals, of doped crystals, and of runs that are not in PBE."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sisl

from aiida_liberi.data import HybridData, RunData
from aiida_liberi.dft.ingredients import HubbardShell, Verdict
from aiida_liberi.dft.result import Findings
from aiida_liberi.formats.hdf5.runs import write_hybrid
from aiida_liberi.report.hybrid import write_files
from aiida_liberi.report.hybrid_facts import facts_of, functional_name
from aiida_liberi.report.hybrid_plots import band_structure
from tests.formats.hdf5.test_runs import VERSION_1
from tests.hybrids import EV, SHIFT, closed_form, model
from tests.workflows.test_convergence import Page

pytestmark = pytest.mark.usefixtures("profile")


@pytest.fixture
def store(tmp_path):
    def stored(result):
        write_hybrid(tmp_path / "result.h5", result)
        return HybridData(tmp_path / "result.h5").store()

    return stored


@pytest.fixture
def texts(invoke, tmp_path):
    def of_page_and_terminal(node):
        write_files(node, tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text()).text, invoke("show", node.pk).stdout

    return of_page_and_terminal


def doped(carriers, depth):
    """`model` with its Fermi level so many eV inside the band that holds the carriers."""
    result = model(element="Kr")

    def moved(edges):
        fermi = edges.conduction + depth / EV if carriers > 0 else edges.valence - depth / EV
        return replace(edges, fermi=fermi, carriers=carriers)

    findings = result.findings
    return replace(
        result, findings=replace(findings, before=moved(findings.before), after=moved(findings.after))
    )


def test_a_metal_has_the_error_of_its_levels(store, texts):
    for text in texts(store(model(metal=True, gap_error=0.012 / EV, gap_errors={"kmesh": 0.012 / EV}))):
        assert "± 0.012 eV" in text
        assert "levels' error" in text
        assert "gap's error" not in text


def test_a_metal_of_an_earlier_release_is_given_no_error(store, invoke):
    node = store(model(metal=True, gap_error=0.0, gap_errors={"kmesh": 0.0}))
    assert "±" not in invoke("show", node.pk).stdout


def test_a_doped_crystal_shows_its_gap_its_carriers_and_its_fermi_level(store, texts, invoke):
    result = doped(0.02, 0.2)
    node = store(result)
    words = [f"{result.gap * EV:.3f} ±", "n-type, 0.02 electrons per cell", "0.200 eV above the band bottom"]
    for text in texts(node):
        assert [word for word in words if word not in text] == []
    assert json.loads(invoke("show", node.pk, "--json").stdout)["carriers"] == 0.02
    assert "doped" in invoke("list", "--formula", "Kr").stdout


def test_the_fermi_level_of_holes_is_drawn_and_exported(store, invoke, tmp_path):
    result = doped(-1, 0.1)
    node = store(result)
    assert "p-type, 1 hole per cell" in invoke("show", node.pk).stdout
    panel = band_structure(facts_of(node), node.get_bands(), node.get_density_of_states()).axes[0]
    dotted = [line.get_ydata()[0] for line in panel.lines if line.get_linestyle() == ":"]
    assert dotted == pytest.approx([-0.1, -0.1])
    write_files(node, tmp_path / "hybrid.TSHS")
    levels = sisl.get_sile(tmp_path / "hybrid.TSHS").read_hamiltonian().eigh()
    expected = closed_form([0], SHIFT)[0] - closed_form([0.5], SHIFT)[0, 0]
    np.testing.assert_allclose(levels, expected * EV + 0.1, atol=1e-4)


def test_the_runs_own_functional_is_named_everywhere(store, texts, invoke, tmp_path):
    result = model(element="Rn", spins=2, options={"self_consistent": False})
    hubbard = (HubbardShell("Rn", 0, 0.1),)
    run = result.run.with_ingredients(functional="lda", hubbard=hubbard, verdict=Verdict(difference=4.2e-4))
    node = store(replace(result, run=run))
    for text in texts(node):
        assert "PBE" not in text
        assert "rebuilt in LDA+U, agrees to 4.2e-04 hartree" in text
        assert "depends on the LDA+U start" in text
    assert "LDA+U (eV)" in invoke("list", "--formula", "Rn").stdout
    RunData(run).store()
    assert "LDA+U" in invoke("list", "--kind", "run", "--formula", "Rn").stdout
    write_files(node, tmp_path / "bands.txt")
    assert "a run in LDA+U" in (tmp_path / "bands.txt").read_text()


def test_a_hybrid_is_named_as_in_the_literature():
    names = [functional_name({"functional": name}) for name in ("hse06", "hsesol", "pbe0", "custom")]
    assert names == ["HSE06", "HSEsol", "PBE0", "Hybrid"]


def test_what_was_not_checked_is_said(store, invoke):
    result = model(options={"self_consistent": False})
    run = result.run.with_ingredients(verdict=Verdict(difference=None, unchecked=("its mesh is unknown",)))
    shown = invoke("show", store(replace(result, run=run)).pk).stdout
    assert "was not rebuilt; its mesh is unknown" in shown
    assert "depends on" not in shown


def test_a_result_of_an_earlier_release_is_undoped_unchecked_and_on_pbe(invoke):
    node = HybridData(VERSION_1 / "hybrid.h5")
    node.base.attributes.delete_many(["run_functional", "run_hubbard"])
    assert "was not checked, and is taken as PBE" in invoke("show", node.store().pk).stdout
    assert "PBE (eV)" in invoke("list").stdout
    assert Findings.from_dict(node.base.attributes.get("findings")).after.carriers == 0
