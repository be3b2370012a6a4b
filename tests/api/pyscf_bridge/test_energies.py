"""Energies through the bridge, against closed forms and PySCF's own integrals."""

import numpy as np
import pytest
from pyscf import gto
from pyscf.tools import fcidump

from aiida_liberi import Basis, InputError, InputWarning, Shell, System, eri, load_basis
from aiida_liberi.api.pyscf_bridge import to_pyscf, write_fcidump
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.electrons.mean_field import annealed_density
from tests.libcint import WATER, Twin

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


def slater_atom(element, zeta, pseudo=False):
    return System([element], [[0, 0, 0]], {element: Basis([Shell.slater(1, 0, zeta)], pseudo=pseudo)})


@pytest.mark.parametrize("zeta", [0.7, 5.7])
def test_a_slater_function_repels_itself_by_five_eighths_of_zeta(zeta):
    assert eri(slater_atom("H", zeta), 1e-8, workers=1).item() == pytest.approx(5 * zeta / 8, abs=1e-8)


def test_helium_and_its_ion_have_their_closed_form_energies():
    assert to_pyscf(slater_atom("He", 27 / 16), 1e-8, workers=1).kernel() == pytest.approx(
        -2.84765625, abs=1e-8
    )
    assert to_pyscf(slater_atom("He", 2), charge=1, workers=1).kernel() == pytest.approx(-2, abs=1e-6)


def test_tabulated_water_has_pyscfs_energies_also_through_fcidump(tmp_path):
    twin = Twin(*WATER, "cc-pvdz")
    exact, ours = twin.mol.RHF().run(), to_pyscf(twin.system, workers=1).run()
    assert ours.converged
    assert ours.e_tot == pytest.approx(exact.e_tot, abs=1e-5)
    assert ours.MP2().run().e_tot == pytest.approx(exact.MP2().run().e_tot, abs=1e-5)
    assert ours.CCSD().run().e_tot == pytest.approx(exact.CCSD().run().e_tot, abs=1e-5)
    write_fcidump(twin.system, tmp_path / "FCIDUMP", workers=1)
    read = fcidump.to_scf(str(tmp_path / "FCIDUMP")).run(chkfile=None)
    assert read.e_tot == pytest.approx(ours.e_tot, abs=1e-7)
    assert read.e_tot == pytest.approx(exact.e_tot, abs=1e-5)


def test_an_open_shell_with_a_ghost_has_pyscfs_energy():
    positions, basis = [[0, 0, 0], [0, 0, 1.5], [0, 1.6, 0.4]], {"H": load_basis("6-31g", element="H")}
    atoms = list(zip(["H", "H", "ghost-H"], positions, strict=True))
    exact = gto.M(atom=atoms, basis="6-31g", unit="bohr", spin=2).UHF().run()
    ours = to_pyscf(System(["H"] * 3, positions, basis, ghosts=[2]), spin=2, workers=1).run()
    assert ours.MP2().run().e_tot == pytest.approx(exact.MP2().run().e_tot, abs=1e-5)


@pytest.mark.parametrize(
    ("atoms", "basis", "spin"),
    [
        ("N 0 0 0; N 0 0 1.1", "sto-3g", 0),
        ("B 0 0 0; H 0 0 1.23", "6-31g", 0),
        ("O 0 0 0; O 0 0 1.21", "6-31g", 2),
    ],
)
def test_the_first_density_leads_to_the_ground_state(atoms, basis, spin):
    mol = gto.M(atom=atoms, basis=basis, spin=spin)
    field = mol.HF()
    own = Hamiltonian(field.get_ovlp(), field.get_hcore(), 0, mol.nelectron, spin)
    start = annealed_density(own, mol.intor("int2e", aosym="s8"))
    assert field.kernel(start) == pytest.approx(mol.HF().kernel(), abs=1e-6)


def test_pseudo_orbitals_need_the_users_own_hamiltonian(tmp_path):
    system = slater_atom("Mg", 0.8, pseudo=True)
    with pytest.raises(InputError, match=r"Mg has pseudo-orbitals, .* your own core Hamiltonian"):
        to_pyscf(system)
    with pytest.raises(InputError, match="Mg has pseudo-orbitals"):
        write_fcidump(system, tmp_path / "FCIDUMP")
    with pytest.raises(InputError, match="number of valence electrons"):
        to_pyscf(system, core=[[-0.5]])
    energy = to_pyscf(system, core=[[-0.5]], electrons=2, constant=3, workers=1).kernel()
    assert energy == pytest.approx(2 * -0.5 + 5 * 0.8 / 8 + 3, abs=1e-6)


def test_a_basis_without_a_core_gets_a_warning():
    with pytest.warns(InputWarning, match="Mg has no function like a 1s core"):
        to_pyscf(slater_atom("Mg", 0.8), electrons=2, workers=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spin": 1}, "no state of 2 electrons of which 1 are unpaired"),
        ({"spin": 2}, "do not fit in 1 functions"),
        ({"charge": 0.5}, "charge must be a whole number"),
        ({"charge": 1, "electrons": 1}, "not both"),
        ({"core": np.eye(2)}, "has shape"),
        ({"constant": np.nan}, "must be finite"),
    ],
)
def test_impossible_states_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        to_pyscf(slater_atom("He", 1.7), **options)


def test_the_hydrogen_molecule_ion_has_its_closed_form_energy_in_slater_functions():
    r = 2.5
    system = System(["H", "H"], [[0, 0, 0], [0, 0, r]], {"H": Basis([Shell.slater(1, 0, 1.0)])})
    overlap = np.exp(-r) * (1 + r + r**2 / 3)
    coulomb, resonance = 1 / r - np.exp(-2 * r) * (1 + 1 / r), np.exp(-r) * (1 + r)
    exact = -0.5 + 1 / r - (coulomb + resonance) / (1 + overlap)
    assert to_pyscf(system, charge=1, workers=1).kernel() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "charge", "published"),
    [
        ("he.slater", 0, -2.861679996),
        ("li.cat", 1, -7.236415201),
        ("ne.slater", 0, -128.547098079),
        # Its overlap has the eigenvalue 9.5e-7, which PySCF by itself drops at a cost of 2.4e-5.
        pytest.param("zn.slater", 0, -1777.848115134, marks=pytest.mark.system),
    ],
)
def test_kogas_bases_give_his_energies(shared, name, charge, published):
    basis = load_basis(shared / "basis/slater" / name)
    atom = System([basis.element], [[0, 0, 0]], {basis.element: basis})
    assert to_pyscf(atom, charge=charge, workers=1).kernel() == pytest.approx(published, abs=1e-7)
