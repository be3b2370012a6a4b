"""The codes' own runs are read or refused for the right reason, and give the codes' own eigenvalues."""

import re
import shutil

import numpy as np
import pytest
from scipy.linalg import eigvalsh

from aiida_liberi import InputError, InputWarning
from aiida_liberi.formats.pseudopotentials.ion import core_of, ion_tables
from aiida_liberi.formats.runs import load_run
from aiida_liberi.formats.runs.abacus.csr import read_csr
from aiida_liberi.formats.runs.siesta.matrices import read_hsx
from aiida_liberi.formats.runs.sparse import blocks_of_elements
from aiida_liberi.formats.text.source import Source
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


def read(path, basis_dir=None):
    """The reader's run, once its overlap has been checked. The check of its Hamiltonian has tests of its own."""
    run = load_run(path, basis_dir).run
    check_run(run, Resources())
    return run


def openmx(shared, name):
    return read(shared / "runs/openmx" / name, shared / "runs/openmx/DFT_DATA19")


@pytest.mark.parametrize(
    ("name", "electrons"), [("si", 8), ("gaas", 28), ("mgo", 14), ("nio", 44), ("fe", 14)]
)
def test_openmx_crystals_give_their_band_files(shared, name, electrons):
    run = openmx(shared, name)
    lines = (shared / f"runs/openmx/{name}/{name}.Band").read_text().splitlines()
    rows = [np.array(line.split(), float) for line in lines[3 + int(lines[2]) :] if line.strip()]
    k = np.array(rows[:: 2 * run.spins])[:, 1:]
    expected = np.reshape(rows[1::2], (len(k), run.spins, -1)).swapaxes(0, 1)
    np.testing.assert_allclose(
        run.levels(k[::5])[..., : electrons // 2 + 4], expected[:, ::5, : electrons // 2 + 4], atol=1e-7
    )
    assert (run.electrons, run.system.pbc) == (electrons, (True, True, True))


@pytest.mark.parametrize(
    ("name", "electrons", "periodic"),
    [
        ("water", 8, False),
        ("water_f", 8, False),
        ("trap_charged", 1, False),
        ("trap_nocell", 2, False),
        ("trap_opt", 2, False),
        ("trap_cluster_images", 2, True),
        ("trap_wrap", 2, True),
    ],
)
def test_small_openmx_runs_give_the_levels_of_their_logs(shared, name, electrons, periodic):
    run = openmx(shared, name)
    log = (shared / f"runs/openmx/{name}/{name}.out").read_text().rpartition("Eigenvalues (Hartree)")[2]
    point = re.search(r"k1=\s*(\S+) k2=\s*(\S+) k3=\s*(\S+)", log)
    expected = np.array(re.findall(r"(?m)^ +\d+ +(-?\d+\.\d{14}) +(-?\d+\.\d{14})$", log)[:2], float).T
    levels = run.levels(np.array(point.groups(), float) * run.system.pbc if point else None)
    np.testing.assert_allclose(levels[:, :2], expected[: run.spins], atol=1e-5 if point else 1e-8)
    assert (run.electrons, run.system.periodic) == (electrons, periodic)


def test_openmx_geometry_is_that_of_the_matrices(shared):
    wrapped = openmx(shared, "trap_wrap/trap_wrap.dat").system
    np.testing.assert_allclose((wrapped.positions @ np.linalg.inv(wrapped.cell))[:, 0], [0.9, 0.15])
    relaxed = openmx(shared, "trap_opt").system.positions * 0.529177249
    np.testing.assert_allclose(relaxed[0], [3.09117, 2.19407, 1.29407], atol=1e-5)


def test_core_densities_hold_their_known_charges(shared):
    for label, core in openmx(shared, "gaas").core_densities.items():
        r, weights = core.quadrature()
        assert 4 * np.pi * weights @ (core(r) * r**2) == pytest.approx(
            {"Ga": 4.5397, "As": 3.8479}[label], abs=1e-4
        )
    for suffix in ("", ".xml", ".nc"):
        r, density = core_of(ion_tables(Source.read(shared / f"runs/siesta/si_5.4/Si.ion{suffix}")))
        assert (r[-1], density[0]) == pytest.approx((2.8758798, 0.2243149))
    assert read(shared / "runs/siesta/si_4.1").core_densities == {"Si": None}


def siesta_levels(folder, cell):
    """Some k points in reciprocal vectors, and their eigenvalues in eV as (spins, points, bands)."""
    words = next(folder.glob("*.EIG")).read_text().split()
    bands, spins, points = map(int, words[1:4])
    levels = np.array(words[4:], float).reshape(points, -1)[:, 1:].reshape(points, spins, bands)
    k = np.loadtxt(next(folder.glob("*.KP")), skiprows=1, ndmin=2)[:, 1:4] @ cell.T / (2 * np.pi)
    return k[::23], levels[::23].swapaxes(0, 1)


@pytest.mark.parametrize(
    ("name", "hartree"),
    [
        ("si_4.1/si.HSX", 27.2116),
        ("si_4.1/si.TSHS", 27.2116),
        ("water_4.1/h2o.fdf", 27.2116),
        ("water_4.1/h2o.TSHS", 27.2116),
        ("si_5.1/Si_pdos.HSX", 27.211386),
        ("si_5.1/Si_pdos.TSHS", 27.211386),
        ("si_5.4/Si.fdf", 27.211386),
    ],
)
def test_siesta_runs_give_their_eig_files(shared, name, hartree):
    run = read(path := shared / "runs/siesta" / name)
    assert run.system.periodic == name.startswith("si")
    k, expected = siesta_levels(path.parent, run.system.cell if run.system.periodic else np.eye(3))
    np.testing.assert_allclose(run.levels(k)[..., :8] * hartree, expected[..., :8], atol=5e-5)


@pytest.mark.parametrize("name", ["srtio3_lda/SrTiO3.HSX", "mgco3_md_gamma/md_nose.HSX"])
def test_the_matrices_of_two_spins_and_of_a_folded_run_give_their_eig_files(shared, name):
    content = read_hsx(path := shared / "runs/siesta" / name)
    k, expected = siesta_levels(path.parent, content.cell)
    overlap, *hamiltonians = blocks_of_elements(name, content.sizes, [content.matrices()]).at(k[-1])
    levels = np.array([eigvalsh(hamiltonian, overlap) for hamiltonian in hamiltonians])
    np.testing.assert_allclose(levels[:, :25] * 27.211386, expected[:, -1, :25], atol=5e-5)


def test_abacus_gives_its_istate_file(shared):
    run = read(shared / "runs/abacus/mos2")
    assert (run.electrons, run.system.pbc) == (26, (True, True, False))
    assert run.core_densities == {
        "Mo": None,
        "S": None,
    }  # The log says so; the pseudopotentials are not there.
    for part in (shared / "runs/abacus/mos2/OUT.ABACUS/istate.info").read_text().split("BAND")[1:]:
        heading, *rows = part.strip().splitlines()
        k, expected = np.array(heading.rpartition("(")[2].strip(") ").split(), float), np.loadtxt(rows)[:, 1]
        np.testing.assert_allclose(run.levels(k)[0, : len(expected)] * 2 * 13.605698, expected, atol=2e-6)


def test_the_new_layout_of_abacus_gives_its_first_block(shared):
    content = read_csr(shared / "runs/abacus/new_layout/sr_nao.csr")
    cells, values = blocks_of_elements("S", np.full(2, content.size // 2), [content.elements]).dense()
    assert cells.tolist() == [[-1, 0, 0], [0, 0, 0]]
    assert (values[0, 0, 0, 4], values[0, 0, 7, 7]) == (2.55028e-02, -9.83160e-04)
    np.testing.assert_allclose(content.fractions[1] @ content.cell, [15.3 / 4] * 3, rtol=1e-5)


@pytest.mark.parametrize("name", ["openmx/trap_unconverged", "abacus/si"])
def test_runs_that_did_not_converge_are_read_with_a_warning(shared, name):
    with pytest.warns(InputWarning, match="did not converge"):
        read(shared / "runs" / name, shared / "runs/openmx/DFT_DATA19")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("openmx/o2_soc", "spin-orbit"),
        ("siesta/o2_tilted", "non-collinear"),
        ("siesta/soc_fe_nc", "spin-orbit"),
        ("siesta/trap_excited", "SingleExcitation"),
        ("siesta/trap_setup_only", "HSetupOnly"),
        ("abacus/new_layout", "the Hamiltonian is missing"),
    ],
)
def test_the_other_runs_are_refused_for_the_right_reason(shared, name, reason):
    with pytest.raises(InputError, match=reason):
        load_run(shared / "runs" / name)


def test_the_orbitals_of_another_run_are_noticed(shared, tmp_path):
    with pytest.raises(InputError, match=r"overlap matrix differs .* orbital file .*Si\.ion"):
        read(shared / "runs/siesta/si_4.1", shared / "runs/siesta/si_5.4")
    shutil.copy(shared / "runs/openmx/DFT_DATA19/PAO/O5.0.pao", tmp_path / "O6.0.pao")
    shutil.copy(shared / "runs/openmx/DFT_DATA19/PAO/O6.0.pao", tmp_path / "O5.0.pao")
    shutil.copy(shared / "runs/openmx/DFT_DATA19/PAO/H5.0.pao", tmp_path)
    with pytest.raises(InputError, match=r"O[56]\.0\.pao"):
        read(shared / "runs/openmx/water", tmp_path)
