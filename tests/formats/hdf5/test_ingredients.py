"""What went into a run is stored with it. The samples of version 3 hold `full_model`, and must never be rewritten."""

import io
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest

from aiida_liberi import Basis, Pseudopotential, Run, Shell, System
from aiida_liberi.dft.bands.sampling import Sampling, Smearing
from aiida_liberi.dft.ingredients import Ingredients, Verdict
from aiida_liberi.errors import CorruptFileError
from aiida_liberi.formats.hdf5 import runs
from aiida_liberi.formats.hdf5.container import get_json, put_arrays, put_json
from tests.hybrids import SHIFT, closed_form, model, on_site
from tests.ingredients import R, full_model, local_table

SAMPLES = Path(__file__).parent


def stored(run):
    file = io.BytesIO()
    runs.write_stored_run(file, run)
    return file


def plain(value):
    """An ingredient as nested lists and numbers, with every field that it has."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return [plain(each) for each in value]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, Pseudopotential):
        return plain(vars(value))
    if hasattr(value, "dense"):
        return plain(value.dense())
    if hasattr(value, "__dataclass_fields__"):
        return {item.name: plain(getattr(value, item.name)) for item in fields(value)}
    return value


def two_species(labels):
    """A molecule with local pseudopotentials, which are listed in the order of `labels`."""
    bases = dict.fromkeys(("H", "He"), Basis([Shell.gaussian(0, 1.0)]))
    system = System(["H", "He"], [[0, 0, 0], [0, 0, 9]], bases)
    known = {"H": Pseudopotential(1, local_table(1)), "He": Pseudopotential(2, local_table(2))}
    return Run(
        system,
        np.diag([-0.2, -0.6]),
        np.eye(2),
        3,
        functional="gga_x_b86+gga_c_lyp",
        hubbard={"He": {Shell.gaussian(0, 2.0): 0.1}},
        pseudopotentials={label: known[label] for label in labels},
    )


def test_the_full_model_leaves_no_ingredient_at_its_default():
    """A new ingredient fails here until the model has it, and then below until it is stored."""
    full = plain(full_model().run.ingredients)
    assert [name for name, default in plain(Ingredients()).items() if full[name] == default] == []


@pytest.mark.parametrize(
    "make",
    [
        lambda: full_model().run,
        lambda: model().run,
        lambda: two_species(["He", "H"]),
        lambda: model().run.with_ingredients(
            valences={"He": np.float32(2)},
            sampling=Sampling.of_mesh((3, 1, 1)),
            verdict=Verdict(difference=None),
        ),
    ],
    ids=["all", "none", "two species", "some"],
)
def test_the_ingredients_come_back_whole_and_give_the_same_bytes_again(make):
    run = make()
    back = runs.read_stored_run(stored(run))
    assert plain(back.ingredients) == plain(run.ingredients)
    assert plain(back.core_densities) == plain(run.core_densities)
    assert stored(back).getvalue() == stored(make()).getvalue()


def test_the_bytes_depend_neither_on_the_order_of_species_nor_on_the_checks_rounding():
    first = two_species(["H", "He"]).with_ingredients(verdict=Verdict(difference=5.7e-4 + 1e-13))
    second = two_species(["He", "H"]).with_ingredients(verdict=Verdict(difference=5.7e-4 - 1e-13))
    assert stored(first).getvalue() == stored(second).getvalue()


def test_the_bytes_do_not_depend_on_the_sign_of_a_zero():
    first, second = (
        model().run.with_ingredients(density=on_site([[1, zero], [zero, 0]])) for zero in (0.0, -0.0)
    )
    assert stored(first).getvalue() == stored(second).getvalue()


@pytest.mark.parametrize("name", ["run.h5", "hybrid.h5"])
def test_the_files_of_format_version_3_are_read(name):
    path = SAMPLES / "version_3" / name
    own = runs.read_stored_run(path).ingredients
    assert (own.functional, own.valences, own.entropy_term) == ("pbesol", {"He": 2}, -0.003)
    assert own.pseudopotentials["He"].couplings.tolist() == [[1, 0.5, 0], [0.5, 2, 0], [0, 0, -3]]
    assert [shell.u for shell in own.hubbard] == [0.1, 0.2]
    np.testing.assert_allclose(own.hubbard[1].orbital.f, R * np.exp(-(R**2)))
    assert own.density.values.tolist() == [[1, 0, 0, 0], [0.75, 0, 0, 0.25]]
    assert (own.sampling.smearing, own.sampling.symmetrised) == (Smearing("methfessel-paxton", 0.01, 2), True)
    assert own.verdict == Verdict(difference=4.7e-4, unchecked=("the functional",))
    assert not runs.predates_ingredients(path)


def test_a_hybrid_of_format_version_3_has_its_levels():
    result = runs.read_hybrid(SAMPLES / "version_3/hybrid.h5")
    np.testing.assert_allclose(result.levels([0.1, 0, 0]), closed_form([0.1, 0.1], SHIFT), atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_file_opens_quietly_as_plain_pbe(version):
    path = SAMPLES / f"version_{version}/hybrid_chain.h5"
    assert plain(runs.read_hybrid(path).run.ingredients) == plain(Ingredients())
    assert runs.predates_ingredients(path)


def test_the_loss_of_any_part_and_a_change_in_any_array_are_noticed():
    whole = stored(full_model().run).getvalue()
    names = ["ingredients"]
    with h5py.File(io.BytesIO(whole)) as file:
        file["ingredients"].visit(lambda name: names.append(f"ingredients/{name}"))
    assert len(names) > 20
    for name in names:
        damaged = [io.BytesIO(whole)]
        with h5py.File(damaged[0], "r+") as file:
            has_values = isinstance(file[name], h5py.Dataset) and file[name].size
            del file[name]
        if has_values:
            damaged.append(io.BytesIO(whole))
            with h5py.File(damaged[1], "r+") as file:
                file[name][...] += 1
        for each in damaged:
            with pytest.raises(CorruptFileError, match="cut off or damaged"):
                runs.read_stored_run(each)


@pytest.mark.parametrize(
    ("group", "change", "cause"),
    [
        ("", {"functional": "pbee"}, "not a known LDA or GGA"),
        ("", {"valences": {"Ne": 8}}, "given for 'Ne'"),
        ("", {"valences": [2]}, "must be a mapping"),
        ("", {"pseudopotentials": ["Ne"]}, "given for 'Ne'"),
        ("", {"hubbard": [{"species": "Ne", "shell": 0, "u": 0.1}]}, "given for 'Ne'"),
        ("", {"hubbard": [{"species": "He", "shell": 2, "u": 0.1}]}, "from 0 to 1"),
        ("", {"verdict": {}}, "difference"),
        ("/pseudopotential_0", {"valence": 3}, "must end as -3/r"),
        ("/pseudopotential_0", {"couplings": np.eye(2)}, "3 projectors need"),
        ("/sampling", {"smearing": {"kind": "warm", "width": 0.01}}, "not 'warm'"),
        ("/sampling", {"weights": np.ones(3)}, "one weight each"),
        ("/density", {"values": np.ones((1, 4))}, "a matrix for each spin"),
    ],
)
def test_ingredients_that_do_not_fit_are_refused_whatever_their_checksum(group, change, cause):
    damaged = stored(full_model().run)
    with h5py.File(damaged, "r+") as file:
        place = file[f"ingredients{group}"]
        (name,) = change
        if name in place:
            del place[name]
            put_arrays(place, change)
        else:
            metadata = get_json(place, "metadata") | change
            del place["metadata"]
            put_json(place, "metadata", metadata)
    with pytest.raises(CorruptFileError, match=f"cut off or damaged: .*{cause}"):
        runs.read_stored_run(damaged)
