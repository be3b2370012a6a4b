"""Runs that the tests write come back as they were written, or are refused with the reason."""

import contextlib
import gzip
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_liberi import InputError, InputWarning, ResourceError
from aiida_liberi.formats.runs import files, is_run, load_run
from aiida_liberi.formats.runs.records import Evidence
from tests.formats.runs import writers
from tests.formats.runs.writers import FORMATS, KT, model, write
from tests.formats.samples import save

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
ONE_OF_EACH = ["scfout 3", "HSX 2", "old CSR"]
K = np.array([0.1, 0.23, -0.37])
CHAIN = model("chain")


def assert_is_model(run, written):
    k = K * run.system.pbc
    expected = written.at(run.convention, k)
    np.testing.assert_allclose(run.overlap(k), expected[0], atol=3e-7)
    np.testing.assert_allclose(run.hamiltonian(k), expected[1:], atol=1e-6)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_back_what_was_written(tmp_path, name, spins):
    written = model("solid", spins)
    loaded = load_run(write(name, tmp_path, written))
    run = loaded.run
    assert_is_model(run, written)
    np.testing.assert_allclose(run.system.positions, written.positions, atol=1e-10)
    np.testing.assert_allclose(run.system.cell, written.cell, atol=1e-10)
    assert (run.convention, run.system.symbols, run.electrons) == (FORMATS[name][0], ("O", "Ob"), 11)
    assert (run.filling.temperature, run.filling.moment) == (pytest.approx(KT, rel=1e-5), None)
    assert run.core_densities["O"](1.0) == pytest.approx(0.25 * np.exp(-2))
    assert (run.core_densities["Ob"] is None) == (run.convention == "siesta")
    assert loaded.sources["O"].stem == "O"


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "HSX 0"])
@pytest.mark.parametrize(("shape", "pbc"), [("sheet", "TTF"), ("chain", "FTF"), ("molecule", "FFF")])
def test_only_the_directions_in_which_images_couple_are_periodic(tmp_path, name, shape, pbc):
    run = load_run(write(name, tmp_path, model(shape))).run
    assert run.system.pbc == tuple(flag == "T" for flag in pbc)
    assert_is_model(run, model(shape))


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in ONE_OF_EACH]
    + [(name, {"folded": True}) for name in ("HSX 2", "TSHS", "new CSR")],
)
def test_a_molecule_that_is_wrapped_across_the_cell_is_rejoined(tmp_path, name, options):
    run = load_run(write(name, tmp_path, model("wrapped"), **options)).run
    assert not run.system.periodic
    np.testing.assert_allclose(run.system.positions[1], [-0.5, 2, -1], atol=1e-9)
    assert_is_model(run, model("wrapped"))


def test_a_sheet_that_is_wrapped_across_its_vacuum_is_rejoined(tmp_path):
    sheet = model("sheet")
    wrapped = replace(sheet, positions=sheet.positions + np.outer([0, 1], sheet.cell[2]))
    run = load_run(writers.openmx(tmp_path, wrapped)).run
    assert run.system.pbc == (True, True, False)
    np.testing.assert_allclose(run.system.positions, sheet.positions)
    assert_is_model(run, sheet)


@pytest.mark.parametrize("name", ["HSX 0", "HSX 2", "TSHS", "TSHS 0", "new CSR"])
def test_a_gamma_only_run_is_marked_as_folded_only_if_its_images_meet(tmp_path, name):
    molecule = load_run(write(name, tmp_path, model("molecule"), folded=True))
    assert_is_model(molecule.run, model("molecule"))
    chain = load_run(write(name, tmp_path, CHAIN, folded=True))
    assert (molecule.records.folded, chain.records.folded) == (False, True)
    np.testing.assert_allclose(
        chain.run.hamiltonian(), CHAIN.at(chain.run.convention, 0 * K)[1:].real, atol=1e-6
    )


def test_a_gamma_only_run_in_a_long_cell_is_unfolded():
    from aiida_liberi.dft.matrices.blocks import Blocks
    from aiida_liberi.formats.runs.images import unfolded
    from aiida_liberi.formats.structures.structure import Species, Structure

    # A ring of 9 atoms 3 bohr apart, each with one function that reaches its neighbours alone.
    ring = Structure(
        "ring", ["H"] * 9, np.outer(range(9), [3.0, 0, 0]), {"H": Species("H")}, np.diag([27.0, 40, 40])
    )
    folded = np.eye(9) + 0.2 * (np.roll(np.eye(9), 1, 0) + np.roll(np.eye(9), -1, 0))
    blocks = Blocks.of_dense(np.ones(9, int), np.zeros((1, 3), int), folded[None, None])
    found = unfolded(ring, np.full(9, 2.0), blocks, None)
    structure, matrices = found.structure, found.matrices
    assert structure.pbc == (True, False, False)
    assert matrices.at(K)[0, 8, 0] == pytest.approx(0.2 * np.exp(2j * np.pi * K[0]))
    assert unfolded(ring, np.full(9, 5.0), blocks, None).folded


@pytest.mark.parametrize(
    ("name", "ways"),
    [
        ("scfout 3", ["o2.dat"]),
        ("HSX 2", ["input.fdf"]),
        ("TSHS", []),
        ("new CSR", ["INPUT", "STRU", "OUT.o2"]),
    ],
)
def test_the_input_the_folder_and_a_zipped_file_all_name_the_run(tmp_path, monkeypatch, name, ways):
    matrix = write(name, tmp_path, CHAIN)
    monkeypatch.chdir(tmp_path)
    for way in (".", *ways):
        assert_is_model(load_run(way).run, CHAIN)
        assert is_run(way) == (way in (".", "OUT.o2"))
    zipped = save(matrix.parent, matrix.name + ".gz", gzip.compress(matrix.read_bytes(), 1))
    matrix.unlink()
    monkeypatch.chdir(matrix.parent)
    assert is_run(zipped)
    for way in (zipped.name, tmp_path):
        assert_is_model(load_run(way).run, CHAIN)


def test_what_is_no_single_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no matrix file"):
        load_run(tmp_path)
    assert not is_run(tmp_path)
    for path, message in [
        (tmp_path / "none.HSX", "no such file"),
        (save(tmp_path, "notes.txt", "words"), "no file of a run"),
        (save(tmp_path, "si.gpw", b"- of Ulm"), "PAW"),
        (save(tmp_path, "a/INPUT", "INPUT_PARAMETERS\ngamma_only 1\n"), "Γ-only"),
        (save(tmp_path, "b.fdf", "SystemLabel b\n"), "SaveHS"),
        (3, "must be a path"),
    ]:
        with pytest.raises(InputError, match=message):
            load_run(path)
    writers.siesta(tmp_path, CHAIN, version="tshs")
    writers.siesta(tmp_path, CHAIN)
    assert load_run(tmp_path).run.name == "o2.HSX"
    writers.openmx(tmp_path, CHAIN)
    with pytest.raises(InputError, match=r"several runs; name one of .*o2\.HSX"):
        load_run(tmp_path)


@pytest.mark.parametrize(
    ("name", "extra", "message"),
    [
        ("scfout 3", "scf.core.hole on", "core hole"),
        ("scfout 3", "orbitalOpt.Method species", "orbitalOpt.Method"),
        ("scfout 3", "<scf.pcc.opencore\nO 1\nOb 0\nscf.pcc.opencore>", "spin-polarised"),
        ("HSX 2", "xc_authors HSE06", "functional is GGA HSE06"),
        ("HSX 2", "XC.Functional VDW\nXC.Authors DRSLL", "van der Waals"),
        ("HSX 2", "XC.Authors PBEGcGxHEG", "no LDA or GGA that libxc has"),
        ("HSX 2", "%block XC.cocktail\n2\nMGGA LIBXC-263\nMGGA LIBXC-267\n%endblock", "meta-GGA"),
        ("HSX 2", "%block LDAU.proj\nO 1\nn=2 1\n3 0\n0 0\n%endblock", r"DFT\+U.* O\.dftu_proj"),
        ("TSHS", "%block DFTU.Proj\nO 1\n%endblock", r"DFT\+U cannot be read: .*line 3"),
        ("HSX 2", "MD.TypeOfRun TDED", "time-dependent"),
        ("HSX 0", "HSetupOnly", "HSetupOnly"),
        ("TSHS", "SolutionMethod transiesta", "transport"),
        ("old CSR", "dft_functional HSE", "functional is HSE"),
        ("old CSR", "dft_plus_u 1\nyukawa_potential 1", r"DFT\+U .*yukawa_potential"),
        ("old CSR", "nspin 4", "non-collinear"),
        ("old CSR", "lspinorb true", "spin-orbit"),
        ("old CSR", "use_paw 1", "PAW"),
        ("old CSR", "deepks_scf 1", "DeePKS"),
        ("old CSR", "nspin 2", "the file of the second"),
        ("old CSR", "calculation relax", "geometry of the last step is unknown: STRU_ION_D"),
    ],
)
def test_a_run_that_cannot_be_used_is_refused_with_the_reason(tmp_path, name, extra, message):
    with pytest.raises(InputError, match=message):
        load_run(write(name, tmp_path, CHAIN, extra=extra))


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("scfout 3", "scf.Electric.Field 1 0 0\nscf.Hubbard.U off\nscf.dftD on"),
        ("HSX 2", "%block ExternalElectricField\n0 0 1 V/Ang\n%endblock\nSpin.Fix F\nSpin.Total 2"),
        ("HSX 2", "%block XC.Mix\n2\nGGA LIBXC-00-GGA_X_PBE 1 0\nGGA LIBXC-00-GGA_C_PBE 0 1\n%endblock"),
        ("old CSR", "efield_flag 1\ndft_plus_u 0\ndft_functional GGA_X_PBE+GGA_C_PBE"),
    ],
)
def test_fields_and_other_spellings_of_pbe_are_accepted(tmp_path, name, extra):
    assert load_run(write(name, tmp_path, model("chain", 2), extra=extra)).run.filling.moment is None


def test_another_form_of_u_in_an_echoed_input_is_an_objection(tmp_path):
    (objection,) = load_run(
        writers.openmx(tmp_path, CHAIN, "scf.Hubbard.U On\nscf.DFTU.Type 2")
    ).records.objections
    assert "DFT+U run with scf.DFTU.Type 2" in objection


@pytest.mark.parametrize(
    ("name", "extra", "functional"),
    [
        ("scfout 3", "# no XcType", "lda"),
        ("scfout 3", "scf.XcType LSDA-CA", "lda"),
        ("HSX 2", "XC.Authors revPBE", "revpbe"),
        ("old CSR", "dft_functional pbesol", "pbesol"),
    ],
)
def test_an_lda_or_another_gga_is_accepted(tmp_path, name, extra, functional):
    assert load_run(write(name, tmp_path, CHAIN, extra=extra)).run.functional == functional


@pytest.mark.parametrize("name", ["scfout 3", "scfout 0", "HSX 0", "HSX 2", "TSHS"])
def test_four_spin_components_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="spin-orbit coupling or non-collinear"):
        load_run(write(name, tmp_path, model("molecule", 4)))


@pytest.mark.parametrize(
    ("name", "extra", "moment"),
    [("HSX 2", "Spin.Fix\nSpin.Total 1", 1), ("HSX 0", "FixSpin .true.", 0), ("new CSR", "nupdown -3", -3)],
)
def test_a_fixed_moment_is_kept(tmp_path, name, extra, moment):
    assert load_run(write(name, tmp_path, model("chain", 2), extra=extra)).run.filling.moment == moment


@pytest.mark.parametrize(
    ("name", "extra", "slope"),
    [
        # The slope at the Fermi level is 1/(4 kT) for Fermi's function; the others' are in units of 1/width.
        ("old CSR", "smearing_method gauss", 1 / np.sqrt(np.pi)),
        ("old CSR", "smearing_method mp2", 15 / 8 / np.sqrt(np.pi)),
        ("old CSR", "smearing_method mv", 2 * np.exp(-0.5) / np.sqrt(np.pi)),
        ("HSX 2", "OccupationFunction MP", 1.5 / np.sqrt(np.pi)),
    ],
)
def test_another_smearing_becomes_the_fermi_function_of_its_slope(tmp_path, name, extra, slope):
    run = load_run(write(name, tmp_path, CHAIN, extra=extra)).run
    assert 1 / (4 * run.filling.temperature) == pytest.approx(slope / KT)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scfout 3", {"potential": "E"}),
        ("HSX 2", {"second": -8}),
        ("TSHS", {"second": -8}),
        ("old CSR", {"second": "O_empty", "extra": "nelec_delta 0.5"}),
    ],
)
def test_a_ghost_has_no_nucleus_and_no_core(tmp_path, name, options):
    run = load_run(write(name, tmp_path, CHAIN, **options)).run
    assert (run.system.ghosts, run.core_densities[run.system.symbols[1]]) == ((1,), None)
    assert run.electrons == (6 if run.convention == "abacus" else 11)


OPENMX_LOG = "SCF= 1 NormRD= 1.0 Uele= -1.5\nSCF= 2 NormRD= 0.2 Uele= {}\n"
SIESTA_LOG = "reinit: System Label: o2\n   scf:    1 -4.0\n{}\n"


@pytest.mark.parametrize(
    ("name", "log", "good", "bad"),
    [
        ("scfout 3", "o2.out", OPENMX_LOG.format(-1.5000001), OPENMX_LOG.format(-1.4)),
        (
            "HSX 2",
            "RUN.out",
            SIESTA_LOG.format("SCF_NOT_CONV:\nSCF cycle converged"),
            SIESTA_LOG.format("SCF_NOT_CONV:"),
        ),
        ("HSX 0", "siesta.log", SIESTA_LOG.format(">> End of run"), SIESTA_LOG.format("")),
        (
            "old CSR",
            "OUT.o2/running_scf.log",
            "convergence is achieved",
            "!! convergence has not been achieved",
        ),
        (
            "new CSR",
            "OUT.o2/running_scf.log",
            "#SCF IS CONVERGED#",
            "#SCF IS CONVERGED#\n!!SCF IS NOT CONVERGED!!",
        ),
    ],
    ids=range(5),
)
def test_a_log_that_shows_no_convergence_gives_a_warning(tmp_path, name, log, good, bad):
    matrix = write(name, tmp_path, CHAIN, extra="scf.maxIter 2")
    save(tmp_path, log, good)
    load_run(matrix)
    save(tmp_path, log, bad)
    with pytest.warns(InputWarning, match=f"{log}: the run did not converge"):
        load_run(matrix)


@pytest.mark.parametrize(
    ("name", "extra", "doubt"),
    [
        ("scfout 3", "ESM.switch on2", "electrodes of ESM do not respond"),
        ("old CSR", "imp_sol 1", "solvent does not respond"),
        ("old CSR", "scf_nmax 1", "did not converge"),
    ],
)
def test_a_setting_that_limits_the_result_gives_a_warning(tmp_path, name, extra, doubt):
    with pytest.warns(InputWarning, match=doubt):
        load_run(write(name, tmp_path, model("chain", 2), extra=extra))


def test_openmx_finds_files_that_have_moved_or_says_which_it_lacks(tmp_path):
    matrix = writers.openmx(tmp_path / "run", CHAIN)
    shutil.move(tmp_path / "run/data", tmp_path / "library")
    with pytest.raises(InputError, match=r"no orbitals for O: O\.pao is not in .*--basis-dir"):
        load_run(matrix)
    for folder in ("library", "library/PAO"):
        assert set(load_run(matrix, tmp_path / folder).run.core_densities) == {"O", "Ob"}
    shutil.rmtree(tmp_path / "library/VPS")
    loaded = load_run(matrix, tmp_path / "library")
    assert loaded.run.core_densities == {}
    assert "O_PBE19.vps is not in" in loaded.records.missing["Ob"]
    with pytest.raises(InputError, match=r"atom 2 \(Ob\) has 8 functions in the matrices, but .* have 5"):
        load_run(writers.openmx(tmp_path, CHAIN, selection="s2p1"))


def test_openmx_may_write_into_a_folder_of_its_own(tmp_path):
    matrix = writers.openmx(tmp_path, CHAIN, "System.CurrrentDirectory ./out/")
    moved = save(tmp_path, "out/o2.scfout", matrix.read_bytes())
    matrix.unlink()
    for way in (moved, tmp_path / "o2.dat"):
        assert_is_model(load_run(way).run, CHAIN)


def test_the_first_hsx_corrects_a_saved_geometry_that_is_a_step_ahead(tmp_path):
    solid = model("solid")
    matrix = writers.siesta(tmp_path, solid, version=0)
    save(
        tmp_path,
        "o2.XV",
        writers.xv(replace(solid, cell=solid.cell * 1.01, positions=solid.positions * 1.05)),
    )
    system = load_run(matrix).run.system
    np.testing.assert_allclose(system.cell, solid.cell, atol=2e-6)
    np.testing.assert_allclose(np.diff(system.positions, axis=0), np.diff(solid.positions, axis=0), atol=2e-6)


def test_siesta_without_its_input_relies_on_the_log_or_says_that_it_cannot(tmp_path):
    matrix = writers.siesta(tmp_path, CHAIN, second=-8)
    (tmp_path / "input.fdf").unlink()
    loaded = load_run(matrix)
    assert (loaded.run.system.ghosts, loaded.records.functional_evidence) == ((1,), Evidence.NONE)
    check = "xc_check: Exchange-correlation functional:\nxc_check: {}\nSCF cycle converged"
    save(tmp_path, "out", SIESTA_LOG.format(check.format("GGA Perdew, Burke & Ernzerhof 1996")))
    assert_is_model(load_run(matrix).run, CHAIN)
    save(tmp_path, "out", SIESTA_LOG.format(check.format("Ceperley-Alder")))
    loaded = load_run(matrix)
    assert (loaded.run.functional, loaded.records.functional_evidence) == ("lda", Evidence.RECORD)


def test_a_renamed_siesta_file_says_whose_settings_it_takes(tmp_path):
    renamed = writers.siesta(tmp_path, CHAIN).rename(tmp_path / "copy.HSX")
    with pytest.warns(InputWarning, match=r"taken from .*input\.fdf, although that has another SystemLabel"):
        assert_is_model(load_run(renamed).run, CHAIN)


def test_a_damaged_siesta_input_is_not_passed_over(tmp_path):
    matrix = writers.siesta(tmp_path, CHAIN, "%block DFTU.Proj")
    with pytest.raises(InputError, match=r"input\.fdf, line 2: the block has no %endblock"):
        load_run(matrix)


@pytest.mark.parametrize("version", [1, 2])
def test_abacus_takes_its_functional_from_the_pseudopotential(tmp_path, version):
    matrix = writers.abacus(tmp_path, CHAIN)
    save(tmp_path, "O.upf", writers.upf("SLA PW PBX PBC", version=version))
    assert load_run(matrix).run.core_densities["O"](0.0) == pytest.approx(0.25)
    save(tmp_path, "O.upf", writers.upf(kind="US", version=version))
    with pytest.raises(InputError, match="ultrasoft"):
        load_run(matrix)
    save(tmp_path, "O.upf", writers.upf("SLA PZ NOGX NOGC", version=version))
    assert load_run(matrix).run.functional == "lda"
    edit(tmp_path / "INPUT", "nspin", "dft_functional PBE\nnspin")
    assert load_run(matrix).run.functional == "pbe"


def test_abacus_counts_its_electrons_from_whatever_is_there(tmp_path):
    def electrons():
        loaded = load_run(matrix)
        assert "O.upf is not in" in loaded.records.missing["O"]
        return loaded.run.electrons

    matrix = writers.abacus(tmp_path, CHAIN, "dft_functional pbe")
    (tmp_path / "O.upf").unlink()
    with pytest.raises(InputError, match="number of electrons is unknown"):
        load_run(matrix)
    save(
        tmp_path,
        "OUT.o2/istate.info",
        "BAND Energy(ev) Occupation Kpoint = 1 (0 0 0)\n1 -5.0 2.0\n2 -1 1.5\n" * 2,
    )
    assert electrons() == 7
    save(tmp_path, "OUT.o2/running_scf.log", "  AUTOSET number of electrons:  = 12\n")
    assert electrons() == 12
    save(tmp_path, "OUT.o2/INPUT", "INPUT_PARAMETERS\nnelec 9.5 #input number of electrons\nocp_set  #set\n")
    assert electrons() == 9.5


@pytest.mark.parametrize(
    ("new", "calculation", "saved"),
    [(False, "md", "STRU/STRU_MD_3"), (False, "relax", "STRU_ION_D"), (True, "md", "")],
)
def test_abacus_gives_the_last_step_with_its_own_geometry(tmp_path, new, calculation, saved):
    moved = replace(CHAIN, positions=CHAIN.positions * 1.1)
    matrix = writers.abacus(tmp_path, CHAIN, f"calculation {calculation}", new)
    for path in matrix.parent.iterdir():
        path.write_text(path.read_text() + writers.csr(moved, int(path == matrix), new, step=3))
    save(matrix.parent, saved or "unused", writers.stru(moved))
    run = load_run(tmp_path).run
    np.testing.assert_allclose(run.system.positions, moved.positions, atol=1e-5)
    assert_is_model(run, moved)


def test_abacus_matrices_belong_to_the_atoms_inside_the_cell(tmp_path):
    matrix = writers.abacus(tmp_path, CHAIN)
    save(
        tmp_path,
        "STRU",
        writers.stru(replace(CHAIN, positions=CHAIN.positions - np.outer([0, 1], CHAIN.cell[1]))),
    )
    np.testing.assert_allclose(load_run(matrix).run.system.positions, CHAIN.positions)


def test_complex_abacus_matrices_are_refused(tmp_path):
    matrix = writers.abacus(tmp_path, CHAIN)
    matrix.write_text(
        "STEP: 0\nMatrix Dimension of H(R): 2\nMatrix number of H(R): 1\n0 0 0 1\n(1.0e+00,0.5)\n0\n0 1 1\n"
    )
    with pytest.raises(InputError, match="non-collinear"):
        load_run(matrix)


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_off_anywhere_or_too_long_is_refused(tmp_path, name):
    path = write(name, tmp_path, CHAIN)
    data = path.read_bytes()
    for content in [data[:end] for end in np.geomspace(1, len(data) - 2, 25).astype(int)] + [data + b"1 2 3"]:
        with pytest.raises(InputError, match=r"cut off|damaged|the line ends"):
            load_run(save(path.parent, path.name, content))


def test_a_file_past_the_limits_is_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="at most 100,000 atoms"):
        load_run(save(tmp_path, "many.scfout", writers.i4(100_001, 12, 0, 0, 0, 0, 1)))
    with pytest.raises(InputError, match="this is version 2"):
        load_run(save(tmp_path, "odd.scfout", writers.i4(2, 8, 0, 0, 0, 0, 1)))
    with pytest.raises(InputError, match="number of orbitals must be from 1 to 100,000"):
        load_run(save(tmp_path, "wide.HSX", writers.i4(16, 2**30, 2**30, 1, 1, 16)))
    monkeypatch.setattr(files, "MAX_UNZIPPED_BYTES", 2**20)
    with pytest.raises(InputError, match="unzips to more than the limit of 1 MB"):
        load_run(save(tmp_path, "bomb.HSX.gz", gzip.compress(bytes(2**21))))
    monkeypatch.setattr(files, "MAX_MATRIX_BYTES", 2**30)
    with open(tmp_path / "huge.TSHS", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="larger than the limit of 1 GB"):
        load_run(tmp_path / "huge.TSHS")


@pytest.fixture(
    scope="module", params=["scfout 3", "scfout 0", "HSX 0", "HSX 2", "TSHS", "TSHS 0", "old CSR", "new CSR"]
)
def sound_file(request, tmp_path_factory):
    path = write(request.param, tmp_path_factory.mktemp("run"), CHAIN)
    return path, path.read_bytes()


PATCHES = [
    b"\xff" * 4,
    bytes(4),
    b"\xff\xff\xff\x7f",
    b"\x01\0\0\0",
    b"\0\0\0\x80",
    b"9999",
    b" -1 ",
    b"\x7f",
    b"\n",
]


@pytest.mark.filterwarnings("ignore::aiida_liberi.errors.InputWarning")
@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(
    patches=st.lists(
        st.tuples(st.floats(0, 1), st.booleans(), st.sampled_from(PATCHES)), min_size=1, max_size=3
    )
)
def test_a_mutated_file_gives_a_run_or_our_own_error(sound_file, patches):
    path, data = sound_file[0], bytearray(sound_file[1])
    for depth, from_end, patch in patches:  # The counts that steer a reader are near the two ends.
        at = 4 * int(len(data) ** depth / 4)
        at = max(len(data) - 4 - at, 0) if from_end else at
        data[at : at + len(patch)] = patch
    with contextlib.suppress(InputError, ResourceError):
        assert np.isfinite(load_run(save(path.parent, path.name, bytes(data))).run.hamiltonian()).all()


@pytest.mark.parametrize("name", ["old CSR", "new CSR"])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_csr_file_that_an_editor_saved_is_read(tmp_path, name, encoding, newline):
    path = write(name, tmp_path, CHAIN)
    path.write_text(path.read_text(), encoding, newline=newline)
    assert_is_model(load_run(path).run, CHAIN)


def test_loading_a_run_needs_no_aiida_and_no_integrals(tmp_path):
    script = "import sys; from aiida_liberi.formats.runs import load_run; load_run(sys.argv[1]); print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", script, writers.siesta(tmp_path, CHAIN)], capture_output=True, check=True
    )
    modules = set(result.stdout.split())
    assert b"aiida_liberi.formats.runs" in modules
    assert not modules & {b"aiida", b"dask", b"aiida_liberi.engine.overlaps", b"aiida_liberi.engine.quartets"}
