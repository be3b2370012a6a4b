import numpy as np
import pytest
from pyscf.pbc import df, gto

import aiida_liberi as liberi
from aiida_liberi.engine.quartets import tiling
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import Twin

BASIS = {"He": [[0, [0.7, 1]], [1, [0.8, 1]]], "Be": [[0, [0.6, 1]]]}
SYMBOLS, POSITIONS = ["He", "Be"], np.array([[0.1, 0, 0.2], [1.5, 1.2, 1.0]])
CELL, OMEGA = np.array([[4.6, 0.2, 0], [0.9, 4.8, 0.1], [0.3, -0.5, 5.0]]), 0.4


def crystal(directions=3, positions=POSITIONS):
    return Twin(SYMBOLS, positions, BASIS, cell=CELL[:directions]).system


def hermitian(count, size=5):
    real, imaginary = np.random.default_rng(0).normal(0, 0.15, (2, count, size, size))
    return real + real.swapaxes(1, 2) + (1j * (imaginary - imaginary.swapaxes(1, 2)) if count > 1 else 0)


def energies(system, density, kmesh=None):
    matrices = liberi.jk(system, density, 1e-9, OMEGA, kmesh)
    return np.einsum("kij,akji->a", density, matrices).real / (2 * len(density))


@pytest.mark.parametrize("kmesh", [(1, 1, 1), (2, 2, 2), (3, 1, 1)])
def test_j_and_k_match_pyscfs_plane_wave_sums(kmesh):
    cell = gto.M(
        atom=list(zip(SYMBOLS, POSITIONS, strict=True)),
        a=CELL,
        basis=BASIS,
        unit="bohr",
        mesh=[21] * 3,
        precision=1e-12,
    )
    points = cell.make_kpts(kmesh)
    density, overlap = hermitian(len(points)), np.array(cell.pbc_intor("int1e_ovlp", kpts=points))
    coulomb, exchange = df.FFTDF(cell, points).get_jk(density, kpts=points, omega=-OMEGA, exxdiv=None)
    constant = np.pi / (OMEGA**2 * cell.vol * len(points))  # the G = 0 term, which FFTDF leaves out
    coulomb = coulomb + constant * np.einsum("kij,kji", density, overlap) * overlap
    exchange = exchange + constant * overlap @ density @ overlap
    ours = liberi.jk(crystal(), density, 1e-7, OMEGA, kmesh, convention="pyscf")
    assert np.abs(ours[0] - coulomb).max() < 1e-6
    assert np.abs(ours[1] - exchange).max() < 1e-6


@pytest.mark.parametrize("directions", [1, 2, 3])
def test_a_doubled_cell_has_the_same_energy_per_cell(directions):
    density = hermitian(2).real
    home, next_door = (density[0] + density[1]) / 2, (density[0] - density[1]) / 2
    positions, cell = np.vstack([POSITIONS, POSITIONS + CELL[0]]), (CELL * [[2], [1], [1]])[:directions]
    doubled = liberi.System(SYMBOLS * 2, positions, crystal().bases, cell=cell)
    twice = energies(doubled, np.block([[home, next_door], [next_door, home]])[None])
    assert twice / 2 == pytest.approx(energies(crystal(directions), density, (2, 1, 1)), abs=1e-8)


def test_the_longer_tasks_of_a_large_job_hold_the_same_quartets(monkeypatch):
    usual, longer = {}, {}
    expected = liberi.jk(crystal(), hermitian(1), omega=OMEGA, report=usual)
    monkeypatch.setattr(tiling, "_FEW_TASKS", 1)
    assert np.array(liberi.jk(crystal(), hermitian(1), omega=OMEGA, report=longer)) == pytest.approx(
        np.array(expected), abs=1e-12
    )
    assert longer["tasks"] < usual["tasks"]
    assert longer["blocks"] == usual["blocks"]


def test_an_atom_may_lie_outside_the_cell():
    moved = crystal(positions=POSITIONS + np.array([[0, 0, 0], [7, -3, 2]]) @ CELL)
    assert energies(moved, hermitian(1)) == pytest.approx(energies(crystal(), hermitian(1)), abs=1e-8)


@pytest.mark.parametrize(("directions", "kmesh"), [(3, (1, 1, 1)), (2, (3, 2, 1))])
def test_forces_match_finite_differences(directions, kmesh):
    density, step = 3 * hermitian(np.prod(kmesh)), np.array([[0.3, -0.5, 0.2], [-0.1, 0.4, 0.6]]) * 0.01
    ours = np.einsum("eax,ax->e", liberi.jk_gradient(crystal(directions), density, 1e-8, OMEGA, kmesh), step)
    values = [energies(crystal(directions, POSITIONS + n * step), density, kmesh) for n in (-2, -1, 1, 2)]
    assert np.abs(ours).min() > 1e-5
    assert ours == pytest.approx(np.dot([1, -8, 8, -1], values) / 12, abs=1e-8)


def test_stored_integrals_are_found_by_their_lattice_vectors(tmp_path):
    settings, cells = Settings(omega=OMEGA, tolerance=1e-8), np.arange(-2, 3)
    write_integrals(
        tmp_path / "chain.h5", overlaps_of(crystal(1), settings, Resources()), settings, Resources()
    )
    exact = Twin(SYMBOLS * 5, np.vstack([POSITIONS + n * CELL[0] for n in cells]), BASIS).integrals(
        omega=OMEGA
    )
    exact, random, found = exact.reshape((5, 5) * 4), np.random.default_rng(0), []
    with IntegralsFile(tmp_path / "chain.h5") as file:
        for (i, j, k, l), (b, c, d) in zip(
            random.integers(0, 5, (400, 4)), random.integers(-1, 2, (400, 3)), strict=True
        ):
            found.append(file.value(i, j, k, l, np.outer([b, c, d], [1, 0, 0])))
            assert found[-1] == pytest.approx(exact[2, i, 2 + b, j, 2 + c, k, 2 + d, l], abs=1e-8)
        with pytest.raises(liberi.InputError, match="not periodic"):
            file.value(0, 0, 0, 0, np.eye(3, dtype=int))
    assert np.sum(np.abs(found) > 1e-5) > 40


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: liberi.jk(crystal(), np.eye(5)), "do not converge"),
        (lambda: liberi.eri(crystal(), omega=OMEGA), "lattice vectors"),
        (lambda: liberi.jk(crystal(1), hermitian(2), omega=OMEGA, kmesh=(1, 2, 1)), "not periodic"),
        (lambda: liberi.jk(crystal(), hermitian(2), omega=OMEGA, kmesh=(2, 2, 1)), r"needs \(4, 5, 5\)"),
        (
            lambda: liberi.jk(Twin(SYMBOLS, POSITIONS, BASIS).system, hermitian(1), kmesh=(1, 1, 1)),
            "needs a crystal",
        ),
        (lambda: liberi.one_electron(crystal()), "Ewald"),
    ],
)
def test_what_a_crystal_cannot_give_is_refused_with_the_reason(call, cause):
    with pytest.raises(liberi.InputError, match=cause):
        call()


@pytest.mark.system
def test_errors_of_one_sign_in_a_dense_solid_on_a_coarse_mesh_stay_within_the_tolerance():
    system = Twin(["Li", "H"], [[0, 0, 0], [3.8, 0, 0]], "sto-3g", cell=3.8 * (1 - np.eye(3))).system
    density = np.tile(np.diag([2, 0.1, 0.05, 0.05, 0.05, 0.6]), (8, 1, 1))
    loose, tight = (
        liberi.exchange(system, density, each, 0.25, (2, 2, 2), workers=1) for each in (1e-3, 1e-4)
    )
    assert np.abs(loose - tight).max() < 1e-3
