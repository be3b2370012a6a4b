from dataclasses import replace

import numpy as np
import pytest

from aiida_liberi import InputError
from aiida_liberi.dft import spectra
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.spectra import MOST_POINTS, Bands, DensityOfStates
from aiida_liberi.report.hybrid_plots import band_structure
from tests.dft.bands.models import SKEW, cubic, cubic_levels
from tests.hybrids import HOPPING, SHIFT, SPACING, closed_form, model
from tests.supercells import transformed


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


def uncorrected(run):
    return replace(model(), run=run, correction=Blocks.zeros(run.overlap_blocks.pattern, 1))


def test_a_skewed_left_handed_cell_has_the_bands_and_the_density_of_states_of_the_plain_one():
    plain = uncorrected(cubic())
    skewed = uncorrected(transformed(cubic(), SKEW))
    ours, theirs = Bands.of(skewed), Bands.of(plain)
    assert ours.labels == theirs.labels
    assert ours.distances == pytest.approx(theirs.distances)
    assert ours.after[0] == pytest.approx(cubic_levels(theirs.points))
    symmetry = Symmetry.of(skewed.run.system, skewed.run.hamiltonian_blocks)
    assert len(symmetry) == 48
    states = DensityOfStates.of(skewed, symmetry, known=ours)
    assert states.after == pytest.approx(DensityOfStates.of(plain).after, abs=0.02 * states.after.max())


@pytest.mark.parametrize(("work", "names"), [(40, "ΓXMR"), (20, "Γ")])
def test_a_cell_too_large_for_the_path_gets_special_points_that_can_be_drawn(monkeypatch, work, names):
    for limit in ("_PATH_WORK", "_SPECIAL_WORK", "_DOS_WORK"):
        monkeypatch.setattr(spectra, limit, work)
    result = uncorrected(cubic())
    bands = Bands.of(result)
    assert bands.labels == list(enumerate(names))
    assert bands.before[0] == pytest.approx(cubic_levels(bands.points))
    edge = {"valence_ev": 3.0}
    facts = {"spins": 1, "before": edge, "after": edge, "gap_ev": 1.0, "gap_before_ev": 1.0}
    facts |= {"functional": "hse06", "fraction": 0.25, "omega": 0.11}
    band_structure(facts, bands, DensityOfStates.of(result, known=bands)).draw_without_rendering()
