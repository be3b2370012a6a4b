"""What the nodes of runs and hybrids say of functionals and of U."""

import pytest
from aiida import orm

from aiida_liberi import InputError
from aiida_liberi.data import HybridData, Query, RunData
from aiida_liberi.data.runs import functional_of
from tests.formats.hdf5.test_ingredients import SAMPLES
from tests.hybrids import model, stored_model
from tests.ingredients import full_model

pytestmark = pytest.mark.usefixtures("profile")


def test_runs_are_found_by_their_functional_and_their_u():
    corrected = RunData(full_model().run)
    plain = RunData(model().run)
    earlier = RunData(model(spins=2).run)
    earlier.base.attributes.delete_many(["functional", "hubbard"])
    group = orm.Group("runs of several functionals").store()
    group.add_nodes([node.store() for node in (corrected, plain, earlier)])

    def found(functional):
        return {node.pk for node in Query(kind="run", functional=functional, group=group).nodes()}

    assert found("PBEsol") == {corrected.pk}
    assert found("pbe") == {plain.pk, earlier.pk}
    assert found("lda") == set()
    with pytest.raises(InputError, match="not a known LDA or GGA"):
        found("hse06")
    with_u = Query(kind="run", group=group).builder().add_filter("result", {"attributes.hubbard": True})
    assert [node.pk for node in with_u.all(flat=True)] == [corrected.pk]


def test_equal_runs_have_one_hash_and_another_functional_changes_it():
    first, second = (RunData(full_model().run).store().base.caching.get_hash() for _ in range(2))
    other = RunData(full_model().run.with_ingredients(functional="lda")).store().base.caching.get_hash()
    assert first == second != other


@pytest.mark.parametrize(
    ("version", "of_run"), [(1, ["pbe", False]), (2, ["pbe", False]), (3, ["pbesol", True])]
)
def test_a_hybrid_says_what_its_run_was(version, of_run):
    attributes = HybridData(SAMPLES / f"version_{version}/hybrid.h5").base.attributes
    assert attributes.get_many(["run_functional", "run_hubbard"]) == of_run
    assert attributes.get_many(["functional", "format_version"]) == ["hse06", version]


@pytest.mark.parametrize(
    ("functional", "fraction", "omega", "name"),
    [
        ("hse06", 0.25, 0.11, "hse06"),
        ("hse06", 0.25, 0.0, "pbe0"),
        ("pbe0", 0.25, 0.11, "hse06"),
        ("hse06", 0.3, 0.11, "custom"),
        ("hsesol", 0.25, 0.11, "hsesol"),
        ("hsesol", 0.3, 0.11, "custom"),
        ("hsesol", 0.25, 0.0, "custom"),
    ],
)
def test_a_hybrid_is_named_by_its_fraction_its_screening_and_its_base(functional, fraction, omega, name):
    assert functional_of({"functional": functional, "fraction": fraction, "omega": omega}) == name


def test_hsesol_is_not_found_as_hse06():
    node = stored_model(options={"functional": "hsesol"})
    assert node.pk in [row["pk"] for row in Query(functional="hsesol").rows()]
    assert node.pk not in [row["pk"] for row in Query(functional="hse06").rows()]
