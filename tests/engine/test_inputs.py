import subprocess
import sys

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from aiida_liberi import Basis, InputError, Shell, System
from aiida_liberi.engine.settings import Settings

R = np.linspace(0, 5, 50)
S = Basis([Shell.gaussian(0, 1.0)])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Shell(0, R[::-1], R), "must ascend"),
        (lambda: Shell(0, R, np.where(R > 1, np.nan, 1)), "NaN"),
        (lambda: Shell(0, R, R[1:]), "equally long"),
        (lambda: Shell(0, R - 1, R), "negative"),
        (lambda: Shell(0, R, 0 * R), "zero everywhere"),
        (lambda: Shell(0, R, 1j * R), "complex"),
        (lambda: Shell(1.5, R, R), "whole number"),
        (lambda: Shell(7, R, R), "up to l = 5"),
        (lambda: Shell.gaussian(0, -1.0), "exponents"),
        (lambda: Shell.gaussian(0, [1.0, 2.0]), "coefficients"),
        (lambda: Shell.slater(1, 1, 1.0), "Slater"),
        (lambda: Shell.slater(1, 0, [1.0, 2.0]), "one coefficient for each"),
        (lambda: Shell.slater(1, 0, [1.0, 1.0], [1, -1]), "cancel"),
        (lambda: Basis([]), "one or more"),
        (lambda: System(["H"], [[0, 0, 0]], {"H": Basis([Shell(6, R, R)])}), "up to l = 5"),
        (lambda: System(["H", "O"], np.eye(3)[:2], {"H": S}), "no basis for O"),
        (lambda: System(["H"], [[0, 0, np.inf]], {"H": S}), "finite"),
        (lambda: System(["H"], [0, 0, 0], {"H": S}), r"shape \(1, 3\)"),
        (lambda: System(["H"], [[0, 0, 0]], {"H": S}, unit="nm"), "angstrom"),
        (lambda: System(["H"], [[0, 0, 0]], {"H": S}, cell=[[1, 0, 0], [2, 0, 0]]), "dependent"),
        (lambda: Settings(omega=-0.1), "omega"),
        (lambda: Settings(tolerance=float("nan")), "tolerance"),
        (lambda: Settings(lmax=True), "whole number"),
        (lambda: Settings(centers="C4"), "C1, C2, C3"),
        (lambda: Settings.from_dict({"lmaxgl": 4}), "did you mean 'lmax_gl'"),
        (lambda: Settings.from_dict({"ngl": 4}, "build_overlaps"), "setting of integrate"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.parametrize(
    "shell", [Shell.slater(1, 0, 8.0), Shell.slater(2.4, 1, 0.7), Shell.gaussian(4, [9, 1], [1, 2])]
)
def test_analytic_shells_are_normalised(shell):
    assert shell.norm == pytest.approx(1, abs=1e-9)


def test_a_slater_contraction_adds_normalised_functions_and_is_normalised():
    shell, r = Shell.slater([1, 2], 0, [1.0, 2.0], [3, -1]), np.array([0.1, 1.0, 5.0])
    unscaled = 3 * 2 * np.exp(-r) - np.sqrt(4**5 / 24) * r * np.exp(-2 * r)
    overlap = 2 * np.sqrt(4**5 / 24) * 6 / 3**4
    np.testing.assert_allclose(shell(r), unscaled / np.sqrt(10 - 6 * overlap), atol=1e-10)
    assert shell.norm == pytest.approx(1, abs=1e-9)


def test_a_padded_table_ends_at_its_first_zero():
    f = np.maximum(3.03 - R, 0)
    shell, end = Shell(0, R, f), R[R > 3.03][0]
    assert shell.cutoff == end
    assert CubicSpline(R, f)(end + 0.05) != 0 == shell(end + 0.05)
    assert shell(2.99) == pytest.approx(CubicSpline(R, f)(2.99), abs=1e-14)


def test_angstrom_becomes_bohr():
    system = System(["H"], [[0, 0, 0.529177210903]], {"H": S}, "angstrom", [[5.29177210903, 0, 0]])
    assert (system.positions[0, 2], system.cell[0, 0]) == pytest.approx((1, 10))
    assert system.pbc == (True, False, False)


def test_plain_python_loads_neither_aiida_nor_matplotlib():
    program = (
        "import sys, aiida_liberi as liberi; assert 'numba' not in sys.modules; liberi.eri;"
        "assert not {'aiida', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
