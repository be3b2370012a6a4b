"""A shell's Slater integrals, U, J and U matrix."""

import numpy as np
import pytest
from scipy import special

from aiida_liberi import (
    AccuracyWarning,
    Basis,
    InputError,
    InputWarning,
    Shell,
    hubbard,
    load_basis,
)
from tests.libcint import Twin

# Hydrogen's 1s, 2p, 3d and 4f with Z = 1, which are Slater functions. Each F^k is proportional to Z.
HYDROGEN = {
    0: [5 / 8],
    1: [93 / 512, 45 / 512],
    2: [793 / 9216, 2093 / 46080, 91 / 3072],
    3: [26333 / 524288, 103275 / 3670016, 69003 / 3670016, 7293 / 524288],
}
HUND = {0: [], 1: [1 / 5], 2: [1 / 14, 1 / 14], 3: [286 / 6435, 195 / 6435, 250 / 6435]}
D = Shell.gaussian(2, 0.7)


@pytest.mark.parametrize("charge", [1, 9])
@pytest.mark.parametrize("l", HYDROGEN)
def test_hydrogenic_integrals_have_their_closed_forms(l, charge):
    result, exact = hubbard(Shell.slater(l + 1, l, charge / (l + 1)), 1e-8), charge * np.array(HYDROGEN[l])
    assert list(result.F) == list(range(0, 2 * l + 1, 2))
    assert np.abs(list(result.F.values()) - exact).max() < 1e-8
    assert result.error_estimate <= 1e-8
    assert pytest.approx((exact[0], exact[1:] @ HUND[l]), abs=1e-8) == (result.U, result.J)


@pytest.mark.parametrize("omega", [None, 0.4])
@pytest.mark.parametrize(("convention", "order"), [("vasp", [0, 1, 2, 3, 4]), ("wannier90", [2, 3, 1, 4, 0])])
def test_the_real_matrix_is_libcints_in_the_physicists_order(omega, convention, order):
    exact = Twin(["Ne"], [[0, 0, 0]], {"Ne": [[2, [0.7, 1]]]}).integrals(omega=omega)[np.ix_(*[order] * 4)]
    ours = hubbard(D, 1e-8, omega, convention=convention).matrix
    np.testing.assert_allclose(ours, exact.transpose(0, 2, 1, 3), atol=1e-8, rtol=0)


def test_the_complex_matrix_follows_from_condon_and_shortleys_coefficients():
    result, (u, weights) = hubbard(D, harmonics="complex"), np.polynomial.legendre.leggauss(10)

    def c(k, m, n):
        polar = [special.sph_harm_y(l, q, np.arccos(u), 0).real for l, q in ((2, m), (k, m - n), (2, n))]
        return np.sqrt(4 * np.pi / (2 * k + 1)) * 2 * np.pi * weights @ np.prod(polar, axis=0)

    for place in np.ndindex(result.matrix.shape):
        a, b, p, q = np.array(place) - 2
        exact = sum(c(k, a, p) * c(k, q, b) * value for k, value in result.F.items()) if a + b == p + q else 0
        assert result.matrix[place] == pytest.approx(exact, abs=1e-12)


@pytest.mark.filterwarnings("ignore:the shell has a norm")
def test_a_name_picks_the_shell_of_that_rank():
    second = [shell for shell in load_basis("gpaw:dzp", element="Fe") if shell.l == 2][1]
    assert hubbard("Fe=gpaw:dzp:d2").F == hubbard(second).F != hubbard("Fe=gpaw:dzp:d1").F


def test_a_missed_tolerance_and_a_wrong_norm_get_warnings():
    with pytest.warns(AccuracyWarning, match="error of a Slater integral .* raise ngl = 6"):
        hubbard(D, settings={"ngl": 6})
    with pytest.warns(InputWarning, match="multiplies its integrals by 16"):
        hubbard(Shell(2, D.r, 2 * D.f))


@pytest.mark.parametrize(
    ("shell", "options", "cause"),
    [
        (Basis([D, D]), {}, "one shell, but custom has d2"),
        ("Fe=gpaw:dzp:s1d1", {}, "name one, as in FILE:d1"),
        (2, {}, "must be a Shell"),
        (D, {"harmonics": "cubic"}, "'real' or 'complex'"),
        (D, {"harmonics": "complex", "convention": "wannier90"}, "orders real ones"),
    ],
)
def test_bad_input_is_refused(shell, options, cause):
    with pytest.raises(InputError, match=cause):
        hubbard(shell, **options)
