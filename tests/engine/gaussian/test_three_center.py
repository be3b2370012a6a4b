import numpy as np
import pytest

from aiida_liberi.api.ri import three_center, two_center
from aiida_liberi.engine.ri.analytic import AnalyticIntegrals
from tests.auxiliary import FitTwin
from tests.libcint import WATER

ORBITALS = {
    "O": [[l, [2.5, 0.4], [0.6 + 0.1 * l, 0.7]] for l in range(5)],
    "H": [[4, [0.9, 1]], [0, [900.0, 0.1], [0.2, 1]], [2, [30.0, 1]], [3, [0.3, 1]]],
}
UP_TO_I = {
    "O": [[l, [a, 1]] for l in range(7) for a in (9.0, 0.8)],
    "H": [[l, [4.0, 0.5], [0.5, 0.6]] for l in (0, 1, 6)],
}
PLACES = {
    "general": WATER[1],
    "along z, and coincident": [[0, 0, 0], [0, 0, -1.5], [0, 0, -1.5]],
    "far": [[0, 0, 0], [0.3, 1.2, 0.9], [30, -40, 25]],
}


@pytest.mark.parametrize("omega", [None, 0.3])
@pytest.mark.parametrize("places", PLACES)
def test_orbitals_to_g_and_auxiliary_functions_to_i_equal_libcint(places, omega):
    twin = FitTwin(WATER[0], PLACES[places], ORBITALS, UP_TO_I)
    assert (
        np.abs(three_center(twin.system, twin.auxiliary, omega=omega) - twin.three_center(omega)).max()
        < 1e-11
    )
    assert np.abs(two_center(twin.system, twin.auxiliary, omega=omega) - twin.two_center(omega)).max() < 1e-11


@pytest.mark.parametrize(
    ("basis", "auxiliary"), [("cc-pvtz", "cc-pvtz-jkfit"), ("def2-svp", "def2-universal-jkfit")]
)
def test_published_sets_equal_libcint(basis, auxiliary):
    twin = FitTwin(["S", "H", "H"], 1.3 * np.array(WATER[1]), basis, auxiliary)
    assert np.abs(three_center(twin.system, twin.auxiliary) - twin.three_center()).max() < 1e-11
    assert np.abs(two_center(twin.system, twin.auxiliary) - twin.two_center()).max() < 1e-11


def test_h_orbitals_equal_libcint():
    twin = FitTwin(["O", "H"], WATER[1][:2], {"O": [[5, [1.2, 1]]], "H": [[5, [0.9, 1]]]}, UP_TO_I)
    assert np.abs(three_center(twin.system, twin.auxiliary) - twin.three_center()).max() < 1e-11


def test_many_atoms_in_several_batches_equal_libcint_with_and_without_the_far_field():
    positions = np.random.default_rng(1).normal(0, 6, (30, 3))
    twin = FitTwin(["H"] * 30, positions, "sto-3g", "def2-universal-jkfit")
    exact = twin.three_center()
    for far_field in (True, False):
        integrals = AnalyticIntegrals(twin.system, twin.auxiliary, None, far_field)
        every = np.arange(len(integrals.pairs))
        a, b, _ = integrals.functions(every)
        assert np.abs(integrals.rows(every) - exact[a, b]).max() < 1e-11
