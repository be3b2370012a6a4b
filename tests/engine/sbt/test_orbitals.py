import math

import numpy as np
import pytest
from scipy.special import gammainccinv

from aiida_liberi import Basis, Shell
from aiida_liberi.engine.sbt.orbitals import transform_basis
from aiida_liberi.engine.settings import Settings

both = pytest.mark.parametrize("sbt", ["linear", "log"])
GAUSSIANS = [(0, 0.03), (1, 0.8), (2, 1.1), (5, 40.0), (0, 1e7)]


@both
def test_gaussians_of_every_size_get_their_closed_forms(sbt):
    basis = Basis([Shell.gaussian(l, a, normalize=False) for l, a in GAUSSIANS])
    result = transform_basis(basis, Settings(sbt=sbt))
    assert (np.diff(result.k) > 0).all()
    assert len(result.k) < 10_000
    for n, (l, a) in enumerate(GAUSSIANS):
        k = np.linspace(0, 9, 40) * math.sqrt(a)
        exact = math.sqrt(math.pi) * k**l * np.exp(-(k**2) / (4 * a)) / (2 ** (l + 2) * a ** (l + 1.5))
        assert np.abs(result.at(k)[n] - exact).max() < 1e-7 * exact.max()
        assert result.r2[n] == pytest.approx((2 * l + 3) / (4 * a), rel=1e-7)
        assert result.laplacian[n] == pytest.approx((2 * l + 3) * a, rel=1e-7)
        assert result.k_range[n] == pytest.approx(math.sqrt(2 * a * gammainccinv(l + 1.5, 1e-6)), rel=0.03)


@both
def test_a_cusp_gets_a_mesh_that_holds_its_k_range(sbt):
    result = transform_basis(Basis([Shell.slater(1, 0, 5.7)]), Settings(sbt=sbt, tolerance=1e-9))
    assert result.k_range[0] == pytest.approx(5.7 * (32 / (5 * math.pi * 1e-9)) ** 0.2, rel=0.03)
    assert (result.r2[0], result.laplacian[0]) == pytest.approx((3 / 5.7**2, 5.7**2))


@both
def test_a_given_ngrid_is_obeyed(sbt):
    result = transform_basis(Basis([Shell.slater(1, 0, 1.0)]), Settings(sbt=sbt, ngrid=100))
    assert (result.sbt, result.ngrid, result.values.shape) == (sbt, 100, (1, 100))


def test_a_step_at_the_cutoff_ends_at_the_largest_mesh():
    r = np.linspace(0, 3, 20)
    result = transform_basis(Basis([Shell(0, r, np.ones(20))]), Settings(tolerance=1e-10))
    assert result.ngrid == 2**16
    assert result.laplacian[0] > 0
    assert result.at(np.zeros(1))[0, 0] == pytest.approx(9, rel=1e-3)
