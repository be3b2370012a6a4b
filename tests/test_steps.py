"""Each step alone, on Gaussians, whose translations, products and transforms have closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import erf, sph_harm_y, spherical_in

from aiida_liberi import AccuracyWarning, InputError, Shell, steps

LINEAR, LOG = steps.LinearTransform(256, 14.0), steps.LogTransform(1024, 1e-5, 14.0)
both = pytest.mark.parametrize("mesh", [LINEAR, LOG], ids=["linear", "log"])


def harmonics(lmax, direction):
    theta, phi = math.acos(direction[2] / np.linalg.norm(direction)), math.atan2(direction[1], direction[0])
    return np.array([sph_harm_y(l, m, theta, phi) for l in range(lmax + 1) for m in range(-l, l + 1)])


def gaussian_transform(l, k):
    """Of r^l exp(-r²)."""
    return math.sqrt(math.pi) * k**l * np.exp(-(k**2) / 4) / 2 ** (l + 2)


def three_j(j, m):
    """Racah's formula, in exact arithmetic."""
    f, (a, b, c) = math.factorial, j
    total = Fraction(0)
    for t in range(a + b + c + 1):
        terms = (t, c - b + t + m[0], c - a + t - m[1], a + b - c - t, a - t - m[0], b - t + m[1])
        if min(terms) >= 0:
            total += Fraction((-1) ** t, math.prod(map(f, terms)))
    square = Fraction(f(a + b - c) * f(a - b + c) * f(b + c - a), f(a + b + c + 1))
    square *= math.prod(f(x + y) * f(x - y) for x, y in zip(j, m, strict=True))
    return (-1) ** (a - b - m[2]) * math.copysign(math.sqrt(square * total**2), total)


@pytest.mark.parametrize(
    "indices",
    [
        (0, 0, 0, 0, 0, 0),
        (2, 1, 1, 1, 1, 0),
        (3, -1, 2, 1, 3, -2),
        (4, 3, 5, 4, 3, -1),
        (40, 7, 31, -9, 25, 16),
    ],
)
def test_gaunt_coefficients_follow_racah_s_formula(indices):
    l, (m1, m2, m3) = indices[::2], indices[1::2]
    exact = (-1) ** m1 * math.sqrt(math.prod(2 * x + 1 for x in l) / (4 * math.pi))
    assert steps.gaunt(*indices) == pytest.approx(
        exact * three_j(l, (0, 0, 0)) * three_j(l, (-m1, m2, m3)), abs=1e-13
    )


def test_gaunt_coefficients_obey_the_selection_rules():
    assert (
        steps.gaunt(2, 1, 1, 0, 1, 0) == steps.gaunt(1, 0, 1, 0, 1, 0) == steps.gaunt(4, 0, 1, 0, 1, 0) == 0
    )


@pytest.mark.parametrize(("centers", "share"), [("C1", 1 / 2), ("C2", 3 / 4), ("C3", 9 / 10)])
def test_the_centre_moves_towards_the_sharper_orbital(centers, share):
    center = steps.expansion_center(
        Shell.gaussian(0, 1.0), [1, 0, 0], Shell.gaussian(0, 3.0), [1, 0, 2], centers
    )
    assert center == pytest.approx([1, 0, 2 * share])


@both
def test_an_orbital_is_transformed_at_its_own_l(mesh):
    transformed = steps.transform_orbital(Shell.gaussian(2, 1.0, normalize=False), mesh)
    assert np.abs(transformed - gaussian_transform(2, mesh.k)).max() < 1e-9


@both
def test_gamma_of_an_s_gaussian_is_a_modified_bessel_function(mesh):
    gamma, inside = steps.gamma(gaussian_transform(0, mesh.k), 0, 1.3, mesh, 12), mesh.r < 8
    r = mesh.r[inside]
    for l in range(13):
        assert np.abs(gamma[l, l, inside] - np.exp(-(r**2) - 1.3**2) * spherical_in(l, 2.6 * r)).max() < 1e-8


@pytest.mark.parametrize("displacement", [(0.3, -0.4, 0.5), (0, 0, -0.7), (0, 0, 0)])
@pytest.mark.parametrize(("l", "m"), [(0, 0), (1, 1), (3, -2)])
def test_alpha_functions_add_up_to_the_moved_orbital(l, m, displacement):
    gamma = steps.gamma(gaussian_transform(l, LINEAR.k), l, np.linalg.norm(displacement), LINEAR, 20)
    direction = np.array([2, 3, -6]) / 7
    summed = harmonics(20, direction) @ steps.alpha(gamma, m, displacement)
    for n in (3, 14, 25, 40):
        x = LINEAR.r[n] * direction - displacement
        assert summed[n] == pytest.approx(
            (x @ x) ** (l / 2) * math.exp(-x @ x) * harmonics(l, x)[l * l + l + m], abs=1e-9
        )


def test_the_overlap_is_the_gaunt_sum():
    first, second = np.random.default_rng(0).normal(size=(2, 16, 2, 2)) @ [1, 1j]
    labels = [(l, m) for l in range(4) for m in range(-l, l + 1)]
    gaunt = np.array([[[steps.gaunt(*a, *b, *c) for c in labels] for b in labels] for a in labels])
    assert (
        np.abs(steps.overlap(first, second) - np.einsum("abc,br,cr->ar", gaunt, first, second)).max() < 1e-13
    )


@both
def test_each_row_of_an_overlap_is_transformed_at_its_own_l(mesh):
    l, weights = np.repeat([0, 1, 2], [1, 3, 5])[:, None], np.exp(1j * np.arange(9))[:, None]
    transformed = steps.transform_overlap(weights * mesh.r**l * np.exp(-(mesh.r**2)), mesh)
    assert np.abs(transformed - weights * gaussian_transform(l, mesh.k)).max() < 1e-9


@both
def test_interpolation_gives_the_values_at_the_laguerre_nodes(mesh):
    l, nodes = np.repeat([0, 1], [1, 3])[:, None], np.polynomial.laguerre.laggauss(40)[0]
    values = steps.to_laguerre((1 + 2j) * gaussian_transform(l, mesh.k), mesh, 40)
    assert np.abs(values - (1 + 2j) * gaussian_transform(l, nodes)).max() < 1e-9


def unit_charge(ngl):
    """P̃_00 of (1/π)^(3/2) exp(-r²), on the nodes."""
    return np.exp(-(np.polynomial.laguerre.laggauss(ngl)[0][None] ** 2) / 4) / math.sqrt(4 * math.pi)


@pytest.mark.parametrize("omega", [None, 0.4])
def test_the_final_integral_gives_the_energy_of_two_gaussian_charges(omega):
    exact = (erf(1.5 / math.sqrt(2)) - (erf(1.5 / math.sqrt(2 + omega**-2)) if omega else 0)) / 1.5
    assert steps.laguerre_integral(unit_charge(100), unit_charge(100), [1, -1, 0.5], omega) == pytest.approx(
        exact, abs=1e-7
    )


def test_the_plain_rule_warns_at_a_distance_where_it_fails():
    with pytest.warns(AccuracyWarning, match="undersample"):
        value = steps.laguerre_integral(unit_charge(60), unit_charge(60), [0, 0, 16])
    assert abs(value - 1 / 16) > 1e-3


def test_the_steps_in_turn_give_every_row_of_the_paper_s_dd_dd():
    shell, pairs = Shell.gaussian(2, 0.5, normalize=False), []
    gamma = steps.gamma(steps.transform_orbital(shell, LINEAR), 2, 0.5, LINEAR, 12)
    for first, second in ((-2, -1), (1, 2)):
        alphas = steps.alpha(gamma, first, [0, 0.5, 0]), steps.alpha(gamma, second, [0, -0.5, 0])
        pairs.append(steps.to_laguerre(steps.transform_overlap(steps.overlap(*alphas), LINEAR), LINEAR, 80))
    rows = [steps.laguerre_integral(*pairs, [-1, 0, 0], lmax_gl=l) for l in range(7)]
    assert rows == pytest.approx([0, 0.001055, 0.000305, 0.002656, -0.001909, -0.001909, -0.001965], abs=4e-6)
    assert steps.laguerre_integral(*pairs, [-1, 0, 0]) == pytest.approx(-0.001966898554, abs=1e-7)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: steps.gaunt(1, 2, 1, 0, 0, 0), "m must"),
        (lambda: steps.gamma(np.ones(5), 0, 1.0, LINEAR, 4), "256 points"),
        (lambda: steps.gamma(LINEAR.k, 0, -1.0, LINEAR, 4), "distance"),
        (lambda: steps.alpha(np.ones((3, 4, 9)), 2, [0, 0, 1]), "m must"),
        (lambda: steps.overlap(np.ones((4, 9)), np.ones((9, 9))), "one shape"),
        (lambda: steps.transform_overlap(np.ones((3, 256)), LINEAR), "must have shape"),
        (lambda: steps.to_laguerre(np.ones((1, 256)), LINEAR, 0), "ngl"),
        (lambda: steps.laguerre_integral(np.ones((1, 9)), np.ones((1, 9)), [0, 1]), "three numbers"),
        (lambda: steps.laguerre_integral(np.ones((1, 9)), np.ones((1, 9)), [0, 0, 1], omega=-1), "omega"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
