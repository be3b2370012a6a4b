import warnings

import numpy as np
import pytest
from ase.data import atomic_numbers

from aiida_liberi import Basis, InputWarning, Pseudopotential, Run, Shell, System
from aiida_liberi.dft.bands.edges import edges_on_mesh
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.formats.runs import load_run
from aiida_liberi.stages.hybrid.semicore import bare_d_shell, warn_of_semicore
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.parallel.resources import Resources
from tests.hybrids import EV
from tests.ingredients import local_table


def warnings_of(run, kmesh=(1, 1, 1)):
    problem = MeshProblem(run, kmesh, Symmetry.none(run.system), Resources(workers=1))
    states = problem.states()
    edges, _ = edges_on_mesh(states.levels, problem.mesh.weights, run.filling)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        warn_of_semicore(problem, states, edges)
    return [str(each.message) for each in caught if each.category is InputWarning]


def atoms(labels, valence, d_ev, electrons=12, spins=1, polarising_ev=50, convention="standard", name="mine"):
    """Uncoupled atoms, each with s levels at 0 and 3 eV, a d shell, and a second one that polarises."""
    shells = [Shell.gaussian(l, exponent) for l in (0, 2) for exponent in (1.0, 0.3)]
    positions = [[0, 0, 30 * n] for n in range(len(labels))]
    system = System(labels, positions, dict.fromkeys(labels, Basis(shells)))
    levels = np.tile([0, 3, *[d_ev] * 5, polarising_ev, *[50] * 4], len(labels)) / EV
    return Run(
        system,
        np.diag(levels) if spins == 1 else [np.diag(levels)] * 2,
        np.eye(system.size),
        electrons * len(labels),
        convention=convention,
        pseudopotentials=dict.fromkeys(labels, Pseudopotential(valence, local_table(valence), name=name)),
    )


@pytest.mark.parametrize(
    ("n", "cases"),
    [
        (3, "Sc3 Ti4 Fe8 Cu11 Zn12 Ga13 As15"),
        (4, "Y3 Mo6 Ag11 Cd12 In13 Te16"),
        (5, "La3 Ce4 Gd3 Lu3 Hf4 W6 Au11 Hg12 Pb14 Hf18 Au25"),
        (None, "O6 Si4 K1 Ca2 Ca10 Sr2 Sr10 Ba2 Ba10"),  # no d electron
        (None, "Zn2 Ga3 Ge4 In3 Pb4 Au1"),  # d in the core
        (None, "Fe14 Ni16 Ag17 W12 Au17"),  # with the p
        (None, "Ti12 Zn20 Ga21 Mo14 Cd20 La11 Ce12 Tb11 Lu11 Hf12 Hf26 W14 W28 Au19 Au33"),  # with s and p
    ],
)
def test_the_valence_charge_tells_a_d_shell_without_its_s_and_p(n, cases):
    for case in cases.split():
        element = case.rstrip("0123456789")
        assert bare_d_shell(atomic_numbers[element], float(case.removeprefix(element))) == n, case


@pytest.mark.parametrize("spins", [1, 2])
def test_a_shell_near_the_gap_is_named_with_the_charge_to_look_for_and_the_size_of_the_error(spins):
    (message,) = warnings_of(atoms(["Cd"], 12, d_ev=-8, spins=spins))
    assert (
        "the 4d shell of Cd lies near the gap, but its pseudopotential has 4s and 4p in the core" in message
    )
    assert "a valence charge of 20 in place of 12" in message
    assert "0.35 eV" in message


def test_a_shell_at_the_fermi_level_and_an_empty_one_at_the_gap_count_too():
    assert "near the Fermi level" in warnings_of(atoms(["Fe"], 8, d_ev=1, electrons=8))[0]
    assert "near the gap" in warnings_of(atoms(["Ti"], 4, d_ev=2, electrons=2))[0]


def test_a_distant_shell_gives_no_warning_even_if_d_functions_polarise_the_edge():
    assert warnings_of(atoms(["Ga"], 13, d_ev=-15, polarising_ev=2)) == []
    assert warnings_of(atoms(["Sc"], 3, d_ev=20, electrons=2)) == []


def test_a_whole_shell_or_an_unknown_valence_gives_no_warning():
    assert warnings_of(atoms(["Zn"], 20, d_ev=-5)) == []
    assert warnings_of(atoms(["Zn"], 12, d_ev=-5).with_ingredients(valences={})) == []


def test_several_species_give_one_warning_that_names_each_element_once():
    (message,) = warnings_of(atoms(["Zn_a", "Zn_b", "Hg"], 12, d_ev=-5))
    assert (message.count("3d shell of Zn"), message.count("5d shell of Hg")) == (1, 1)


@pytest.mark.parametrize(
    ("element", "valence", "convention", "name", "advice"),
    [
        ("Cu", 11, "openmx", "Cu_PBE19S.vps", "with Cu_PBE19H, which has a valence charge of 19"),
        ("Zn", 12, "openmx", "Zn_CA19S.vps", "with Zn_CA19H,"),
        ("Zn", 12, "openmx", "mine.vps", "with Zn_PBE19H,"),
        ("Cd", 12, "openmx", "Cd_PBE19.vps", "with one that has"),
        ("Zn", 12, "siesta", "Zn.ion", "with one that has"),
    ],
)
def test_the_harder_pseudopotential_is_named_where_there_is_one(element, valence, convention, name, advice):
    assert advice in warnings_of(atoms([element], valence, -5, convention=convention, name=name))[0]


@pytest.mark.parametrize(("name", "count"), [("zno_soft", 1), ("gaas", 0), ("nio", 0)])
def test_of_the_real_runs_only_zinc_oxide_warns(shared, name, count):
    folder = shared / "runs/openmx"
    run = load_run(folder / name, folder / "DFT_DATA19").run
    assert len(run.ingredients.valences) == len(run.system.bases)
    messages = warnings_of(run, (2, 2, 2))
    assert len(messages) == count
    assert all("Zn_PBE19H" in message for message in messages)
