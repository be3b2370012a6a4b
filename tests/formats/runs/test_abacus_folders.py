"""ABACUS's real run of MoS₂, in folders that have been edited, moved about or used again."""

import gzip
import re
import shutil

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.dft.bands.sampling import Smearing
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import load_run
from aiida_liberi.formats.runs.records import Evidence

RECORD = "OUT.ABACUS/INPUT"
LOG = "OUT.ABACUS/running_scf.log"
NEXT_RUN = {
    "suffix": "next",
    "dft_functional": "hse",
    "nelec": 24,
    "nspin": 2,
    "dft_plus_u": 1,
    "latname": "sc",
}


@pytest.fixture
def folder(shared, tmp_path):
    for path in (shared / "runs/abacus/mos2").rglob("*"):
        if path.is_file():
            copy = tmp_path / path.relative_to(shared / "runs/abacus/mos2")
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)
    return tmp_path


@pytest.fixture
def library(shared):
    return shared / "runs/abacus/mos2_pseudopotentials"


def set_values(path, **values):
    text = path.read_text()
    for name, value in values.items():
        text = re.sub(rf"(?m)^{name}\s.*\n", "", text) + f"\n{name} {value}\n"
    path.write_text(text)


def assert_is_mos2(loaded):
    run = loaded.run
    assert (run.electrons, run.spins, run.functional, run.ingredients.hubbard) == (26, 1, "pbe", ())
    assert run.ingredients.valences == {"Mo": 14, "S": 6}
    sampling = run.ingredients.sampling
    assert dict(zip(np.abs(sampling.points[:, 0]).round(9), sampling.weights, strict=True)) == {
        0: 0.25,
        0.25: 0.5,
        0.5: 0.25,
    }
    assert (sampling.smearing, sampling.symmetrised) == (Smearing("methfessel-paxton", 0.001), True)
    assert loaded.records.objections == ()


def test_the_printed_levels_are_those_of_the_matrices(folder):
    loaded = load_run(folder)
    printed = loaded.records.printed
    assert_is_mos2(loaded)
    assert loaded.run.levels(printed.points)[..., :13] == pytest.approx(printed.levels[..., :13], abs=1e-7)


@pytest.mark.parametrize("named", ["", "INPUT", "STRU"])
def test_inputs_that_are_edited_for_the_next_run_do_not_count(folder, named):
    set_values(folder / "INPUT", **NEXT_RUN)
    (folder / "KPT").write_text("K_POINTS\n0\nGamma\n9 9 1 0 0 0\n")
    assert_is_mos2(load_run(folder / named))


@pytest.mark.parametrize("edits", [{}, NEXT_RUN])
def test_matrices_that_were_moved_up_keep_their_records(folder, edits):
    set_values(folder / "INPUT", **edits)
    for path in folder.glob("OUT.ABACUS/*.csr"):
        path.rename(folder / path.name)
    assert_is_mos2(load_run(folder))


@pytest.mark.parametrize("named", ["", "INPUT.gz"])
def test_a_compressed_folder_from_a_mac_is_read(folder, named):
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
        path.unlink()
    loaded = load_run(folder / named)
    assert_is_mos2(loaded)
    assert loaded.records.functional_evidence is Evidence.RECORD
    assert loaded.records.printed is not None


@pytest.mark.parametrize("gone", [["INPUT", "kpoints"], ["INPUT", "kpoints", "running_scf.log"]])
def test_the_records_that_are_left_come_before_the_input(folder, library, gone):
    for name in gone:
        (folder / "OUT.ABACUS" / name).unlink()
    set_values(folder / "INPUT", nelec=24)
    (folder / "KPT").write_text("K_POINTS\n0\nGamma\n9 9 1 0 0 0\n")
    assert_is_mos2(load_run(folder, library))


@pytest.mark.parametrize(
    "later", [{"out_mat_hs2": 0, "nelec": 24}, {"nelec": 24}, {"gamma_only": 1}, {"basis_type": "pw"}]
)
def test_matrices_that_a_later_run_left_behind_are_stale(folder, later):
    set_values(folder / RECORD, **later)
    with pytest.raises(InputError, match=r"SPIN0\.csr: .* stale.*OUT\.ABACUS/INPUT, line"):
        load_run(folder)


def test_matrices_are_stale_if_the_last_run_was_broken_off(folder):
    text = (folder / LOG).read_text()
    (folder / LOG).write_text(text[: text.index("E_Fermi")])
    with pytest.raises(InputError, match=r"stale.*running_scf\.log ends before"):
        load_run(folder)


@pytest.mark.parametrize("writes", [0, 1])
def test_a_later_run_for_the_bands_does_not_give_the_mesh(folder, writes):
    set_values(folder / RECORD, calculation="nscf", out_mat_hs2=writes, symmetry=0)
    path = "K-POINTS DIRECT COORDINATES\nKPOINTS X Y Z WEIGHT\n1 0 0 0 0.5\n2 0.1 0 0 0.5\n"
    head = (folder / LOG).read_text().partition("SETUP K-POINTS")[0]
    (folder / "OUT.ABACUS/running_nscf.log").write_text(head + path)
    (folder / "OUT.ABACUS/kpoints").write_text(path)
    assert_is_mos2(load_run(folder))
    if writes:
        (folder / LOG).unlink()
        assert load_run(folder).run.ingredients.sampling is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((term, 0) for term in ("vh_in_h", "vl_in_h", "vnl_in_h", "t_in_h", "vion_in_h")),
        *((switch, 1) for switch in ("rdmft", "deepks_scf", "dft_plus_dmft")),
        ("xc_exch_ext", "101 1.245 0.2195149727645171"),
        ("xc_corr_ext", "130 0.046 0.031090690869654895 1.0"),
        ("dft_functional", "scan"),
        ("dft_functional", "pbe0"),
    ],
)
def test_another_hamiltonian_on_record_is_refused_by_name(folder, library, name, value):
    set_values(folder / RECORD, **{name: value})
    with pytest.raises(InputError, match=f"cannot be used.*{name}"):
        load_run(folder, library)


def test_the_default_parameters_of_pbe_are_pbe(folder):
    set_values(folder / RECORD, xc_exch_ext="101 0.804 0.219515", xc_corr_ext="130 0.0667246 0.0310907 1")
    assert_is_mos2(load_run(folder))


@pytest.mark.system
def test_what_only_the_input_says_stands_unless_the_hamiltonian_belies_it(folder, library):
    set_values(folder / "INPUT", xc_exch_ext="101 1.245 0.2195149727645171")
    with pytest.raises(InputError, match="xc_exch_ext"):
        liberi.read_run(folder)
    run = liberi.read_run(folder, library)
    assert run.functional == "pbe"
    assert run.ingredients.verdict.difference < 1e-4


@pytest.mark.parametrize("later", [{"nelec": 24}, {"nelec": 26, "nelec_delta": 1}])
def test_matrices_are_stale_if_the_occupations_are_not_those_of_the_records(folder, later):
    (folder / LOG).unlink()
    set_values(folder / RECORD, **later)
    with pytest.raises(InputError, match=r"stale.*count 2[47] electrons.*istate\.info holds 26"):
        load_run(folder)


def test_matrices_that_were_copied_up_are_no_second_run(folder):
    for path in folder.glob("OUT.ABACUS/*.csr"):
        shutil.copyfile(path, folder / path.name)
    assert_is_mos2(load_run(folder))
    with (folder / "data-HR-sparse_SPIN0.csr").open("a") as file:
        file.write("\n")
    with pytest.raises(InputError, match="several runs"):
        load_run(folder)


def test_the_log_may_be_named_in_place_of_the_matrices(folder):
    assert_is_mos2(load_run(folder / LOG))
    moved = [path.rename(folder / path.name) for path in folder.glob("OUT.ABACUS/*.csr")]
    assert_is_mos2(load_run(folder / LOG))
    for path in moved:
        path.unlink()
    with pytest.raises(InputError, match=r"running_scf\.log: there is no matrix file"):
        load_run(folder / LOG)


@pytest.mark.parametrize("edits", [{"gamma_only": 1}, {"stru_file": "STRU_next"}])
def test_an_input_without_records_may_be_that_of_the_next_run(folder, library, edits):
    for name in ("INPUT", "running_scf.log", "kpoints", "istate.info"):
        (folder / "OUT.ABACUS" / name).unlink()
    set_values(folder / "INPUT", **edits)
    assert_is_mos2(load_run(folder, library))
