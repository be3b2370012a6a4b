import json

import numpy as np
import pytest
import sisl

from aiida_liberi import AccuracyWarning, InputError
from aiida_liberi.data import HybridData, Query
from aiida_liberi.report.hybrid import write_files
from aiida_liberi.report.hybrid_facts import facts_of
from aiida_liberi.report.hybrid_plots import band_structure
from tests.formats.hdf5.test_runs import VERSION_1
from tests.hybrids import EV, HOPPING, SHIFT, SPLIT, closed_form, model, on_site, stored_model
from tests.studies import HOSTILE
from tests.workflows.test_convergence import Page

pytestmark = pytest.mark.usefixtures("profile")

GAP = 2 * (SPLIT - 2 * HOPPING + SHIFT) * EV


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {},
            [f"{GAP:.3f} ± 0.003 eV", "direct, at X", "self-consistent after 3 steps", "-0.0680 eV per cell"],
        ),
        ({"spins": 2, "metal": True, "converged": False}, ["metal", "Fermi level", "μB", "NOT CONVERGED"]),
        (
            {"periodic": False, "spins": 2, "missing_cores": ["He"]},
            ["HOMO", "unknown for He, and taken as zero"],
        ),
    ],
)
def test_the_page_and_the_terminal_say_the_same_and_a_name_stays_text(invoke, tmp_path, options, words):
    node = stored_model(name=HOSTILE, **options)
    assert invoke("export", node.pk, "-o", tmp_path / "report.html").exit_code == 0
    page, shown = Page((tmp_path / "report.html").read_text()), invoke("show", node.pk).stdout
    assert [word for word in (*words, HOSTILE, node.uuid) if word not in page.text or word not in shown] == []
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert [attributes["src"][:18] for tag, attributes in page.tags if tag == "img"] == [
        "data:image/svg+xml"
    ] * 2


def test_both_band_structures_are_drawn_from_their_own_valence_edge():
    node = stored_model()
    bands = node.get_bands()
    panel = band_structure(facts_of(node), bands, node.get_density_of_states()).axes[0]
    curves = np.array([line.get_ydata() for line in panel.lines[:4]]).T
    for drawn, shift in ((curves[:, :2], 0.0), (curves[:, 2:], SHIFT)):
        expected = closed_form(bands.points[:, 0], shift) * EV
        np.testing.assert_allclose(drawn, expected - expected[:, 0].max(), atol=1e-9)
    assert [label.get_text() for label in panel.get_xticklabels()] == ["Γ", "X"]


def test_the_bands_are_written_at_the_users_k_points(invoke, tmp_path):
    node, k = stored_model(spins=2), [0.0, 0.125, 0.4]
    (tmp_path / "k.txt").write_text("# my points\n" + "".join(f"{x} 0 0\n" for x in k))
    for name in ("bands.txt", "bands.npz"):
        assert (
            invoke("export", node.pk, "-o", tmp_path / name, "--kpoints", tmp_path / "k.txt").exit_code == 0
        )
    table, arrays = np.loadtxt(tmp_path / "bands.txt"), np.load(tmp_path / "bands.npz")
    np.testing.assert_allclose(table[:, 0], k)
    np.testing.assert_allclose(table[:, 4:], np.tile(closed_form(k, SHIFT) * EV, 2), atol=1e-6)
    np.testing.assert_allclose(arrays["levels_before_ev"], [closed_form(k) * EV] * 2)
    assert arrays["dos"].sum() * np.diff(arrays["dos_energies_ev"])[0] == pytest.approx(4)


def test_sisl_gets_the_hybrids_bands_from_the_tshs_file(tmp_path):
    write_files(stored_model(), tmp_path / "hybrid.TSHS")
    hamiltonian = sisl.get_sile(tmp_path / "hybrid.TSHS").read_hamiltonian()
    np.testing.assert_allclose(hamiltonian.eigh([0.2, 0, 0]), closed_form([0.2], SHIFT)[0] * EV, atol=1e-4)


def test_a_tshs_file_that_has_spurious_levels_says_so(tmp_path, monkeypatch):
    weak = model(periodic=False, overlap=(1, 1e-6))
    sinking = on_site(np.diag([0.0, -0.2]))
    monkeypatch.setattr("tests.hybrids.model", lambda: type(weak)(weak.run, sinking, weak.findings))
    with pytest.warns(AccuracyWarning, match="nearly dependent"):
        write_files(stored_model(), tmp_path / "hybrid.TSHS")


def test_a_file_of_version_1_makes_a_node_with_its_report_and_its_tshs_file(tmp_path):
    node = HybridData(VERSION_1 / "hybrid.h5").store()
    assert node.base.attributes.get_many(["format_version", "functional"]) == [1, "hse06"]
    write_files(node, tmp_path / "report.html", tmp_path / "hybrid.TSHS")
    hamiltonian = sisl.get_sile(tmp_path / "hybrid.TSHS").read_hamiltonian()
    np.testing.assert_allclose(hamiltonian.eigh(), closed_form([0.25], SHIFT)[0] * EV, atol=1e-4)


def test_results_are_found_by_formula_functional_and_gap(invoke):
    usual, metal = stored_model(element="Xe"), stored_model(element="Xe", metal=True)
    custom = stored_model(element="Xe", periodic=False, options={"fraction": 0.3})

    def found(*words):
        return {row["pk"] for row in json.loads(invoke("list", "--formula", "Xe", *words, "--json").stdout)}

    assert found() == found("--gap", 0, "inf") == {usual.pk, metal.pk, custom.pk}
    assert found("--functional", "HSE06") == {usual.pk, metal.pk}
    assert found("--functional", "custom") == {custom.pk}
    assert found("--gap", GAP - 0.01, GAP + 0.01) == found("--gap", 4, 5) == {usual.pk}
    assert found("--gap", 0, 0) == {metal.pk}
    assert f"{GAP:.3f}" in invoke("list", "--formula", "Xe").stdout
    for filters in ({"gap_ev": (2, 1)}, {"functional": "b3lyp"}, {"kind": "jk", "gap_ev": (0, 1)}):
        with pytest.raises(InputError):
            Query(**filters).rows()
