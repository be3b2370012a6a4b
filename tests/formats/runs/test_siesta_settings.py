"""The settings of made-up SIESTA runs, in each spelling and from the right file."""

import numpy as np
import pytest

from aiida_liberi import InputError
from aiida_liberi.formats.export import tshs
from aiida_liberi.formats.runs import is_run, load_run
from aiida_liberi.formats.runs.records import Evidence
from tests.formats.runs import writers
from tests.formats.samples import rows, save

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
CHAIN = writers.model("chain")
FERMI = -0.1 * 27.211386  # eV, of the files that `writers` makes
GRID = "MeshSubDivisions 2 # default value\n"


def block(name, *lines):
    return "\n".join([f"%block {name}", *lines, f"%endblock {name}"])


def log(wording="GGA PBEsol", fermi=FERMI, start="1-MAY-2024  10:00:00", extra=""):
    text = f">> Start of run:  {start}\nreinit: System Label: o2\n{extra}\n"
    text += f"xc_check: Exchange-correlation functional:\nxc_check: {wording}\n"
    return text + f"   scf:    1  -1.0  -1.0  -1.0  0.000001 {fermi:.6f}  0.0001\nSCF cycle converged\n"


@pytest.fixture
def matrix(tmp_path):
    return writers.siesta(tmp_path, CHAIN)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("XC.Functional LDA\nXC.Authors CA", "lda"),
        ("xc_functional LSD\nxc-authors pw92", "lda-pw92"),
        ("XC.Authors revPBE", "revpbe"),
        ("XC.Authors RPBE", "rpbe"),
        ("XC.Authors LYP", "blyp"),
        ("XC.Authors PBEGcGxLO", "gga_x_pbe_sol+gga_c_pbe"),
        (block("XC.Mix", "2", "GGA LIBXC-101", "GGA LIBXC-130"), "pbe"),
        (block("XC.Mix", "1", "GGA AM05"), "am05"),
        (block("XC.cocktail", "2", "GGA LIBXC-0116-GGA_X_PBE_SOL 1.0 0.0", "GGA PBEsol 0.0 1.0"), "pbesol"),
        (
            block("XC.hybrid", "2", "GGA PBE 0.5 1.0", "GGA RPBE 0.5 0.0"),
            "0.5*gga_x_pbe+0.5*gga_x_rpbe+gga_c_pbe",
        ),
        (block("XC.Mix", "2", "GGA PBE 0.5", "GGA PBE 0.5", "VDW DRSLL"), "pbe"),
    ],
)
def test_an_input_may_spell_its_functional_in_many_ways(tmp_path, text, name):
    loaded = load_run(writers.siesta(tmp_path, CHAIN, text))
    assert (loaded.run.functional, loaded.records.functional_evidence) == (name, Evidence.INPUT)
    assert {name, "lda", "pbe", "pbesol"} <= set(loaded.records.functionals)


@pytest.mark.parametrize(
    ("wording", "extra", "name"),
    [
        ("Perdew-Wang 1992", "", "lda-pw92"),
        ("GGA Perdew-Wang 1991", "", "pw91"),
        ("GGA Becke Lee Yang Parr", "", "blyp"),
        ("GGA PBE-Js-Jr-LO", "", "gga_x_pbe_jsjr+gga_c_pbe_sol"),
        ("GGA LIBXC-102\nxc_check: Exchange-correlation functional:\nxc_check: GGA LIBXC-130", "", "revpbe"),
        (
            "GGA LIBXC-00-GGA_X_PBE_SOL",
            "xc:    1   GGA  LIBXC-00-GGA_X_PBE_S  1.000  0.000\nxc:    2   GGA  PBEsol  0.000  1.000",
            "pbesol",
        ),
    ],
)
def test_the_log_comes_before_the_input(matrix, wording, extra, name):
    save(matrix.parent, "job.o123", log(wording, extra=extra))
    loaded = load_run(matrix)
    assert (loaded.run.functional, loaded.records.functional_evidence) == (name, Evidence.RECORD)


@pytest.mark.parametrize(
    ("wording", "extra", "reason"),
    [
        ("VDW Berland-Hyldgaard", "", "van der Waals"),
        ("Hybrid Heyd-Scuseria-Ernzerhof 2006", "", "a hybrid already"),
        ("GGA LIBXC-263", "", "MGGA_X_SCAN is not an LDA or a GGA"),
        ("GGA PBEsol", "redata: Method of Calculation     = Transiesta", "transiesta"),
        ("GGA PBEsol", "   TDED Step    =   1", "time-dependent"),
        ("GGA PBEsol", "hubbard_term: recalculating Hamiltonian", "no file gives its U"),
    ],
)
def test_what_the_log_shows_is_refused_by_name(matrix, wording, extra, reason):
    save(matrix.parent, "run.out", log(wording, extra=extra))
    with pytest.raises(InputError, match=reason):
        load_run(matrix)


def test_the_log_with_the_files_fermi_level_is_the_runs_own(matrix):
    later = log("Ceperley-Alder", FERMI + 0.01, "2-MAY-2024  10:00:00")
    failed = ">> Start of run:  3-MAY-2024  10:00:00\nreinit: System Label: o2\n"
    save(matrix.parent, "all.out", log() + later + failed)
    save(matrix.parent, "other.out", log("GGA RPBE").replace("o2", "n2"))
    save(matrix.parent, "fdf.20240502T100000.123.log", f"SystemLabel o2\nSingleExcitation T\n{GRID}")
    loaded = load_run(matrix)
    assert (loaded.run.functional, loaded.records.functional_evidence) == ("pbesol", Evidence.RECORD)
    save(matrix.parent, "fdf.20240501T095959.900.log", f"SystemLabel o2\nMD.TypeOfRun TDED\n{GRID}")
    with pytest.raises(InputError, match=r"time-dependent .*fdf\.20240501"):
        load_run(matrix)


def test_notes_of_several_runs_decide_only_if_they_agree(matrix):
    save(matrix.parent, "fdf-1.log", f"SystemLabel o2\nxc.authors PZ # default value\n{GRID}")
    save(
        matrix.parent, "fdf-2.log", "SystemLabel o2\nxc.functional GGA\nxc.authors WC\n"
    )  # It stopped early.
    loaded = load_run(matrix)
    assert (loaded.run.functional, loaded.records.functional_evidence) == ("lda", Evidence.RECORD)
    save(matrix.parent, "fdf-2.log", f"SystemLabel o2\nxc.functional GGA\nxc.authors WC\n{GRID}")
    assert load_run(matrix).records.functional_evidence is Evidence.INPUT


def test_u_less_j_goes_to_the_projector_of_its_species_and_l(matrix):
    r = np.linspace(0, 2, 21)
    tables = [f" {l} 1\n 21 0.1 2.0\n{rows(r, (l + 1) * (2 - r))}" for l in (0, 1)]
    save(matrix.parent, "Ob.ldau_proj", "# LDA+U projectors:___\n" + "".join(tables))
    shells = (
        " Ob 2\n n=2 1 E 50.0 2.5\n 5.0 1.0\n 0.0 0.0\n 0\n #:(Backspace to) |0|\n 0\n 2 0\n 0.0 0.0\n 0.95\n"
    )
    save(matrix.parent, "fdf-1.log", f"SystemLabel o2\n%block LDAU.proj\n{shells}{GRID}")
    found = load_run(matrix).run.ingredients.hubbard
    assert [(shell.species, shell.orbital.l) for shell in found] == [("Ob", 1), ("Ob", 0)]
    assert [shell.u * 27.211386 for shell in found] == pytest.approx([4, 2])
    assert found[0].orbital(0.5) == pytest.approx(0.5 * 2 * 1.5)
    save(
        matrix.parent, "fdf-1.log", f"SystemLabel o2\nLDAU.PotentialShift T\n%block LDAU.proj\n{shells}{GRID}"
    )
    with pytest.raises(InputError, match="PotentialShift"):
        load_run(matrix)


@pytest.mark.parametrize(
    ("text", "external"),
    [
        (block("ExternalElectricField", "0.0 0.0 0.1 V/Ang"), ["a field"]),
        (block("ExternalElectricField", "0.0 0.0 0.0 V/Ang") + "\nSlab.DipoleCorrection .false.", []),
        ("SlabDipoleCorrection vacuum", ["a dipole correction"]),
        (block("Geometry.Charge", "plane 1.0"), ["a gate"]),
    ],
)
def test_potentials_from_outside_are_named(tmp_path, text, external):
    assert load_run(writers.siesta(tmp_path, CHAIN, text)).records.external == tuple(external)


@pytest.mark.parametrize(("version", "shifted"), [(0, False), (2, True), ("tshs", True)])
def test_a_fixed_spins_unknown_shift_is_left_to_the_check(tmp_path, version, shifted):
    loaded = load_run(
        writers.siesta(tmp_path, writers.model("chain", 2), "Spin.Fix T\nSpin.Total 3", version)
    )
    assert (loaded.run.filling.moment, loaded.records.moments) == (3, (None,))
    assert loaded.records.shifted_spin == shifted


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("version", [0, 2, "tshs", "tshs 0"])
def test_a_stored_density_is_taken_if_it_holds_the_runs_electrons(tmp_path, version, spins):
    model = writers.model("chain", spins)
    squares = sum((own[0] ** 2).sum() for own in model.matrices("siesta").values())
    run = load_run(writers.siesta(tmp_path, model, version=version, density=11 / squares / spins)).run
    expected = np.repeat(run.overlap_blocks.values * 5.5 / squares, spins, axis=0)
    np.testing.assert_allclose(
        run.ingredients.density.on(run.overlap_blocks.pattern).values, expected, atol=1e-7
    )
    stale = writers.siesta(tmp_path, model, version=version, density=12 / squares / spins)
    assert load_run(stale).run.ingredients.density is None


def test_the_first_tshs_needs_no_other_file_for_its_atoms(tmp_path):
    matrix = writers.siesta(tmp_path, CHAIN, version="tshs 0")
    for name in ("input.fdf", "o2.XV"):
        (tmp_path / name).unlink()
    assert load_run(matrix).run.system.symbols == ("O", "O")


@pytest.mark.parametrize("mark", [tshs.EXPORT_MARK, bytes(8)], ids=["marked", "of an earlier release"])
def test_our_own_export_is_no_run(tmp_path, monkeypatch, mark):
    monkeypatch.setattr(tshs, "EXPORT_MARK", mark)
    matrix = writers.siesta(tmp_path, CHAIN)
    run = load_run(matrix).run
    for name in ("hybrid.TSHS", "o2.TSHS"):
        tshs.write_tshs(run, tmp_path / name)
    assert load_run(tmp_path).run.name == "o2.HSX"
    matrix.unlink()
    assert is_run(tmp_path)
    for way in ("hybrid.TSHS", "input.fdf", "."):
        with pytest.raises(InputError, match="a hybrid's Hamiltonian that aiida-liberi wrote"):
            load_run(tmp_path / way)
