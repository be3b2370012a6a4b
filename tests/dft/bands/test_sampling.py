import math

import numpy as np
import pytest
from numpy.polynomial.hermite import Hermite
from scipy.integrate import quad

from aiida_liberi import Basis, InputError, Shell, System
from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.sampling import Sampling, Smearing
from aiida_liberi.dft.matrices.spin import Spin

WIDTH = 0.02
SMEARINGS = [
    *(Smearing("methfessel-paxton", WIDTH, order) for order in (0, 1, 2, 5)),
    Smearing("cold", WIDTH),
]
each_smearing = pytest.mark.parametrize("smearing", SMEARINGS, ids=lambda own: f"{own.kind} {own.order}")


def delta(smearing, x):
    """The papers' delta functions, of x = (μ - ε)/width."""
    if smearing.kind == "cold":
        return math.exp(-((x - math.sqrt(0.5)) ** 2)) * (2 - math.sqrt(2) * x) / math.sqrt(math.pi)
    terms = [(-0.25) ** n / math.factorial(n) * Hermite.basis(2 * n)(x) for n in range(smearing.order + 1)]
    return sum(terms) * math.exp(-(x**2)) / math.sqrt(math.pi)


def system_with(*pbc):
    return System(["H"], [[0, 0, 0]], {"H": Basis([Shell.gaussian(0, 1.0)])}, cell=5 * np.eye(3), pbc=pbc)


def chain(sampling, shifts=(0.0,)):
    """The band -0.2 cos(2πk) and a flat one far above it, for each spin."""
    band = -0.2 * np.cos(2 * np.pi * sampling.points[:, 0])
    return np.array([np.column_stack([band + shift, np.ones(len(band))]) for shift in shifts])


@each_smearing
@pytest.mark.parametrize("x", [-1.7, 0.0, 0.6])
def test_occupation_and_entropy_are_integrals_of_the_delta_function(smearing, x):
    above = np.array(-x * WIDTH)
    assert smearing.occupations(above) == pytest.approx(
        quad(lambda t: delta(smearing, t), -9, x)[0], abs=1e-9
    )
    moment = quad(lambda t: t * delta(smearing, t), -9, x)[0]
    assert smearing.entropy_terms(above) == pytest.approx(WIDTH * moment, abs=1e-11)


@pytest.mark.parametrize("smearing", [*SMEARINGS, Smearing("methfessel-paxton", WIDTH, 40)])
def test_distant_and_missing_levels_are_full_or_empty(smearing):
    above = np.array([-5.0, 5.0, np.inf])
    np.testing.assert_allclose(smearing.occupations(above), [1, 0, 0], atol=1e-15)
    np.testing.assert_allclose(smearing.entropy_terms(above), 0, atol=1e-15)


@each_smearing
def test_the_fermi_function_of_the_temperature_falls_as_steeply(smearing):
    assert 1 / (4 * smearing.temperature) == pytest.approx(delta(smearing, 0.0) / WIDTH)


@pytest.mark.parametrize("smearing", [None, *SMEARINGS])
@pytest.mark.parametrize("moment", [None, 0.3])
def test_the_free_energy_is_stationary_in_the_occupations(smearing, moment):
    """So its derivative by a level is that level's electrons, which holds only with the right -TS."""
    sampling = Sampling.of_mesh((14, 1, 1), smearing=smearing)
    filling = Filling(0.9, smearing.temperature if smearing else WIDTH, moment, Spin.COLLINEAR)
    levels = chain(sampling, (-0.01, 0.02))
    change = np.random.default_rng(1).normal(size=levels.shape)

    def free_energy(step):
        moved = levels + step * change
        occupations, entropy_term = sampling.filled(moved, filling)
        return (occupations * moved).sum(axis=(0, 2)) @ sampling.weights + entropy_term

    occupations, _ = sampling.filled(levels, filling)
    up, down = occupations.sum(axis=2) @ sampling.weights
    assert up + down == pytest.approx(0.9, abs=1e-9)
    assert moment is None or up - down == pytest.approx(moment, abs=1e-9)
    slope = (occupations * change).sum(axis=(0, 2)) @ sampling.weights
    assert (free_energy(1e-5) - free_energy(-1e-5)) / 2e-5 == pytest.approx(slope, abs=2e-6)


@each_smearing
def test_one_spin_has_the_entropy_of_two_equal_ones(smearing):
    sampling = Sampling.of_mesh((14, 1, 1), smearing=smearing)
    one = sampling.filled(chain(sampling), Filling(0.9, smearing.temperature))
    two = sampling.filled(chain(sampling, (0, 0)), Filling(0.9, smearing.temperature, spin=Spin.COLLINEAR))
    np.testing.assert_allclose(one[0][0], two[0][1], atol=1e-8)
    assert one[1] == pytest.approx(two[1], abs=1e-10)


@each_smearing
def test_an_insulator_has_whole_occupations_also_with_an_empty_spin(smearing):
    sampling = Sampling.of_mesh((6, 1, 1), smearing=smearing)
    filling = Filling(1, smearing.temperature, 1, Spin.COLLINEAR)
    occupations, entropy_term = sampling.filled(chain(sampling, (0, 0)), filling)
    np.testing.assert_allclose(occupations, [[[1, 0]] * 6, [[0, 0]] * 6], atol=1e-8)
    assert entropy_term == pytest.approx(0, abs=1e-7)  # the tail of a high order reaches the empty band


@pytest.mark.parametrize(
    ("kmesh", "shift", "pbc", "count"),
    [
        ((4, 4, 4), None, (1, 1, 1), 36),  # 8 points are their own opposites
        ((4, 4, 4), (0.5, 0.5, 0.5), (1, 1, 1), 32),
        ((3, 3, 3), None, (1, 1, 1), 14),
        ((3, 1, 1), (0.2, 0, 0), (1, 1, 1), 3),
        ((3, 4, 2), (0, 0, 0.5), (1, 0, 0), 2),
        ((2, 2, 2), (0.5, 0.5, 0.5), (0, 0, 0), 1),
    ],
)
def test_a_reduced_mesh_has_fewer_points_and_the_same_sums(kmesh, shift, pbc, count):
    reduced = Sampling.of_mesh(kmesh, shift, SMEARINGS[1]).reduced_for(system_with(*pbc))
    assert (len(reduced.points), reduced.smearing) == (count, SMEARINGS[1])
    # The mean of exp(2πi k·T) over a mesh vanishes unless T is a vector of its supercell.
    cells = (np.indices((9, 9, 9)).reshape(3, -1).T - 4) * pbc
    periods = cells / kmesh
    expected = (periods % 1 == 0).all(axis=1) * np.cos(2 * np.pi * periods @ (shift or (0, 0, 0)))
    sums = np.cos(2 * np.pi * cells @ reduced.points.T) @ reduced.weights
    np.testing.assert_allclose(sums, expected, atol=1e-12)


def test_listed_points_are_joined_across_the_zones_edge_and_their_weights_add_up_to_one():
    points = np.array([[0.25, 0, 0], [0.750001, 0, 1], [0.5, 0, 0], [-0.5, 0, 0]])
    reduced = Sampling(points, np.array([0.5, 1, 0.25, 0.25])).reduced_for(system_with(1, 1, 1))
    assert reduced.points[:, 0].tolist() == [0.25, 0.5]
    assert reduced.weights.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("gaussian", WIDTH), "not 'gaussian'"),
        (("cold", 0.0), "width"),
        (("cold", math.nan), "width"),
        (("methfessel-paxton", WIDTH, -1), "order"),
        (("methfessel-paxton", WIDTH, 500), "order"),
    ],
)
def test_a_smearing_that_gives_no_occupations_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Smearing(*arguments)
