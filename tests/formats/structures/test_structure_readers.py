"""Each structure format gives the atoms that were written into it, in bohr."""

import ase.io
import numpy as np
import pytest
from ase import Atoms

from aiida_liberi import InputError, InputWarning, ResourceError, read_system
from aiida_liberi.formats.structures import read_structure
from tests.formats.samples import BOHR, CELL, LATTICE, STRUCTURES, WATER, dat, fdf, rows, save, stru, xyz

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
FRACTIONS = WATER @ np.linalg.inv(CELL)


def assert_is_water(structure, cell=CELL, atol=1e-9):
    assert structure.symbols == ["O", "H", "H"]
    np.testing.assert_allclose(structure.positions, WATER, atol=atol)
    if cell is None:
        assert structure.cell is None
    else:
        np.testing.assert_allclose(structure.cell, cell, atol=atol)


@pytest.mark.parametrize(
    "text",
    [
        dat(),
        dat("Ang", WATER * BOHR),
        dat("FRAC", FRACTIONS),
        dat("Ang", WATER * BOHR).replace("Atoms.SpeciesAndCoordinates.Unit Ang", ""),
        fdf(),
        fdf("NotScaledCartesianAng", WATER * BOHR),
        fdf("ScaledCartesian", WATER / 2),
        fdf("Fractional", FRACTIONS),
        fdf().replace("AtomicCoordinatesFormat Bohr", ""),
        fdf().replace("LatticeConstant 2.0 Bohr", f"lattice_constant {0.2 * BOHR} nm\nLatticeConstant 5 Ang"),
        stru(),
        stru("Cartesian", WATER / 2),
        stru("Cartesian_angstrom", WATER * BOHR),
        stru("Direct", FRACTIONS),
        STRUCTURES["boxed.xyz"],
        xyz() + "".join(f"VEC{i + 1} {rows(*CELL[i : i + 1].T * BOHR)}" for i in range(3)),
    ],
    ids=range(16),
)
def test_every_unit_of_every_code_is_converted(tmp_path, text):
    assert_is_water(read_structure(save(tmp_path, "input", text)))


@pytest.mark.parametrize("name", ["water.traj", "POSCAR.gz", "water.json", "a@b.extxyz", "water.xsf"])
def test_what_ase_writes_is_read(tmp_path, name):
    ase.io.write(tmp_path / name, Atoms("OH2", WATER * BOHR, cell=CELL * BOHR, pbc=True))
    assert_is_water(read_structure(tmp_path / name), atol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        xyz(""),
        xyz("# note"),
        xyz("12 -76.4 0.1 300"),
        xyz("it's \"water = H2O"),
        xyz().replace("water\n", ""),
    ],
    ids=range(5),
)
def test_an_xyz_title_may_be_anything(tmp_path, text):
    assert_is_water(read_structure(save(tmp_path, "water.xyz", text)), None)


def test_extended_xyz_may_order_its_columns_freely(tmp_path):
    lines = [
        f"{line} {symbol}\n" for line, symbol in zip(rows(*WATER.T * BOHR).splitlines(), "OHH", strict=True)
    ]
    text = "3\nProperties=pos:R:3:species:S:1\n" + "".join(lines)
    assert_is_water(read_structure(save(tmp_path, "water.xyz", text)), None)


def test_doubts_about_an_xyz_file_are_voiced(tmp_path):
    with pytest.warns(InputWarning, match="several structures; the last one is used"):
        assert_is_water(read_structure(save(tmp_path, "two.xyz", "1\n\nHe 0 0 0\n" + xyz())), None)
    with pytest.warns(InputWarning, match="speaks of bohr"):
        read_structure(save(tmp_path, "au.xyz", xyz("in Bohr")))
    with pytest.warns(InputWarning, match="line 4: the last number has fewer digits"):
        read_structure(save(tmp_path, "cut.xyz", "2\n\nH 0.000 0.000 0.000\nH 0.000 0.000 0.7"))


def test_siesta_reads_lattice_parameters_and_included_files(tmp_path):
    head, _, atoms = fdf().partition("%block AtomicCoordinatesAndAtomicSpecies\n")
    save(tmp_path, "atoms.txt", atoms.partition("%end")[0])
    save(tmp_path, "units.fdf", "AtomicCoordinatesFormat Bohr\nLatticeConstant 9 Ang\n")
    head = (
        head.partition("LatticeConstant")[0] + "AtomicCoordinatesFormat < units.fdf\nLatticeConstant 2 Bohr\n"
    )
    save(tmp_path, "head.fdf", head + "%block LatticeParameters\n5 5 8 90 90 60\n%endblock\n")
    path = save(
        tmp_path, "main.fdf", "%include head.fdf\n%block AtomicCoordinatesAndAtomicSpecies < atoms.txt\n"
    )
    assert_is_water(read_structure(path), [[10, 0, 0], [5, 75**0.5, 0], [0, 0, 16]])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("water.dat", "Number 3\nAtoms", "Number 4\nAtoms", "line 8: Atoms.Number is 4, but 3 are listed"),
        ("water.dat", "2 H ", "2 N ", "line 12: the species 'N' is not one of those defined"),
        ("water.dat", "Unit AU", "Unit nm", "line 9: .* must be one of ang, au, frac"),
        ("water.dat", "Atoms.UnitVectors>", "", "line 19: the file ends before Atoms.UnitVectors>"),
        ("water.fdf", "2.0 Bohr", "2.0", "line 7: expected a unit"),
        ("water.fdf", "2 1 H", "3 1 H", "line 16: species 2 is not in ChemicalSpeciesLabel"),
        ("water.fdf", "%endblock AtomicCoordinatesAndAtomicSpecies", "", "line 14: .* cut off"),
        ("water.fdf", "NumberOfAtoms 3", "%block SuperCell\n%endblock", "line 2: expected 3 lattice vec"),
        ("water.fdf", "NumberOfAtoms 3", "%include water.fdf", "line 2: more than 50 files"),
        ("water.fdf", "NumberOfAtoms 3", "%include none.fdf", "line 2: .*none.fdf: no such file"),
        ("STRU", "0.0\n2\n", "0.0\n3\n", "line 27: the file ends before atom 3 of the 3 of H"),
        ("STRU", "0.0\n2\n", "0.0\n1\n", "line 27: there are more lines than the counts"),
        ("STRU", "O.orb\n", "", "line 5: there are 2 species, but 1 orbital files"),
        ("water.xyz", "3\n", "4\n", "line 5: the file ends before atom 4 of the 4"),
        ("water.xyz", "3\n", "2\n", "line 5: more atoms follow than the count"),
        ("water.xyz", "3\nwater\n", "", "line 1: the first line must count the atoms"),
        ("water.xyz", "O 0.000000000000e+00", "O nan", "line 3: expected a coordinate, but found 'nan'"),
        ("water.xyz", "O ", "Qq ", "line 3: expected an element"),
    ],
)
def test_a_mistake_gets_its_file_line_and_cause(tmp_path, name, old, new, message):
    assert old in STRUCTURES[name]
    with pytest.raises(InputError, match=f"{name}, {message}"):
        read_structure(save(tmp_path, name, STRUCTURES[name].replace(old, new, 1)))


def test_what_ase_cannot_read_is_our_own_error(tmp_path):
    with pytest.raises(InputError, match="POSCAR: ASE cannot read the file, which may be cut off"):
        read_structure(save(tmp_path, "POSCAR", STRUCTURES["POSCAR"][:-70]))
    with pytest.raises(InputError, match="no structure file that is known here"):
        read_structure(save(tmp_path, "notes.abc", "nothing of use"))
    with pytest.raises(InputError, match="no structure file that is known here"):
        read_structure(save(tmp_path, "STRU", "99999999999"))


def test_openmx_s_trajectory_gives_its_last_step_with_the_cell(tmp_path):
    title = f"  time= 0.500 (fs)  Energy= -17.1 (Hartree) Cell_Vectors= {LATTICE}"
    text = "".join(
        f"{line} 0.1 0.2\n" if i > 1 else f"{line}\n" for i, line in enumerate(xyz(title).splitlines())
    )
    with pytest.warns(InputWarning, match="the last one is used"):
        assert_is_water(read_structure(save(tmp_path, "water.md", text.replace("O ", "N ") + text)))
    assert read_structure(save(tmp_path, "water.md", text.replace("O ", "E "))).species["E"].ghost


@pytest.mark.parametrize(
    "text",
    [
        "3\nProperties=species:S:1:pos:R:3:forces:R:2:tags:I:1\nO 0 0 0 .1 .1 0\nH 0 0 1 .1 .1 1\nH 0 1 0 .1 .1 2\n",
        "3\nProperties=tags:I:1:species:S:1:pos:R:3\n0 O 0 0 0\n1 H 0 0 1\n2 H 0 1 0\n",
    ],
    ids=range(2),
)
def test_tags_of_extended_xyz_make_species(tmp_path, text):
    structure = read_structure(save(tmp_path, "water.xyz", text))
    assert {label: kind.element for label, kind in structure.species.items()} == {
        "O": "O",
        "H1": "H",
        "H2": "H",
    }


def test_tags_of_ase_atoms_make_species_when_a_basis_names_them():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], tags=[1, 2])
    assert read_system(atoms, "sto-3g").symbols == ("H", "H")
    for basis in (["H1=sto-3g", "h2=6-31g"], {"H": "sto-3g", "H2": "6-31g"}):
        system = read_system(atoms, basis)
        assert (system.symbols, system.size) == (("H1", "H2"), 3)


def pdb_atom(name, element="", location=" ", z=0.0):
    return f"HETATM    1 {name}{location}UNK A   1       1.000-100.500{z:8.3f}  1.00  0.00          {element:>2}\n"


def crystal(length, group="P 1"):
    return f"CRYST1{f'{length:9.3f}' * 3}  90.00  90.00  60.00 {group:11}   1\n"


@pytest.mark.parametrize("head", ["", "MODEL        1\n", crystal(1)])
def test_a_pdb_file_without_a_true_cell_is_a_molecule(tmp_path, head):
    names = [pdb_atom(name) for name in (" CA ", "CA  ", "HG11", "1HB ", " Cl ", "HG  ")]
    text = head + "".join(names) + pdb_atom(" X1 ", "FE") + pdb_atom(" D1 ", "D", z=0.74) + "ENDMDL\nEND\n"
    structure = read_structure(save(tmp_path, "input", text))
    assert (structure.symbols, structure.cell) == (["C", "Ca", "H", "H", "Cl", "Hg", "Fe", "H"], None)
    np.testing.assert_allclose(structure.positions[-1] * BOHR, [1, -100.5, 0.74])


def test_a_pdb_file_gives_its_cell_its_last_model_and_its_first_locations(tmp_path):
    atom = pdb_atom(" N  ")
    cell = read_structure(save(tmp_path, "a.pdb", crystal(8) + atom)).cell
    np.testing.assert_allclose(cell * BOHR, [[8, 0, 0], [4, 48**0.5, 0], [0, 0, 8]], atol=1e-12)
    for text, doubt in [
        (crystal(8, "P 21 21 21") + atom, "space group 'P 21 21 21' is not applied"),
        (f"MODEL 1\n{pdb_atom(' O  ')}ENDMDL\nMODEL 2\n{atom}ENDMDL\nEND\n", "the last one is used"),
        (pdb_atom(" N  ", location="A") + pdb_atom(" O  ", location="B"), "several locations"),
    ]:
        with pytest.warns(InputWarning, match=doubt):
            structure = read_structure(save(tmp_path, "a.pdb", text))
        assert (structure.symbols, structure.cell) == (["N"], None)
    with pytest.raises(InputError, match="line 1: expected the three lengths and three angles"):
        read_structure(save(tmp_path, "a.pdb", crystal(8).replace("60.00", "1e308") + atom))
    with pytest.raises(InputError, match=r"a\.pdb, line 2: expected a coordinate .* cut off"):
        read_structure(save(tmp_path, "a.pdb", atom + atom[:50]))


def test_a_run_s_matrix_file_and_too_many_atoms_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match=r"read_run\(path\)\.system"):
        read_structure(save(tmp_path, "si.scfout", b"\0" * 9))
    with pytest.raises(ResourceError, match="100,001 atoms"):
        read_structure(save(tmp_path, "big.xyz", "100001\n\n" + "H 0 0 0\n" * 100_001))
