"""A structure and the texts that name bases make a system."""

import warnings

import numpy as np
import pytest
from ase import Atoms

from aiida_liberi import Basis, InputError, InputWarning, Shell
from aiida_liberi.formats.systems.loading import load_bases, load_system, read_system
from tests.formats.samples import BOHR, CELL, ORBITALS, STRUCTURES, WATER, dat, fdf, save, stru, xyz

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with the structures in it and the orbitals of O and H in ``orbitals``."""
    monkeypatch.chdir(tmp_path)
    for name, text in {**STRUCTURES, "orbitals/O.txt": ORBITALS["O.txt"]}.items():
        save(tmp_path, name, text)
    for suffix, old, new in [("pao", "s 8", "s 1"), ("ion.xml", "> 8 <", "> 1 <"), ("orb", "t O", "t H")]:
        save(tmp_path, f"orbitals/O.{suffix}", ORBITALS[f"O.{suffix}"])
        save(tmp_path, f"orbitals/H.{suffix}", ORBITALS[f"O.{suffix}"].replace(old, new))
    return tmp_path


def compositions(system):
    return {label: basis.composition for label, basis in system.bases.items()}


@pytest.mark.parametrize(
    ("name", "suffix", "size"), [("water.dat", "pao", 7), ("water.fdf", "ion.xml", 24), ("STRU", "orb", 24)]
)
def test_a_codes_input_and_its_orbital_directory_are_enough(folder, name, suffix, size):
    loaded = load_system(name, basis_dir="orbitals", periodic=False)
    assert (loaded.system.size, loaded.system.elements) == (size, ("O", "H", "H"))
    assert [str(path) for path in loaded.sources.values()] == [f"orbitals/O.{suffix}", f"orbitals/H.{suffix}"]
    with pytest.raises(InputError, match=r"no basis for O: O\..* is not in .*--basis-dir"):
        load_system(name, periodic=False)


def test_orbitals_are_found_where_the_code_itself_looks(folder):
    save(folder, "INPUT", "INPUT_PARAMETERS\norbital_dir orbitals\n")
    assert read_system("STRU", periodic=False).size == 24
    (folder / "orbitals").rename(folder / "PAO")
    assert read_system(save(folder, "run/water.dat", dat(cell=None) + "DATA.PATH ..\n")).size == 7


def test_the_most_specific_basis_wins(folder):
    path = save(folder, "mixed.xyz", "4\n\nO 0 0 0\nH1 0 0 1\nh2 0 1 0\nHe 3 0 0\n")
    texts = ["sto-3g", "O.orb:s2p1", "H=H.pao:s2", "H2=H.orb:s1p1", "N=unused.pao"]
    loaded = load_system(path, texts, "orbitals")
    assert compositions(loaded.system) == {"O": "s2p1", "H1": "s2", "H2": "s1p1", "He": "s1"}
    assert loaded.system.elements == ("O", "H", "H", "He")
    assert loaded.sources["He"] is None
    given = read_system("water.dat", ["H=gpaw:dzp"], basis_dir="orbitals", periodic=False)
    assert compositions(given) == {"O": "s2p1", "H": "s2p1"}


def test_python_users_can_pass_atoms_and_bases(folder):
    own = Basis([Shell.slater(1, 0, 1.2)])
    system = read_system(Atoms("OH2", WATER * BOHR), {"O": folder / "orbitals/O.orb", "H": own})
    np.testing.assert_allclose(system.positions, WATER, atol=1e-12)
    assert system.bases["H"] is own
    assert system.size == 10


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.dat", dat().replace("H_PBE19", "E")),
        ("a.fdf", fdf().replace("2 1 H", "2 -1 H")),
        ("STRU", stru().replace("\nH ", "\nH_empty ").replace("\nH\n", "\nH_empty\n")),
        *(
            ("a.xyz", xyz().replace("\nH ", f"\n{label} "))
            for label in ("ghost-H", "Gh(H)", "@H", "H:", "X-H")
        ),
    ],
    ids=range(8),
)
def test_ghosts_have_orbitals_but_no_nucleus(folder, name, text):
    system = read_system(save(folder, name, text), "sto-3g", periodic=False)
    assert (system.charges.tolist(), system.size) == ([8, 0, 0], 7)


def test_a_dummy_atom_needs_a_basis_of_its_own(folder):
    atoms = Atoms("HX", [[0, 0, 0], [0, 0, 1]])
    assert read_system(atoms, ["sto-3g", "X=orbitals/O.orb"]).charges.tolist() == [1, 0]
    with pytest.raises(InputError, match="no basis for X: sto-3g needs an element"):
        read_system(atoms, "sto-3g")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["O=sto-3g"], "no basis for H: give one with --basis H=FILE"),
        (["sto-3g", "Hx=6-31g"], "a basis is given for 'Hx', but the species are O, H"),
        (["sto-3g", "H=6-31g", "H=3-21g"], "H is given two bases"),
        (["sto-3g", "6-31g"], "both sto-3g and 6-31g would serve every species"),
        (["orbitals/O.txt"], "names no element, and would serve H and O"),
        (["O="], "a basis is a path or a name"),
    ],
)
def test_an_unclear_choice_of_bases_is_refused(folder, texts, message):
    with pytest.raises(InputError, match=message):
        load_system("water.xyz", texts)


def test_likely_slips_get_warnings(folder):
    with pytest.warns(InputWarning, match="the species H is H, but its basis O.orb is for O"):
        read_system("water.xyz", ["orbitals/O.orb", "H=orbitals/O.orb"])
    with pytest.warns(InputWarning, match="atoms 1 and 3 .* are only 0 bohr apart"):
        read_system(Atoms("H3", [[0, 0, 0], [0, 0, 1], [0, 0, 0]]), "sto-3g")


@pytest.mark.parametrize("name", ["water.dat", "water.fdf", "STRU", "boxed.xyz", "POSCAR"])
def test_a_molecule_in_a_box_is_never_silently_either(folder, name):
    with pytest.warns(InputWarning, match="of vacuum, and is taken as a molecule; --periodic"):
        assert not read_system(name, "sto-3g").periodic
    assert not read_system(name, "sto-3g", periodic=False).periodic
    np.testing.assert_allclose(read_system(name, "sto-3g", periodic=True).cell, CELL, atol=1e-9)


def test_a_crystal_is_never_silently_either():
    chain = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[9, 9, 1.5], pbc=[False, False, True])
    with pytest.warns(InputWarning, match="0.7 Å away, and is taken as a crystal; --molecule"):
        assert read_system(chain, "sto-3g").pbc == (False, False, True)
    with pytest.warns(InputWarning, match="cuts bonds that cross the boundary"):
        assert not read_system(chain, "sto-3g", periodic=False).periodic
    chain.pbc = False
    with pytest.warns(InputWarning, match="marks as not periodic"):
        assert not read_system(chain, "sto-3g").periodic
    with pytest.raises(InputError, match="has no cell"):
        read_system(Atoms("H"), "sto-3g", periodic=True)


def test_auxiliary_bases_are_named_in_the_same_way(folder):
    system = read_system("water.xyz", "sto-3g")
    loaded = load_bases(system, ["def2-universal-jkfit", "H=H.orb"], "orbitals")
    assert compositions(loaded) == {"O": "s10p8d4f2g1", "H": "s2p2"}
    with pytest.raises(InputError, match="--auxiliary O=FILE"):
        load_bases(system, ["H=sto-3g"])


@pytest.mark.parametrize(
    ("name", "directory", "basis", "size", "periodic", "bond"),
    [
        ("Methane.dat", "openmx", [], 8, False, 1.09 / BOHR),
        ("GaAs.dat", "openmx", [], 26, True, 5.367 * 3**0.5 / 2),
        ("H2O.dat", "openmx", ["O5.0.pao:s2p2d1", "H5.0.pao:s2p1"], 23, False, np.hypot(0.757, 0.586) / BOHR),
        ("STRU", "abacus", [], 23, False, 2.9659),
        ("h2o_dipole.fdf", "siesta", [], 34, True, np.hypot(0.757, 0.586) / BOHR),
    ],
)
def test_every_published_structure_loads(shared, name, directory, basis, size, periodic, bond):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        system = read_system(shared / "structures" / name, basis, basis_dir=shared / "basis" / directory)
    assert (system.size, system.periodic, len(caught)) == (size, periodic, name != "H2O.dat")
    assert np.linalg.norm(system.positions[1] - system.positions[0]) == pytest.approx(bond, abs=1e-4)
