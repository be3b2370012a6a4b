import math

import numpy as np
import pytest
from scipy.special import gammaln, spherical_jn

from aiida_liberi import InputError, load_basis
from aiida_liberi.steps import LinearTransform, LogTransform

LINEAR, LOG = LinearTransform(1024, 30.0), LogTransform(2048, 1e-6, 30.0)
both = pytest.mark.parametrize("mesh", [LINEAR, LOG], ids=["linear", "log"])


def gaussian(l, x):
    """The normalised x^l exp(-x²/2). Its transform is √(π/2) times itself."""
    return np.exp(l * np.log(x) - x**2 / 2 - (gammaln(l + 1.5) - math.log(2)) / 2)


def confined(r):
    """A d orbital with four nodes, that ends smoothly at 5 bohr."""
    return spherical_jn(2, 18.689 * r / 5) * np.maximum(1 - (r / 5) ** 8, 0) ** 3


@both
@pytest.mark.parametrize("l", [0, 1, 2, 7, 14, 33, 64, 65, 100])
def test_gaussians_are_their_own_transforms_at_every_order(mesh, l):
    error = mesh.forward(gaussian(l, mesh.r), l) - math.sqrt(math.pi / 2) * gaussian(l, mesh.k)
    assert np.abs(error).max() < 1e-9


@both
@pytest.mark.parametrize("l", [0, 1, 3])
def test_slater_functions_give_their_closed_form(mesh, l):
    exact = 2 * 1.5 * (2 * mesh.k) ** l * math.factorial(l + 1) / (1.5**2 + mesh.k**2) ** (l + 2)
    assert np.abs(mesh.forward(mesh.r**l * np.exp(-1.5 * mesh.r), l) - exact)[mesh.k < 30].max() < 2e-8


@both
def test_a_series_equals_plain_quadrature_at_orders_that_are_not_the_function_s_own(mesh):
    x, weights = np.polynomial.legendre.leggauss(150)
    r, chosen, orders = 6 + 4 * x, np.flatnonzero(mesh.k < 20)[::13], [64, 0, 5, 14, 5, 31]
    series = mesh.series(np.exp(-3 * (mesh.r - 6) ** 2), orders)
    for l, values in zip(orders, series, strict=True):
        exact = spherical_jn(l, np.outer(mesh.k[chosen], r)) @ (
            4 * weights * r**2 * np.exp(-3 * (r - 6) ** 2)
        )
        assert np.abs(values[chosen] - exact).max() < 1e-10


@both
def test_leading_axes_are_transformed_together(mesh):
    f = np.exp(-np.array([1.0, 2.0, 3.0, 4.0]).reshape(2, 2, 1) * mesh.r**2)
    exact = [math.sqrt(math.pi) / (4 * a**1.5) * np.exp(-(mesh.k**2) / (4 * a)) for a in (1, 2, 3, 4)]
    assert np.abs(mesh.forward(f, 0) - np.reshape(exact, f.shape)).max() < 1e-9


def test_a_long_linear_mesh_does_not_overflow_at_a_high_order():
    mesh = LinearTransform(2**13, 40.0)
    assert (
        np.abs(mesh.forward(gaussian(80, mesh.r), 80) - math.sqrt(math.pi / 2) * gaussian(80, mesh.k)).max()
        < 1e-9
    )


def round_trip_error(mesh, f):
    return np.abs(mesh.inverse(mesh.forward(f(mesh.r), 14), 14) - f(mesh.r))


@pytest.mark.parametrize(
    "mesh", [LinearTransform(2048, 12.0), LogTransform(4096, 1e-4, 12.0, 1e-2)], ids=["linear", "log"]
)
def test_a_confined_orbital_survives_the_round_trip_at_l_14(mesh):
    assert (np.diff(np.sign(confined(np.linspace(0.01, 4.99, 500)))) != 0).sum() == 4
    # j_14(kr) cannot hold r² near the origin with the k of a finite mesh.
    error = round_trip_error(mesh, confined)
    assert error[mesh.r > 0.3].max() < 1e-4
    assert error.max() < 5e-3


def test_the_paper_s_hydrogen_orbital_survives_the_round_trip(shared):
    shell = load_basis(shared / "basis/openmx-old/H5.0.pao", select="d5").shells[4]
    for mesh in (LinearTransform(2048, 12.0), LogTransform(4096, 1e-4, 12.0, 1e-2)):
        assert round_trip_error(mesh, shell)[mesh.r > 0.3].max() < 1e-3 * np.abs(shell.f).max()


def test_the_small_k_correction_removes_the_oscillation_of_the_paper_s_figure_1():
    meshes = [LogTransform(1024, 1e-6, 12.0, small_k=choice) for choice in (False, True)]
    plain, corrected = (np.abs(mesh.forward(confined(mesh.r), 14)[mesh.k < 0.01]).max() for mesh in meshes)
    assert plain > 1e-3
    assert corrected < 1e-30  # j_14(kr) is this small there


def test_a_larger_m_trades_large_k_for_small_k():
    def errors(m):
        mesh = LogTransform(1024, 1e-5, 12.0, 1e-3, m=m, small_k=False)
        error = np.abs(mesh.forward(gaussian(4, mesh.r), 4) - math.sqrt(math.pi / 2) * gaussian(4, mesh.k))
        return error[:20].max(), error[-20:].max()

    (small_k, large_k), (better, worse) = errors(0), errors(3)
    assert better < 1e-6 * small_k
    assert 1e3 * large_k < worse < 1e-8


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LinearTransform(4, 10.0), "ngrid"),
        (lambda: LinearTransform(64, math.nan), "rmax"),
        (lambda: LogTransform(64, 2.0, 1.0), "rmin must lie below"),
        (lambda: LogTransform(64, 1e-3, 1.0, m=-1), "m must"),
        (lambda: LINEAR.forward(np.ones(10), 0), "1024 points"),
        (lambda: LINEAR.forward(LINEAR.r, 1.5), "order"),
        (lambda: LOG.forward(LOG.r * np.nan, 0), "NaN"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
