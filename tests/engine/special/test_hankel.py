import numpy as np
import pytest
from scipy.special import erfc, spherical_jn

from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.hankel import bessel_sums


@pytest.mark.parametrize(
    ("orders", "rows", "radii", "waves"), [(1, 1, 3, 1), (4, 9, 70, 100), (3, 26, 32, 0), (30, 3, 150, 50)]
)
def test_bessel_sums_equal_their_formula(orders, rows, radii, waves):
    values = np.random.default_rng(0).normal(size=(orders, rows, radii))
    r, k = np.linspace(0.01, 5, radii), np.linspace(0, 40, waves)
    weights, resolved = r**2 / radii, 10 + 30 / (1 + r)
    fade = erfc((k[:, None] / resolved - 0.65) / 0.06) / 2
    bessel = spherical_jn(np.arange(orders)[:, None, None], np.outer(k, r))
    expected = np.einsum("lkn,lan->lka", bessel * fade * weights, values)
    assert bessel_sums(values, r, weights, resolved, k) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("lmax", [1, 2, 5, 12, 30, 64, 128, 400])
def test_bessel_functions_hold_on_both_sides_of_the_turning_point(lmax):
    x = np.linspace(0, 1.3 * lmax, 300)
    assert np.abs(spherical_bessel(lmax, x) - spherical_jn(np.arange(lmax + 1)[:, None], x)).max() < 1e-14
