"""TREXIO's own reader gets the integrals, the orbitals and the Hartree-Fock energy back."""

import sys

import numpy as np
import pytest
import trexio
from pyscf import ao2mo

from aiida_liberi import Basis, InputError, Shell, System, write_trexio
from tests.libcint import SMALL, WATER, Twin
from tests.trexio_files import hartree_fock_energy, repulsion

BASIS = {"O": [[0, [30.0, 0.4], [6.0, 0.7]], *SMALL["O"]], "H": SMALL["H"]}
# libcint's p is x, y, z and its d has m = -2…2. TREXIO has m = 0, 1, -1, 2, -2.
ORDER = [0, 1, 2, 5, 3, 4, 8, 9, 7, 10, 6, 11, 14, 12, 13, 15, 18, 16, 17]


@pytest.fixture(scope="module")
def twin():
    return Twin(*WATER, BASIS)


@pytest.fixture(scope="module")
def file(twin, tmp_path_factory):
    path = tmp_path_factory.mktemp("trexio") / "water.trexio"
    path.write_text("an older file")
    write_trexio(twin.system, path, workers=1)
    with trexio.File(str(path), "r", trexio.TREXIO_HDF5) as opened:
        yield opened


def test_the_integrals_and_the_energy_are_libcints(twin, file):
    exact = twin.mol.intor("int2e")[np.ix_(*[ORDER] * 4)]
    np.testing.assert_allclose(repulsion(file, "ao"), exact, atol=1e-6, rtol=0)
    for name, theirs in {"kinetic": "int1e_kin", "potential_n_e": "int1e_nuc"}.items():
        ours = getattr(trexio, f"read_ao_1e_int_{name}")(file)
        np.testing.assert_allclose(ours, twin.mol.intor(theirs)[np.ix_(ORDER, ORDER)], atol=1e-6, rtol=0)
    assert hartree_fock_energy(file) == pytest.approx(twin.mol.RHF().kernel(), abs=1e-5)


def test_the_basis_as_trexio_evaluates_it_is_libcints(twin, file):
    def read(name):
        return getattr(trexio, f"read_{name}")(file)

    point = np.array([0.3, 0.5, -0.4])
    tables = [read(f"basis_{name}") for name in ("nao_grid_start", "nao_grid_size", "nao_grid_radius")]
    values = []
    for shell, (atom, l) in enumerate(
        zip(read("basis_nucleus_index"), read("basis_shell_ang_mom"), strict=True)
    ):
        x, y, z = vector = point - read("nucleus_coord")[atom]
        r, root = np.linalg.norm(vector), np.sqrt(3)
        solid = [
            [1],
            [z, x, y],
            [(3 * z * z - r * r) / 2, root * x * z, root * y * z, root * (x * x - y * y) / 2, root * x * y],
        ]
        u = r * trexio.evaluate_nao_radial(
            shell, r, *tables, read("basis_interpolator_phi"), read("basis_shell_factor")
        )
        values += [u / r ** read("basis_r_power")[shell] * each for each in solid[l]]
    exact = twin.mol.eval_gto("GTOval", point[None])[0, ORDER]
    np.testing.assert_allclose(values * read("ao_normalization"), exact, atol=1e-9, rtol=0)
    own = slice(tables[1][0])
    for name, slope in (("phi", "grad"), ("grad", "lap")):
        differences = np.gradient(read(f"basis_nao_grid_{name}")[own], tables[2][own])
        np.testing.assert_allclose(
            read(f"basis_nao_grid_{slope}")[own][2000:-1], differences[2000:-1], atol=2e-3
        )


def test_chosen_orbitals_come_with_their_own_integrals(twin, tmp_path):
    columns = twin.mol.RHF().run().mo_coeff[:, 2:6]
    write_trexio(twin.system, tmp_path / "a.trexio", orbitals=columns, convention="pyscf", workers=1)
    with trexio.File(str(tmp_path / "a.trexio"), "r", trexio.TREXIO_HDF5) as file:
        assert not trexio.has_ao_2e_int_eri(file)
        np.testing.assert_array_equal(trexio.read_mo_coefficient(file), columns[ORDER].T)
        np.testing.assert_allclose(trexio.read_mo_1e_int_overlap(file), np.eye(4), atol=1e-6)
        exact = ao2mo.restore(1, ao2mo.full(twin.mol, columns), 4)
        np.testing.assert_allclose(repulsion(file, "mo"), exact, atol=1e-6, rtol=0)


def test_pseudo_orbitals_get_no_attraction_by_bare_nuclei(tmp_path, monkeypatch):
    atom = System(["Mg"], [[0, 0, 0]], {"Mg": Basis([Shell.slater(1, 0, 0.8)], pseudo=True)})
    write_trexio(atom, tmp_path / "a.trexio", workers=1)
    with trexio.File(str(tmp_path / "a.trexio"), "r", trexio.TREXIO_HDF5) as file:
        assert repulsion(file, "ao").item() == pytest.approx(0.5, abs=1e-6)
        assert not trexio.has_ao_1e_int_core_hamiltonian(file)
        assert not trexio.has_nucleus_repulsion(file)
    monkeypatch.setitem(sys.modules, "trexio", None)
    with pytest.raises(InputError, match=r"pip install 'aiida-liberi\[trexio\]'"):
        write_trexio(atom, tmp_path / "b.trexio")
