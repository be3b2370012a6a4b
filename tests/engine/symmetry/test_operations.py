import numpy as np
import pytest
from ase.build import bulk, nanotube

from aiida_liberi import Basis, Shell, System
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.symmetry.classes import Classes
from aiida_liberi.engine.symmetry.search import find_operations
from tests.api.test_symmetry import HEXAGONAL, TURN, ring

BASES = {"A": Basis([Shell.gaussian(0, 1.0)]), "B": Basis([Shell.gaussian(0, 2.0)])}
GOLDEN = (1 + 5**0.5) / 2


def of_ase(atoms):
    labels = ["A" if number == atoms.numbers[0] else "B" for number in atoms.numbers]
    return labels, 1.89 * atoms.positions, 1.89 * atoms.cell[atoms.pbc]


# The orders are those of the groups in the names, times the lattice points in the cell.
STRUCTURES = {
    "Ih": (
        ["A"] * 12,
        [np.roll([0, a, b * GOLDEN], n) for a in (1, -1) for b in (1, -1) for n in range(3)],
        None,
        120,
    ),
    "D7h": (["A"] * 7, ring(7, 3), None, 28),
    "D4d": (["A"] * 8, np.vstack([ring(4, 2), ring(4, 2, 2, 0.5)]), None, 16),
    "C3": (["A"] * 3 + ["B"] * 3, np.vstack([ring(3, 2), ring(3, 2, 2, 0.2)]), None, 3),
    "a line with a centre": (["A", "B", "A"], np.outer([-1, 0, 1], [0, 0, 2]), None, 2),
    "a line without": (["A", "A", "B"], np.outer([-1, 0, 1], [0, 0, 2]), None, 1),
    "one atom": (["A"], np.zeros((1, 3)), None, 1),
    "two atoms in one place": (["A", "A"], np.zeros((2, 3)), 5 * np.eye(3), 1),
    "(5,5) tube, D10h": (*of_ase(nanotube(5, 5)), 40),
    "graphene, p6/mmm": (["A", "A"], [[0, 0, 0], [0, 5 / 3**0.5, 0]], 5 * HEXAGONAL, 24),
    "buckled BN, p3m1": (["A", "B"], [[0, 0, 0], [0, 5 / 3**0.5, 1]], 5 * HEXAGONAL, 6),
    "Fd-3m in its cube": (*of_ase(bulk("Si", cubic=True)), 192),
    "P6₃mc": (*of_ase(bulk("ZnO", "wurtzite", a=3.25, c=5.2)), 12),
}


def system_of(name):
    labels, positions, cell, _ = STRUCTURES[name]
    return System(labels, positions @ TURN + [7, -2, 30], BASES, cell=None if cell is None else cell @ TURN)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_whole_group_is_found(name):
    operations = find_operations(system_of(name))
    assert len(operations) == STRUCTURES[name][-1]
    assert operations.defects.max() < 1e-10
    assert len(operations.generated(list(range(len(operations))))) == len(operations)


def test_a_moved_atom_shows_in_the_defects():
    positions = ring(4, 2) + np.outer([1e-5, 0, 0, 0], [1, 0, 0])
    defects = np.sort(find_operations(System(["A"] * 4, positions, BASES)).defects)
    assert defects[:4].max() < 1e-12  # C₂ᵥ remains
    assert 3e-6 < defects[4] <= defects[-1] < 3e-5


@pytest.mark.parametrize("exchange", [False, True])
@pytest.mark.parametrize("name", ["Ih", "D7h", "D4d", "C3"])
def test_the_classes_hold_every_quartet_once(name, exchange):
    system = system_of(name)
    group, pairs = find_operations(system), PairList.within(system, {"A": 50, "B": 50})
    classes = Classes(group, pairs)
    couples = classes.couples(classes.bras, np.arange(len(pairs)), exchange)
    assert np.sum((1 + exchange) * len(group) / np.diff(couples.starts)) == len(pairs) ** 2
