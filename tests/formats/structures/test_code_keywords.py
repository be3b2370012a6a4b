"""Each keyword of OpenMX, SIESTA and ABACUS that changes the atoms, the cell or the basis is obeyed or refused."""

import numpy as np
import pytest
from ase import Atoms
from ase.geometry import cell_to_cellpar

from aiida_liberi import Basis, InputError, InputWarning, Shell, read_system
from aiida_liberi.formats.structures import read_structure
from tests.formats.samples import BOHR, CELL, WATER, dat, fdf, rows, save, stru

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
BASIS = dict.fromkeys("OH", Basis([Shell.gaussian(0, 0.6)]))
OUTSIDE = np.array([[-0.3, 1.0, 2.0], [1.15, -1.0, 0.5], [-1e-17, 0.0, -2.25]])
SPECIES = "SystemLabel w\n%block ChemicalSpeciesLabel\n1 8 O\n2 1 H\n3 -8 Og\n%endblock\n"


def fractions_of(path):
    return read_system(path, BASIS, periodic=True).positions @ np.linalg.inv(CELL)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (stru("Direct", OUTSIDE), [[0.7, 0, 0], [0.15, 0, 0.5], [0, 0, 0.75]]),
        (stru("Cartesian_au", OUTSIDE @ CELL), [[0.7, 0, 0], [0.15, 0, 0.5], [0, 0, 0.75]]),
        (dat("FRAC", OUTSIDE), [[0.7, 1, 0], [0.15, 1, 0.5], [1, 0, 0.75]]),
        (dat("FRAC", OUTSIDE) + "geoopt.restart on\n", OUTSIDE),
        (dat("AU", OUTSIDE @ CELL), OUTSIDE),
        (fdf("Fractional", OUTSIDE), OUTSIDE),
    ],
    ids=range(6),
)
def test_a_crystal_s_atoms_are_wrapped_as_its_code_wraps_them(tmp_path, text, expected):
    path = save(tmp_path, "input", text)
    np.testing.assert_allclose(fractions_of(path), expected, atol=1e-10)

    np.testing.assert_allclose(read_structure(path).positions, OUTSIDE @ CELL, atol=1e-9)


def test_abacus_centres_before_it_wraps(tmp_path):
    path = save(tmp_path, "STRU", stru("Cartesian_angstrom_center_xyz", WATER * BOHR))
    np.testing.assert_allclose(fractions_of(path), WATER @ np.linalg.inv(CELL) + 0.5, atol=1e-10)


@pytest.mark.parametrize("name", ["STRU_inside", "STRU_negative", "inside.dat", "negative.dat"])
def test_one_chain_has_one_exchange_energy_however_it_is_written(shared, name):
    from aiida_liberi import jk

    density = np.array([[[0.6, 0.6 / p], [0.6 * p, 0.6]] for p in np.exp(2j * np.pi * np.arange(3) / 3)])
    system = read_system(shared / "inputs/wrapped-atoms" / name, BASIS, periodic=True)
    exchange = jk(system, density, omega=0.3, kmesh=(3, 1, 1), workers=1)[1]
    assert np.einsum("kij,kji", density, exchange).real / 6 == pytest.approx(0.833142, abs=2e-6)


ROOT = 0.75**0.5


@pytest.mark.parametrize(
    ("name", "parameters", "vectors"),
    [
        ("sc", "", [[1, 0, 0], [0, 1, 0], [0, 0, 1]]),
        ("fcc", "", [[-0.5, 0, 0.5], [0, 0.5, 0.5], [-0.5, 0.5, 0]]),
        ("bcc", "", [[0.5, 0.5, 0.5], [-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]]),
        ("hexagonal", "2 // c/a", [[1, 0, 0], [-0.5, ROOT, 0], [0, 0, 2]]),
        (
            "trigonal",
            "0.5",
            [[0.5, -ROOT / 3, 0.81649658], [0, ROOT / 1.5, 0.81649658], [-0.5, -ROOT / 3, 0.81649658]],
        ),
        ("st", "2", [[1, 0, 0], [0, 1, 0], [0, 0, 2]]),
        ("bct", "3", [[0.5, -0.5, 1.5], [0.5, 0.5, 1.5], [-0.5, -0.5, 1.5]]),
        ("so", "1.5\n2", [[1, 0, 0], [0, 1.5, 0], [0, 0, 2]]),
        ("baco", "1.5 2", [[0.5, 0.75, 0], [-0.5, 0.75, 0], [0, 0, 2]]),
        ("fco", "1.5 2", [[0.5, 0, 1], [0.5, 0.75, 0], [0, 0.75, 1]]),
        ("bco", "1.5 2", [[0.5, 0.75, 1], [-0.5, 0.75, 1], [-0.5, -0.75, 1]]),
        ("sm", "1.5 2 0.6", [[1, 0, 0], [0.9, 1.2, 0], [0, 0, 2]]),
        ("bacm", "1.5 2 0.6", [[0.5, 0, -1], [0.9, 1.2, 0], [0.5, 0, 1]]),
        ("triclinic", "1.5 2 0.6 0.2 0.44", [[1, 0, 0], [0.9, 1.2, 0], [0.4, 0.8, 3.2**0.5]]),
    ],
)
def test_latname_gives_each_of_the_lattices(tmp_path, name, parameters, vectors):
    text = stru().replace(f"LATTICE_VECTORS\n{rows(*CELL.T / 2)}", f"LATTICE_PARAMETERS\n{parameters}\n")
    save(
        tmp_path,
        "INPUT",
        f"INPUT_PARAMETERS\nlatname sc\nstru_file water\nlatname {name} # the last counts\n",
    )
    for path in (save(tmp_path, "water", text), tmp_path / "INPUT"):
        np.testing.assert_allclose(read_structure(path).cell, 2 * np.array(vectors), atol=1e-8)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("latname cubic", "line 2: latname must be one of sc, fcc"),
        ("latname so", "so needs 2 LATTICE_PARAMETERS, but STRU has 1"),
        ("latname trigonal", "make no trigonal cell"),
        ("latname none", "there are no LATTICE_VECTORS"),
        ("calculation md\nmd_restart 1", "md_restart takes the atoms from a STRU_MD file"),
    ],
)
def test_an_abacus_input_that_gives_no_structure_is_refused(tmp_path, lines, message):
    save(
        tmp_path, "STRU", stru().replace(f"LATTICE_VECTORS\n{rows(*CELL.T / 2)}", "LATTICE_PARAMETERS\n1.5\n")
    )
    with pytest.raises(InputError, match=message):
        read_structure(save(tmp_path, "INPUT", f"INPUT_PARAMETERS\n{lines}\n"))


def test_a_repeated_stru_label_is_one_species_unless_its_files_differ(tmp_path):
    text = stru().replace("O 16.0 O.upf", "H 1.0 H.upf").replace("O # label", "H")
    different = read_structure(save(tmp_path, "STRU", text))
    assert different.symbols == ["H", "H_2", "H_2"]
    assert [(kind.element, kind.files) for kind in different.species.values()] == [
        ("H", ("O.orb",)),
        ("H", ("./orbitals/H.orb",)),
    ]
    same = read_structure(save(tmp_path, "STRU", text.replace("O.orb", "./orbitals/H.orb")))
    assert same.symbols == ["H"] * 3
    np.testing.assert_allclose(same.positions, WATER)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (dat().replace("O-s2p1", "O-s3>2p1"), "'s3>2p1'"),
        (dat() + "orbitalOpt.Method atoms\n", "orbitalOpt.Method"),
    ],
    ids=range(2),
)
def test_orbitals_that_openmx_contracts_need_another_basis(tmp_path, text, cause):
    path = save(tmp_path, "water.dat", text)
    assert read_system(path, BASIS, periodic=False).size == 3
    with pytest.raises(InputError, match=f"water.dat, line 4: {cause} contracts orbitals"):
        read_system(path, periodic=False)


def test_a_transport_input_has_its_leads_on_either_side(tmp_path):
    text = dat()
    for side, x in (("Right", 9), ("Left", -9)):
        block = f"{side}LeadAtoms.SpeciesAndCoordinates"
        text += f"{side}LeadAtoms.Number 1\n<{block}\n1 H {x} 0 0 0.5 0.5\n{block}>\n"
    assert len(read_structure(save(tmp_path, "band.dat", text)).symbols) == 3
    with pytest.warns(InputWarning, match="transport input"):
        structure = read_structure(save(tmp_path, "negf.dat", text + "scf.EigenvalueSolver NEGF\n"))
    np.testing.assert_allclose(structure.positions, [[-9, 0, 0], *WATER, [9, 0, 0]])
    assert structure.cell is None


def saved(cell, coordinates, third="2 1"):
    kinds = zip(("1 8", "2 1", third), rows(*coordinates.T).splitlines(), strict=True)
    return rows(*cell.T) + "3\n" + "".join(f"{kind} {place} 0 0 0\n" for kind, place in kinds)


XV, STRUCT = saved(2 * CELL, 2 * WATER), saved(3 * CELL * BOHR, WATER @ np.linalg.inv(CELL))


@pytest.mark.parametrize(
    ("lines", "scale", "origin"),
    [
        ("MD.UseSaveXV true", 2, "XV"),
        ("UseSaveData", 2, "XV"),
        ("UseStructFile .TRUE.", 3, "STRUCT_IN"),
        ("MD.UseStructFile T\nMD_UseSaveXV yes", 2, "XV"),
        ("UseSaveData T\nMD.UseSaveXV F", 1, None),
        ("UseStructFile T\nMD.UseStructFile F\nDM.UseSaveDM T", 1, None),
        ("SystemLabel other\nUseSaveData T", 1, None),
    ],
)
def test_siesta_s_saved_geometries_replace_the_input_s_when_it_says_so(
    tmp_path, recwarn, lines, scale, origin
):
    save(tmp_path, "water.XV", XV)
    save(tmp_path, "water.STRUCT_IN", STRUCT)
    structure = read_structure(save(tmp_path, "in.fdf", f"{lines}\n{fdf()}"))
    np.testing.assert_allclose(structure.positions, scale * WATER, atol=1e-9)
    np.testing.assert_allclose(structure.cell, scale * CELL, atol=1e-9)
    assert [f"taken from water.{origin}" in str(warning.message) for warning in recwarn] == [True] * bool(
        origin
    )


@pytest.mark.parametrize(
    ("name", "text", "scale"),
    [("w.XV", XV, 2), ("w.STRUCT_OUT", STRUCT, 3), ("w.struct_in", STRUCT, 3)],
    ids=range(3),
)
@pytest.mark.parametrize(
    ("z", "label", "ghosts"), [(1, "H", ()), (-8, "ghost-O", (2,)), (-100, "X3", (2,)), (201, "X3", ())]
)
def test_a_negative_number_in_a_saved_geometry_is_a_ghost(tmp_path, name, text, scale, z, label, ghosts):
    head, _, tail = text.rpartition("\n2 1 ")
    system = read_system(
        save(tmp_path, name, f"{head}\n3 {z} {tail}"), BASIS | {label: BASIS["O"]}, periodic=False
    )
    assert (system.symbols, system.ghosts) == (("O", "H", label), ghosts)
    np.testing.assert_allclose(system.positions, scale * WATER, atol=1e-9)


def test_supercell_repeats_the_atoms_with_the_first_axis_fastest(tmp_path):
    blocks = "%block SuperCell\n2 0 0\n0 1 0\n0 0 2\n%endblock\n%block AtomicCoordinatesOrigin\n0.5 0 0\n%endblock\n"
    structure = read_structure(
        save(tmp_path, "in.fdf", blocks + fdf("Fractional", WATER @ np.linalg.inv(CELL)))
    )
    shifts = np.array([[0.5, 0, 0], [1.5, 0, 0], [0.5, 0, 1], [1.5, 0, 1]]) @ CELL
    assert structure.symbols == ["O", "H", "H"] * 4
    np.testing.assert_allclose(structure.positions, np.vstack([WATER + shift for shift in shifts]), atol=1e-9)
    np.testing.assert_allclose(structure.cell, CELL * [[2], [1], [2]])


def zmatrix(block, extra="ZM.UnitsAngle deg"):
    return f"{SPECIES}{extra}\n%block Zmatrix\n{block}\n%endblock Zmatrix\n"


def test_a_zmatrix_has_its_bonds_angles_and_torsions(tmp_path):
    block = """cartesian
    3 9 9 9 0 0 0
    molecule_cartesian
    1 0 0 0 1.0 2.0 3.0 0 0 0
    1 1 0 0 OO 70.0 25.0
    2 2 1 0 oh HOO 30.0 1 1 1
    2 1 2 3 OH HOO2 -115.0
    constants
    OO 1.45
    variables
    OH 0.97
    HOO 100.0
    constraints
    HOO2 HOO -1.0 195.0"""
    structure = read_structure(
        save(tmp_path, "in.fdf", zmatrix(block, "ZM.UnitsLength Ang\nZM.UnitsAngle degrees"))
    )
    atoms = Atoms("X5", structure.positions * BOHR)
    assert structure.symbols == ["Og", "O", "O", "H", "H"]
    np.testing.assert_allclose(atoms.positions[:2], [[9, 9, 9], [1, 2, 3]])
    polar, azimuth = np.radians([70, 25])
    direction = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    np.testing.assert_allclose(atoms.positions[2] - atoms.positions[1], 1.45 * np.array(direction))
    assert [atoms.get_distance(2, 3), atoms.get_distance(1, 4)] == pytest.approx([0.97, 0.97])
    assert [atoms.get_angle(1, 2, 3), atoms.get_angle(2, 1, 4)] == pytest.approx([100, 95])
    # The third atom's torsion is measured from a point straight above the first bond.
    atoms.positions[0] = atoms.positions[1] + [0, 0, 1]
    assert [atoms.get_dihedral(0, 1, 2, 3), atoms.get_dihedral(3, 2, 1, 4)] == pytest.approx([30, 245])


@pytest.mark.parametrize(("bond_to", "third"), [("2 1", [0, -1, 2]), ("1 2", [0, -1, 0])])
def test_a_zmatrix_whose_first_bond_is_vertical_follows_its_azimuth(tmp_path, bond_to, third):
    text = zmatrix(f"molecule\n1 0 0 0 0 0 0\n1 1 0 0 2 0 90\n2 {bond_to} 0 1 90 0")
    np.testing.assert_allclose(read_structure(save(tmp_path, "in.fdf", text)).positions[2], third, atol=1e-12)


def test_each_section_of_a_zmatrix_has_its_own_unit(tmp_path):
    extra = "LatticeConstant 4 Bohr\n%block LatticeVectors\n1 1 0\n0 2 0\n0 0 3\n%endblock\n"
    extra += "%block AtomicCoordinatesOrigin\n0 0 7\n%endblock"
    block = "scaled\n1 0.5 0 0\nfractional\n1 0.5 0 0\ncartesian\n1 0.5 0 0\n"
    block += (
        f"molecule fractional\n1 0 0 0 0 0 0.5\n2 1 0 0 1.5 {np.pi / 2} 0\nmolecule_scaled\n1 0 0 0 0 0 0.5"
    )
    positions = read_structure(save(tmp_path, "in.fdf", zmatrix(block, extra))).positions
    np.testing.assert_allclose(
        positions, [[2, 0, 0], [2, 2, 0], [0.5, 0, 7], [0, 0, 6], [1.5, 0, 6], [0, 0, 2]], atol=1e-12
    )


def test_a_saved_zmatrix_replaces_the_input_s_values(tmp_path):
    save(tmp_path, "w.ZM", rows(*CELL.T, *0 * CELL) + f"1 0 0 0 0 0\n1.4 {np.pi} 0 0 0 0\n" + "0\n" * 6)
    text = zmatrix("molecule\n2 0 0 0 0 0 0\n2 1 0 0 2 0 0", "MD.UseSaveZM T\nZM.UnitsLength Ang")
    with pytest.warns(InputWarning, match=r"taken from w\.ZM"):
        structure = read_structure(save(tmp_path, "in.fdf", text))
    np.testing.assert_allclose(structure.positions, [[1, 0, 0], [1, 0, -1.4]], atol=1e-12)


LINE = "molecule\n1 0 0 0 0 0 0\n1 1 0 0 2 0 0\n1 2 1 0 2 180 0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (zmatrix("1 0 0 0"), "line 9: expected a heading"),
        (zmatrix("cartesian\n1 0 0 z"), "line 10: 'z' is neither a number nor a symbol"),
        (zmatrix("fractional\n1 0 0 0"), "line 10: fractional coordinates need"),
        (
            zmatrix("cartesian\n1 0 0 z\nvariables\nz 1\nZ 2"),
            "line 13: the symbol 'Z' is defined a second time",
        ),
        (zmatrix(LINE + "1 4 2 1 2 90 0"), "line 13: a reference atom must be a whole number from 1 to 3"),
        (zmatrix(LINE + "1 3 2 2 2 90 0"), "line 13: the reference atoms must differ"),
        (zmatrix(LINE + "1 3 2 1 2 90 0"), "line 13: the reference atoms lie on one line"),
        (zmatrix(LINE, "ZM.UnitsAngle grad"), "line 7: ZM.UnitsAngle must be one of"),
        (
            zmatrix(LINE, "%block SuperCell\n2 0 0\n0 1 0\n0 0 1\n%endblock"),
            "SuperCell together with Zmatrix",
        ),
        ("%block SuperCell\n1 1 0\n-1 1 0\n0 0 1\n%endblock\n" + fdf(), "line 1: SuperCell must be diagonal"),
        (
            "%block SuperCell\n999 0 0\n0 999 0\n0 0 1\n%endblock\n" + fdf(),
            "more than the limit of 100,000 atoms",
        ),
        ("UseStructFile T\n" + fdf(), r"has UseStructFile: .*water\.STRUCT_IN: no such file"),
        ("UseSaveData maybe\n" + fdf(), "line 1: expected true or false"),
        ("UseSaveData T\n" + zmatrix("cartesian\n1 0 0 0"), r"there are 1 atoms, but w\.XV has 3"),
    ],
    ids=range(14),
)
def test_a_siesta_input_that_gives_no_structure_is_refused(tmp_path, text, message):
    save(tmp_path, "w.XV", XV)
    with pytest.raises(InputError, match=message):
        read_structure(save(tmp_path, "in.fdf", text))


def test_the_codes_own_examples_give_their_structures(shared):
    benzene = Atoms("X12", read_structure(shared / "structures/fdf/benzene.fdf").positions * BOHR)
    assert [
        benzene.get_distance(0, 5),
        benzene.get_distance(0, 3),
        benzene.get_distance(6, 9),
    ] == pytest.approx([1.417, 2 * 1.417, 2 * (1.417 + 1.112)])
    water = Atoms("X3", read_structure(shared / "structures/fdf/h2oZ.fdf").positions * BOHR)
    assert (water.get_distance(0, 2), water.get_angle(1, 0, 2)) == pytest.approx((0.956997, 104))
    with pytest.warns(InputWarning, match="transport"):
        chain = read_structure(shared / "structures/NEGF-Chain.dat")
    np.testing.assert_allclose(chain.positions[:, 0] * BOHR, 1.5 * np.arange(-1, 23), atol=1e-12)
    cells = {path.parent.name: read_structure(path).cell for path in shared.glob("structures/latname/*/STRU")}
    assert len(cells) == 12
    assert np.cos(np.radians(cell_to_cellpar(cells["triclinic"])[3:])) == pytest.approx([0.1, 0.2, 0.3])


def test_a_molecule_s_atoms_are_not_wrapped(tmp_path):
    system = read_system(save(tmp_path, "STRU", stru()), BASIS, periodic=False)
    np.testing.assert_allclose(system.positions, WATER)
