import numpy as np
import pytest

from aiida_liberi import InputError
from aiida_liberi.dft.spectra import MOST_POINTS, Bands, DensityOfStates
from tests.hybrids import HOPPING, SHIFT, SPACING, closed_form, model


def test_a_chains_bands_run_from_gamma_to_x():
    bands = Bands.of(model())
    assert bands.labels == [(0, "Γ"), (len(bands.points) - 1, "X")]
    np.testing.assert_allclose(bands.distances, 2 * np.pi / SPACING * bands.points[:, 0], atol=1e-12)
    np.testing.assert_allclose(bands.before[0], closed_form(bands.points[:, 0]), atol=1e-12)
    np.testing.assert_allclose(bands.after[0], closed_form(bands.points[:, 0], SHIFT), atol=1e-12)


def test_a_users_special_points_are_named_and_never_taken_for_a_jump():
    bands = Bands.of(model(), [[0.5, 0, 0], [0, 0, 0], [0.2, 0, 0]])
    assert bands.labels == [(0, "X"), (1, "Γ")]
    np.testing.assert_allclose(bands.distances * SPACING / (2 * np.pi), [0, 0.5, 0.7])


def test_the_infinite_levels_of_a_dependent_basis_are_left_out():
    bands = Bands.of(model(overlap=(1, 0)))
    np.testing.assert_allclose(bands.after[0], closed_form(bands.points[:, 0], SHIFT)[:, :1], atol=1e-9)


@pytest.mark.parametrize("spins", [1, 2])
def test_the_density_of_states_counts_from_each_valence_edge_and_holds_both_spins(spins):
    states = DensityOfStates.of(model(spins=spins))
    middle = np.abs(states.energies + 2 * HOPPING) < 1.5 * HOPPING
    expected = 2 / np.pi / np.sqrt(4 * HOPPING**2 - (states.energies[middle] + 2 * HOPPING) ** 2)
    for curves in (states.before, states.after):
        np.testing.assert_allclose(curves.sum(axis=0)[middle], expected, rtol=0.02)


@pytest.mark.parametrize(
    ("periodic", "points", "message"),
    [
        (False, [[0, 0, 0]], "molecule"),
        (True, [[0, 0.5, 0]], "not periodic"),
        (True, [[0, 0]], "rows of three"),
        (True, np.zeros((MOST_POINTS + 1, 3)), "at most 20,000"),
    ],
)
def test_bad_k_points_are_refused(periodic, points, message):
    with pytest.raises(InputError, match=message):
        Bands.of(model(periodic), points)
