"""What an OpenMX run is believed to hold, on made-up files and on real ones with an edited input."""

import gzip
import lzma
import shutil

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.runs import load_run
from aiida_liberi.formats.runs.openmx.scfout import read_scfout
from aiida_liberi.formats.runs.records import Evidence
from aiida_liberi.stages.hybrid.checking.density import SampledStates
from aiida_liberi.stages.parallel.resources import Resources
from tests.formats.runs import writers
from tests.supercells import transformed, write_scfout

CHAIN = writers.model("chain")
EV = 1 / 27.2113845
PLUS_U = "<Hubbard.U.values\nO 1s 0 2s 0 1p 0 2p {}\nOb 1p {}\nHubbard.U.values>\nscf.Hubbard.U on\n"


def made_up(folder, extra):
    return load_run(writers.openmx(folder, CHAIN, extra))


def data(shared):
    return shared / "runs/openmx/DFT_DATA19"


def with_first_lines(shared, name, folder, text):
    """A copy of a real run whose echoed input starts with some more lines."""
    shutil.copytree(shared / "runs/openmx" / name, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    path = next(folder.glob("*.scfout*"))
    content = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
    old = read_scfout(path).echo.splitlines(keepends=True)
    lines = [*text.encode().splitlines(keepends=True), *old]
    echo = writers.i4(len(lines)) + b"".join(line.ljust(256, b"\0") for line in lines)
    path.write_bytes(content[: -256 * len(old) - 4] + echo)
    return folder


@pytest.mark.parametrize(
    ("extra", "functional"),
    [("# no XcType", "lda"), ("scf.XcType lsda-ca", "lda"), ("scf.XcType LSDA-PW", "lda-pw92"), ("", "pbe")],
)
def test_the_functional_is_only_that_of_an_input(tmp_path, extra, functional):
    loaded = made_up(tmp_path, extra)
    assert loaded.run.functional == functional
    assert loaded.records.functional_evidence is Evidence.INPUT
    assert set(loaded.records.functionals) == {"lda", "lda-pw92", "pbe"}


def test_the_first_of_a_repeated_key_counts(tmp_path):
    made_up(tmp_path, "scf.XcType LDA\nscf.XcType GGA-PBE\nSystem.Name other")
    assert load_run(tmp_path / "o2.dat").run.functional == "lda"


def test_a_u_belongs_to_the_shell_that_its_label_names(tmp_path):
    loaded = made_up(tmp_path, PLUS_U.format(4, 2))
    shells = [(each.species, each.orbital, each.u) for each in loaded.run.ingredients.hubbard]
    assert shells == [("O", 3, pytest.approx(4 * EV)), ("Ob", 2, pytest.approx(2 * EV))]
    assert loaded.records.hubbards == ((),)


@pytest.mark.parametrize(
    "extra",
    [PLUS_U.format(0, 0) + "scf.Hubbard.Occupation full", "scf.Hubbard.U off\n" + PLUS_U.format(4, 2)],
)
def test_a_u_that_is_zero_or_switched_off_is_none(tmp_path, extra):
    loaded = made_up(tmp_path, extra)
    assert (loaded.run.ingredients.hubbard, loaded.records.objections) == ((), ())


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (PLUS_U.format(4, 0) + "scf.Hubbard.Occupation onsite", "Occupation onsite"),
        (PLUS_U.format(4, 0) + "scf.Hubbard.Occupation full", "Occupation full"),
        (PLUS_U.format(4, 0) + "scf.DFTU.Type 2", "Type 2"),
        (PLUS_U.format(0, 0) + "scf.DFTU.Type 2\nscf.Yukawa on", "Yukawa"),
        (PLUS_U.format(0, "0 1d 3"), "no shell '1d'"),
        ("scf.Constraint.NC.Spin on2", "Constraint.NC.Spin"),
        ("scf.NC.Zeeman.Spin on", "Zeeman"),
        ("scf.XcType EXX-TEST", "EXX-TEST"),
    ],
)
def test_a_term_that_we_cannot_make_is_refused_by_name(tmp_path, extra, named):
    with pytest.raises(InputError, match=named):
        liberi.read_run(writers.openmx(tmp_path, CHAIN, extra))


@pytest.mark.parametrize(
    ("extra", "external"),
    [("scf.Electric.Field 0 0 0\nscf.dftD on", 0), ("scf.Electric.Field 0 0 1", 1), ("ESM.switch on1", 1)],
)
def test_a_potential_from_outside_is_noted(tmp_path, extra, external):
    assert len(made_up(tmp_path, extra).records.external) == external


def test_a_file_without_tables_still_gives_its_core_unless_that_is_switched_off(tmp_path):
    loaded = made_up(tmp_path, "")
    assert set(loaded.records.missing) == {"O", "Ob"}
    assert loaded.run.ingredients.valences == {"O": 6, "Ob": 6}
    assert loaded.run.core_densities["O"](0.5) == pytest.approx(0.25 * np.exp(-0.5))
    assert made_up(tmp_path, "scf.partialCoreCorrection off").run.core_densities == {"O": None, "Ob": None}


@pytest.mark.parametrize(
    ("extra", "points"),
    [
        ("scf.Kgrid 1 4 1", [-0.375001, -0.125001]),
        ("scf.Kgrid 1 4 1\nscf.Generation.Kpoint MP", [-0.375, -0.125]),
        ("scf.Kgrid 1 4 1\nscf.EigenvalueSolver cluster", [0]),
    ],
)
def test_an_even_mesh_is_shifted_and_nudged(tmp_path, extra, points):
    assert sorted(made_up(tmp_path, extra).run.ingredients.sampling.points[:, 1]) == pytest.approx(points)


def test_an_order_n_solver_has_no_k_points(tmp_path):
    path = writers.openmx(tmp_path, CHAIN, "scf.Kgrid 1 4 1")
    band, krylov = (writers.i4(solver) + writers.f8(-0.1) for solver in (3, 8))
    path.write_bytes(path.read_bytes().replace(band, krylov))
    assert load_run(path).run.ingredients.sampling is None


@pytest.mark.parametrize(
    ("name", "edit"), [("si_coarse", ""), ("si_coarse", "scf.Kgrid 6 6 6\n"), ("trap_wrap", "")]
)
def test_the_stored_density_is_that_of_the_logs_own_mesh(shared, tmp_path, name, edit):
    run = load_run(with_first_lines(shared, name, tmp_path, edit), data(shared)).run
    stored = run.ingredients.density
    rebuilt = SampledStates(run, run.ingredients.sampling, Resources(workers=1)).density(run.filling)
    assert rebuilt.matrices.on(stored.pattern).values == pytest.approx(stored.values, abs=1e-7)


def test_the_log_of_another_run_is_left_aside(shared, tmp_path):
    folder = with_first_lines(shared, "water", tmp_path, "")
    assert load_run(folder, data(shared)).records.printed.levels[0, 0, 0] == pytest.approx(-0.93232982720539)
    shutil.copyfile(shared / "runs/openmx/trap_unconverged/trap_unconverged.out", folder / "water.out")
    records = load_run(folder, data(shared)).records
    assert (records.printed, records.unconverged) == (None, False)


@pytest.mark.filterwarnings("error")
def test_a_repeated_key_in_a_compressed_folder_from_a_mac_is_read(shared, tmp_path):
    folder = with_first_lines(shared, "si", tmp_path, "scf.maxIter 90\n")
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        path.parent.chmod(0o700)
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
        path.unlink()
    loaded = load_run(folder)
    assert (loaded.run.electrons, loaded.records.missing) == (8, {})
    assert loaded.records.printed is not None


@pytest.mark.filterwarnings("error")
def test_a_run_that_settled_in_its_last_step_has_converged(shared):
    loaded = load_run(shared / "runs/openmx/nio_u", data(shared))
    assert not loaded.records.unconverged
    assert [(each.species, each.orbital) for each in loaded.run.ingredients.hubbard] == [("Ni", 4)]


@pytest.mark.system
def test_the_hamiltonian_overrules_an_input_that_was_edited_during_the_run(shared, tmp_path):
    edit = "scf.XcType LDA\nscf.Hubbard.U on\n<Hubbard.U.values\nO 1p 4.0\nHubbard.U.values>\n"
    with pytest.warns(InputWarning, match="names the functional LDA"):
        run = liberi.read_run(with_first_lines(shared, "water", tmp_path, edit), data(shared))
    assert (run.functional, run.ingredients.hubbard) == ("pbe", ())


@pytest.mark.system
@pytest.mark.filterwarnings("error")
def test_the_file_of_a_larger_cell_passes_the_check(shared, tmp_path):
    original = next((shared / "runs/openmx/si_lda").glob("*.scfout*"))
    larger = transformed(load_run(original, data(shared)).run, [[2, 0, 0], [1, 1, 0], [0, 0, 1]])
    stored = larger.ingredients.density
    rebuilt = SampledStates(larger, larger.ingredients.sampling, Resources(workers=1)).density(larger.filling)
    assert rebuilt.matrices.values[stored.values != 0] == pytest.approx(
        stored.values[stored.values != 0], abs=1e-4
    )
    back = liberi.read_run(write_scfout(tmp_path / "si.scfout", larger, original), data(shared))
    assert back.functional == "lda"
    assert back.ingredients.verdict.difference < 1e-3
