"""SIESTA's own run folders, as they are and as users leave them."""

import gzip
import re
import shutil

import h5py
import numpy as np
import pytest

from aiida_liberi import InputError, read_run
from aiida_liberi.dft.bands.levels import Eigenproblem, density_matrices
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.formats.runs import is_run, load_run
from aiida_liberi.formats.runs.records import Evidence

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
EV = 27.2116  # the hartree of the runs that were made for this project
U_BLOCK = "\n%block DFTU.Proj\nSi 1\nn=3 1\n3.0 0.0\n0.0 0.0\n%endblock DFTU.Proj\n"


@pytest.fixture
def copy(shared, tmp_path):
    def copied(name, *without):
        for path in (shared / "runs/siesta" / name).iterdir():
            if not any(path.match(pattern) for pattern in without):
                shutil.copyfile(path, tmp_path / path.name)
        return tmp_path

    return copied


def edit(path, pattern, new):
    text, count = re.subn(pattern, new, path.read_text())
    assert count
    path.write_text(text)


@pytest.mark.parametrize(
    ("name", "functional", "folded", "external"),
    [
        ("gamma_water_lda", "lda", True, ("a dipole correction",)),
        ("lda_benzene", "lda", False, ()),
        ("mgco3_md_gamma", "lda", True, ()),
        ("o2_h2_one_spin", "pbe", False, ()),
        ("si8_gamma", "pbe", True, ()),
        ("si_4.1", "pbe", False, ()),
        ("si_5.4", "pbe", False, ()),
        ("si_pbesol", "pbesol", False, ()),
        ("wc_ag13", "wc", False, ()),
    ],
)
def test_a_run_gives_its_recorded_functional_and_its_printed_levels(
    shared, name, functional, folded, external
):
    loaded = load_run(shared / "runs/siesta" / name)
    run = loaded.run
    records = loaded.records
    assert (run.functional, records.functional_evidence) == (functional, Evidence.RECORD)
    assert (records.folded, records.external, records.objections) == (folded, external, ())
    assert set(run.ingredients.pseudopotentials) == set(run.system.symbols)
    levels = run.levels(records.printed.points[::40])
    np.testing.assert_allclose(levels[..., :8], records.printed.levels[:, ::40, :8], atol=5e-7)


@pytest.mark.parametrize(
    ("name", "without", "matrix"),
    [
        ("si_pbe", [], "."),  # a shifted mesh, from the log
        ("si_pbe", ["*.out"], "."),  # from the .KP
        (
            "si_5.1",
            ["*.out", "*.KP", "*.DM"],
            "Si_pdos.TSHS",
        ),  # from the .TSHS, with the density of the .TSDE
        ("o2_pbe", [], "."),
    ],
)
def test_the_runs_own_k_points_give_its_stored_density(copy, name, without, matrix):
    run = load_run(copy(name, *without) / matrix).run
    np.testing.assert_allclose(*stored_and_sampled(run), atol=2e-3)


def stored_and_sampled(run):
    """The stored density matrices, and those of the run's sampling on the same elements."""

    sampling = run.ingredients.sampling
    stored = run.ingredients.density
    levels, states = Eigenproblem(run.hamiltonian_blocks, run.overlap_blocks).states(
        sampling.points, run.system.size
    )
    occupations = sampling.filled(levels, run.filling)[0] * sampling.weights[:, None]
    rebuilt = Blocks.zeros(stored.pattern, run.spins)
    rebuilt.add_from_k(sampling.points, density_matrices(states, occupations))
    return stored.values, np.where(stored.values != 0, rebuilt.values, 0)


def test_the_files_of_another_run_and_damaged_ones_are_passed_over(copy, shared):
    folder = copy("si_pbe")
    for suffix in ("DM", "KP", "EIG"):
        shutil.copyfile(shared / f"runs/siesta/si_5.4/Si.{suffix}", folder / f"si_pbe.{suffix}")
    loaded = load_run(folder)
    assert (loaded.run.ingredients.density, loaded.records.printed) == (None, None)
    assert len(loaded.run.ingredients.sampling.points) == 63
    folder = copy("si_pbe")
    shutil.copyfile(shared / "runs/siesta/si_lda/si_lda.EIG", folder / "si_pbe.EIG")
    assert load_run(folder).records.printed is None
    folder = copy("si_pbe")
    for suffix in ("DM", "EIG"):
        (folder / f"si_pbe.{suffix}").write_bytes((folder / f"si_pbe.{suffix}").read_bytes()[:-6])
    loaded = load_run(folder)
    assert (loaded.run.ingredients.density, loaded.records.printed) == (None, None)


@pytest.mark.parametrize(
    "without", [[], ["*.EIG"], ["*.out"], ["*.out", "*.log"], ["*.log", "*.fdf", "*.EIG"]]
)
def test_the_shift_of_a_fixed_spin_is_taken_out(copy, without):
    loaded = load_run(copy("trap_fixed_spin", *without))
    np.testing.assert_allclose(loaded.run.levels()[:, 0] * EV, [-30.9975183, -29.7075549], atol=1e-4)
    assert (loaded.run.filling.moment, loaded.records.shifted_spin) == (2, False)


def test_a_shift_that_no_file_explains_stays_for_the_check(copy):
    loaded = load_run(copy("trap_fixed_spin", "*.out", "*.log", "*.fdf"))
    assert (loaded.run.levels()[1, 0] - loaded.records.printed.levels[1, 0, 0]) * EV == pytest.approx(
        7.288044
    )
    assert not loaded.records.shifted_spin


@pytest.mark.parametrize("without", [[], ["*.out", "*.log"], ["*.out", "*.log", "*.DM", "*.EIG"]])
def test_an_unused_input_does_not_fix_the_spin(copy, without):
    folder = copy("o2_pbe", *without)
    triplet = (folder / "o2_pbe.fdf").rename(folder / "triplet.fdf")
    (folder / "singlet.fdf").write_text(triplet.read_text() + "Spin.Fix T\nSpin.Total 0\n")
    loaded = load_run(folder)
    assert (loaded.run.filling.moment, loaded.records.moments) == (None, (0,) if without else ())


def test_the_notes_of_the_settings_come_before_an_edited_input(copy):
    folder = copy("si_lda", "*.out")
    edit(folder / "si_lda.fdf", "SaveHS", "XC.Functional GGA\nXC.Authors PBE\nSaveHS")
    for way in (folder, folder / "si_lda.fdf", next(folder.glob("fdf*.log"))):
        loaded = load_run(way)
        assert (loaded.run.functional, loaded.records.functional_evidence) == ("lda", Evidence.RECORD)


@pytest.mark.parametrize("without", [[], ["RUN.out"]])
@pytest.mark.parametrize("matrix", ["Si_pdos.fdf", "Si_pdos.TSHS"])
def test_inputs_for_other_runs_do_not_keep_a_run_from_being_read(copy, without, matrix):
    folder = copy("si_5.1", *without, "*.XV")
    text = (folder / "Si_pdos.fdf").read_text()
    (folder / "lda.fdf").write_text(text.replace("GGA", "LDA").replace("PBE", "CA").replace("14  Si", "6 C"))
    (folder / "broken.fdf").write_text("%block PAO.Basis\n")
    (folder / "Si_pdos.fdf").write_text(text + U_BLOCK + "%include gone.fdf\n")
    loaded = load_run(folder / matrix)
    assert (loaded.run.functional, loaded.run.ingredients.hubbard) == ("pbe", ())
    assert ["Si.dftu_proj" in reason for reason in loaded.records.objections] == [True for _ in without]


def test_a_run_is_found_through_its_log_among_zipped_files_and_those_of_macos(copy):
    folder = copy("si_5.1")
    for path in list(folder.iterdir()):
        (folder / f"._{path.name}").write_bytes(b"\0\x05\x16\x07" + bytes(100))
        (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.unlink()
    for way in (folder, folder / "RUN.out.gz"):
        loaded = load_run(way)
        assert loaded.records.functional_evidence is Evidence.RECORD
        assert None not in (loaded.run.ingredients.density, loaded.records.printed)


@pytest.mark.parametrize(
    "without", [[], ["*.log"], ["*.out"], ["*.out", "*.log"], ["*.out", "*.log", "*.fdf"]]
)
def test_u_comes_from_any_file_that_has_it(copy, without):
    loaded = load_run(copy("o2_u", *without))
    (shell,) = loaded.run.ingredients.hubbard
    assert (shell.species, shell.orbital.l, shell.u * EV) == ("O", 1, pytest.approx(3, abs=1e-4))
    assert shell.orbital.norm == pytest.approx(1, abs=1e-4)
    assert loaded.records.hubbards == (((),) if "*.out" in without else ())


def test_a_run_with_u_needs_its_projectors(copy):
    with pytest.raises(InputError, match=r"DFT\+U.* O\.dftu_proj or O\.ldau_proj is not in"):
        load_run(copy("o2_u", "*_proj"))


@pytest.mark.parametrize(
    ("name", "without", "reason"),
    [
        ("trap_setup_only", ["*.out", "*.log", "*.fdf"], "HSetupOnly .*no Fermi level"),
        ("trap_excited", ["*.out", "*.fdf"], r"SingleExcitation .*fdf\.2026"),
        ("trap_excited", ["*.log", "*.fdf"], r"SingleExcitation .*m\.out"),
    ],
)
def test_any_one_record_of_a_trap_refuses_it(copy, name, without, reason):
    with pytest.raises(InputError, match=reason):
        load_run(copy(name, *without))


def test_what_only_an_input_says_is_an_objection(copy):
    (objection,) = load_run(copy("trap_excited", "*.out", "*.log")).records.objections
    assert re.search(r"SingleExcitation .*m\.fdf", objection)


def test_the_netcdf_file_holds_a_whole_run(copy, shared):
    folder = copy("fe_nc")
    shutil.copyfile(shared / "runs/siesta/si_5.1/Si.ion.nc", folder / "Si.ion.nc")
    h5py.File(folder / "Rho.grid.nc", "w").close()
    assert [is_run(folder / name) for name in (".", "siesta.nc", "Si.ion.nc", "Rho.grid.nc")] == [1, 1, 0, 0]
    for way in (".", "siesta.fdf", "siesta.nc"):
        loaded = load_run(folder / way)
        assert (loaded.run.name, loaded.sources) == ("siesta.nc", {"Fe.1": None})
    run = loaded.run
    assert (run.electrons, run.spins, run.ingredients.pseudopotentials["Fe.1"].valence) == (16, 2, 16)
    np.testing.assert_allclose(*stored_and_sampled(run), atol=2e-3)
    with pytest.raises(InputError, match="holds no Hamiltonian"):
        load_run(folder / "Rho.grid.nc")


def test_a_netcdf_file_beside_an_hsx_is_the_same_run(copy, shared):
    folder = copy("o2_pbe")
    shutil.copyfile(shared / "runs/siesta/fe_nc/siesta.nc", folder / "o2_pbe.nc")
    assert load_run(folder).run.name == "o2_pbe.HSX"


def test_a_netcdf_file_that_is_unfinished_or_cut_off_says_so(copy):
    path = copy("fe_nc") / "siesta.nc"
    with h5py.File(path, "r+") as file:
        file["SPARSE/H"][...] = 9.969209968386869e36
    with pytest.raises(InputError, match="never written"):
        load_run(path)
    path.write_bytes(path.read_bytes()[:200_000])
    with pytest.raises(InputError, match="cut off or damaged"):
        load_run(path)


def test_a_fixed_moment_comes_from_the_density_if_the_input_was_edited(copy):
    folder = copy("trap_fixed_spin", "*.out", "*.log")
    edit(folder / "m.fdf", r"Spin.Total +\S+", "Spin.Total 0")
    assert load_run(folder).run.filling.moment == 2


@pytest.mark.system
def test_an_input_that_cannot_be_read_counts_only_if_the_hamiltonian_does_not_fit(copy):
    folder = copy("si_pbe", "*.out", "*.log")
    edit(folder / "si_pbe.fdf", "%endblock kgrid_Monkhorst_Pack", "")
    (objection,) = load_run(folder).records.objections
    assert re.search(r"its input cannot be read: .*si_pbe\.fdf, line", objection)
    assert read_run(folder).functional == "pbe"


@pytest.mark.system
def test_the_notes_of_a_later_run_do_not_add_its_u(copy, shared):
    folder = copy("o2_u", "*.out")
    shutil.copyfile(shared / "runs/siesta/o2_pbe/o2_pbe.HSX", folder / "o2_u.HSX")
    assert read_run(folder).ingredients.hubbard == ()


def test_a_missing_geometry_is_not_blamed_on_the_log(copy):
    with pytest.raises(InputError, match=r"si\.HSX: .*\.XV"):
        load_run(copy("si_4.1", "*.XV", "*.fdf"))


@pytest.mark.parametrize("matrix", ["si.HSX", "si.TSHS"])
def test_the_geometry_file_of_another_run_is_passed_over(copy, shared, matrix):
    folder = copy("si_4.1")
    expected = load_run(folder / matrix).run.system.positions
    shutil.copyfile(shared / "runs/siesta/water_4.1/h2o.XV", folder / "si.XV")
    np.testing.assert_allclose(load_run(folder / matrix).run.system.positions, expected, atol=1e-5)
