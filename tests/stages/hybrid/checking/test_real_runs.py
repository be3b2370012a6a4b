"""The check on the codes' own runs: it passes each sound one, and fails each trap without its input and its logs."""

import shutil

import numpy as np
import pytest

from aiida_liberi import InputError, InputWarning, hybrid, read_run
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.formats.export.tshs import write_tshs
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.stages.hybrid.checking.reading import checked
from aiida_liberi.stages.parallel.resources import Resources

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")

RECORDS = ("*.fdf", "*.dat", "*.out", "*.log")
QUICK = {
    "openmx/si": "pbe",
    "openmx/si_lda": "lda",
    "openmx/nio_u": "pbe",
    "openmx/trap_charged": "pbe",
    "siesta/si_pbesol": "pbesol",
    "siesta/si8_gamma": "pbe",
    "siesta/o2_u": "pbe",
    "siesta/gamma_water_lda": "lda",
}
OPENMX = "al al_rich cbn fe gaas mgo nio nv si64 si_coarse si_moved srtio3 water water_bent water_f zno_soft"
OPENMX_ODD = "trap_cluster_images trap_nocell trap_opt trap_wrap"
SIESTA = "fe_nc o2_h2_one_spin o2_pbe si_4.1 si_5.1 si_5.4 si_pbe trap_fixed_spin water_4.1 water_bent"
SLOW = {
    **{f"openmx/{name}": "pbe" for name in f"{OPENMX} {OPENMX_ODD}".split()},
    **{f"siesta/{name}": "pbe" for name in SIESTA.split()},
    **{f"siesta/{name}": "lda" for name in ("si_lda", "lda_benzene", "mgco3_md_gamma", "srtio3_lda")},
    "siesta/wc_ag13": "wc",
    "abacus/mos2": "pbe",
}


def read(shared, folder):
    files = "abacus/mos2_pseudopotentials" if folder.name == "mos2" else "openmx/DFT_DATA19"
    return read_run(folder, shared / "runs" / files)


def copied(shared, tmp_path, name, *left_out):
    source = shared / "runs" / name
    return shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns(*left_out))


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.system) for name in SLOW)])
def test_a_sound_run_passes_without_a_warning(shared, name):
    run = read(shared, shared / "runs" / name)
    assert run.functional == (QUICK | SLOW)[name]
    assert bool(run.ingredients.hubbard) == name.endswith("_u")
    assert run.ingredients.verdict.difference < 3.5e-3
    assert run.ingredients.sampling is not None


@pytest.mark.parametrize(
    ("name", "left_out", "words"),
    [
        ("siesta/trap_fixed_spin", (), "down levels are shifted by 7.29 eV"),
        ("siesta/trap_setup_only", (), "HSetupOnly"),
        ("siesta/trap_excited", (), "looks like an excited state"),
        ("siesta/trap_excited", ("*.DM",), "occupations were constrained"),
        ("openmx/trap_unconverged", (), "did not converge"),
    ],
)
def test_a_trap_fails_without_its_input_and_its_logs(shared, tmp_path, name, left_out, words):
    with pytest.raises(InputError, match=words):
        read(shared, copied(shared, tmp_path, name, *RECORDS, *left_out))


@pytest.mark.parametrize("name", ["si_pbe", "si_lda", "si_pbesol"])
def test_the_functional_is_found_without_any_record(shared, tmp_path, name):
    assert read(shared, copied(shared, tmp_path, f"siesta/{name}", *RECORDS)).functional == name[3:]


def test_an_edited_input_is_overruled(shared, tmp_path):
    folder = copied(shared, tmp_path, "siesta/si_lda", *RECORDS)
    shutil.copy(shared / "runs/siesta/si_pbe/si_pbe.fdf", folder / "si_lda.fdf")
    (folder / "si_lda.fdf").chmod(0o644)
    (folder / "si_lda.fdf").write_text((folder / "si_lda.fdf").read_text().replace("si_pbe", "si_lda"))
    with pytest.warns(InputWarning, match="names the functional PBE, but the Hamiltonian is that of LDA"):
        assert read(shared, folder).functional == "lda"


def test_k_points_that_do_not_fit_are_overruled(shared):
    run = read(shared, shared / "runs/openmx/si_coarse")
    misled = run.with_ingredients(density=None, sampling=Sampling.of_mesh((8, 8, 8)), verdict=None)
    with pytest.warns(InputWarning, match=r"do not fit its Hamiltonian.* k mesh \[3, 3, 3\], which"):
        found = checked(misled, Records(), Resources(workers=1)).ingredients.density
    assert found.values == pytest.approx(run.ingredients.density.on(found.pattern).values, abs=1e-4)


def test_a_folded_cell_keeps_the_code_s_levels_and_has_those_of_silicon_elsewhere(shared):
    folder = shared / "runs/siesta/si8_gamma"
    run = read(shared, folder)
    printed = np.array((folder / "si8_gamma.EIG").read_text().split()[5:], float)
    assert 27.211386 * run.levels()[0, :32] == pytest.approx(printed[:32], abs=2e-3)
    # The primitive cell's four L points fold to this corner. Its atoms are not displaced, and its density is finer.
    primitive = read(shared, shared / "runs/siesta/si_pbe")
    expected = primitive.levels([0.5, 0.5, 0.5])[0, :5] - primitive.levels()[0, 0]
    found = run.levels([0.5, 0.5, 0.5])[0, :20].reshape(5, 4).mean(axis=1) - run.levels()[0, 0]
    assert 27.211386 * found == pytest.approx(27.211386 * expected, abs=0.12)


def test_without_its_pseudopotentials_a_run_is_read_with_one_warning(shared):
    with pytest.warns(InputWarning) as caught:
        run = read_run(shared / "runs/abacus/mos2")
    assert len(caught) == 1
    assert "could not be rebuilt" in str(caught[0].message)
    assert run.electrons == 26
    assert run.ingredients.density is not None


def test_our_own_export_fails_the_check_even_without_its_mark(shared, tmp_path, monkeypatch):
    folder = copied(shared, tmp_path, "siesta/si_5.4", *RECORDS[2:])
    result = hybrid(read(shared, folder), self_consistent=False, workers=1)
    write_tshs(result.run, folder / "Si.TSHS", result.correction)
    monkeypatch.setattr("aiida_liberi.formats.runs.siesta.loading.is_export", lambda _: False)
    with pytest.raises(InputError, match="as in the Hamiltonian of a hybrid"):
        read_run(folder / "Si.TSHS")
