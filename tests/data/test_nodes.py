import numpy as np
import pytest
from aiida import orm

from aiida_liberi import Basis, InputError, Shell, System, load_basis
from aiida_liberi.data import BasisData, DensityData, IntegralsData, OverlapsData, structure_of
from aiida_liberi.data.attributes import hill_formula, system_digest
from aiida_liberi.data.structure import system_of
from aiida_liberi.errors import CorruptFileError
from tests.jobs import TWIN, exact, water_run, write_water

pytestmark = pytest.mark.usefixtures("profile")

S, P = Basis([Shell.slater(1, 0, 1.2)]), Basis([Shell.slater(2, 1, 1.2)])
CELL = [[7.1, 0.3, 0], [0, 8.2, 0], [0.5, 0, 9.3]]


def test_a_basis_that_is_imported_twice_is_one_node_with_its_file(tmp_path):
    write_water(tmp_path)
    path = tmp_path / "O.toml"
    first, second = (BasisData.get_or_create(load_basis(path), path) for _ in range(2))
    assert first.pk == second.pk
    node = orm.load_node(first.pk)
    assert node.get_original() == path.read_bytes()
    assert node.get_basis().digest == load_basis(path).digest
    assert node.get_basis().shells[0].primitives[0, 0] == 1.0
    assert BasisData.get_or_create(load_basis(path, "s1p1"), path).pk != first.pk


@pytest.mark.parametrize("pbc", [(0, 0, 0), (1, 0, 0), (0, 1, 1), (1, 1, 1)])
def test_labels_ghosts_and_periodic_directions_survive_a_structure(pbc):
    bases = {"O surf'ace": S, "O": P, "nothing": S}
    positions = np.random.default_rng(0).normal(size=(4, 3))
    cell = np.array(CELL) * np.array(pbc)[:, None]
    system = System(
        [*bases, "O"], positions, bases, cell=cell, pbc=pbc, ghosts=[2, 3], elements={"O surf'ace": "O"}
    )
    back = system_of(orm.load_node(structure_of(system).store().pk), bases)
    assert back.symbols == ("O surf'ace", "O", "nothing", "O")
    assert (back.elements, back.ghosts, back.pbc) == (("O", "O", "X", "O"), (2, 3), tuple(map(bool, pbc)))
    np.testing.assert_allclose(back.positions, positions, atol=1e-12, rtol=0)
    np.testing.assert_allclose(back.cell if any(pbc) else 0, cell, atol=1e-12, rtol=0)
    assert system_digest(back) == system_digest(system)


def test_an_alloy_is_refused():
    structure = orm.StructureData(cell=CELL)
    structure.append_atom(position=(0, 0, 0), symbols=["Ga", "Al"], weights=[0.5, 0.5], name="mix")
    with pytest.raises(InputError, match="mix is an alloy"):
        system_of(structure, {"mix": S})


def test_the_digest_sees_geometry_and_tables_but_not_the_name_of_a_basis():
    def digest(distance=1.4, basis=S, cell=None):
        return system_digest(System(["H", "H"], [[0, 0, 0], [0, 0, distance]], {"H": basis}, cell=cell))

    assert digest(basis=Basis(S.shells, name="another name")) == digest()
    assert len({digest(), digest(1.4 + 1e-8), digest(basis=P), digest(cell=CELL), digest(cell=CELL[:1])}) == 5


def test_formulas_are_in_hills_order():
    assert hill_formula({"O": 1, "H": 2}) == "H2O"
    assert hill_formula({"Br": 1, "H": 3, "C": 1}) == "CH3Br"
    assert hill_formula({"H": 1, "Br": 1}) == "BrH"


def test_filters_on_attributes_find_the_integrals():
    node = water_run().outputs.integrals

    def found(name, condition):
        filters = {"id": node.pk, f"attributes.{name}": condition}
        return orm.QueryBuilder().append(IntegralsData, filters=filters).count() == 1

    assert found("composition", {"has_key": "O"})
    assert not found("composition", {"has_key": "C"})
    assert found("formula", "H2O")
    assert found("omega", 0.0)
    assert found("settings.centers", "auto")
    assert found("system_digest", system_digest(TWIN.system))
    assert found("error_estimate", {"<=": 1e-6})
    assert not found("tolerance", {"<=": 1e-7})


def test_nodes_give_slices():
    outputs, rows = water_run().outputs, slice(*TWIN.system.offsets[1:3])
    assert outputs.integrals.get_value(2, 11, 0, 17) == pytest.approx(exact()[2, 11, 0, 17], abs=1e-6)
    np.testing.assert_allclose(outputs.integrals.get_block(1, 1, 1, 1), exact()[(rows,) * 4], atol=1e-6)
    whole = outputs.overlaps.get_overlaps()
    expected = whole.densities[whole.density_of[4]]
    np.testing.assert_array_equal(outputs.overlaps.get_pair(4).parts[0].values, expected.parts[0].values)
    assert outputs.transforms.get_bases()["O"].digest == TWIN.system.bases["O"].digest


@pytest.mark.parametrize(("name", "kind"), [("overlaps", OverlapsData), ("integrals", IntegralsData)])
def test_a_damaged_file_does_not_become_a_node(tmp_path, name, kind):
    import h5py

    path = tmp_path / "result.h5"
    with water_run().outputs[name].open_hdf5() as handle:
        path.write_bytes(handle.read())
    with h5py.File(path, "r+") as file:
        file["values" if name == "integrals" else "densities/1/part_0"][0] += 1e-9
    with pytest.raises(CorruptFileError, match="checksum"):
        kind(path)


def test_a_density_keeps_its_complex_values_and_its_mesh():
    values = np.arange(8).reshape(2, 2, 2) * (1 / 3 + 1j)
    node = orm.load_node(DensityData(values, (2, 1, 1)).store().pk)
    np.testing.assert_array_equal(node.get_array(), values)
    np.testing.assert_array_equal(node.get_array(1), values[1])
    assert node.kmesh == [2, 1, 1]


@pytest.mark.parametrize(
    ("values", "cause"), [([[np.nan]], "NaN"), ([[1, 2]], "square"), ("text", "numbers")]
)
def test_a_bad_density_is_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        DensityData(values)
