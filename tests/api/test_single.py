import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi import Orbital, Shell
from tests.libcint import Twin

SHELLS = {"H": (1, 0.9), "He": (2, 0.6), "Li": (0, 0.5), "Be": (2, 0.8)}
PLACES = {
    "general": [[0.1, 0.2, -0.3], [1.2, -0.9, 0.6], [-0.8, 0.5, 1.4], [0.4, 1.1, 0.2]],
    "one centre": [[0.2, 0.1, 0]] * 4,
    "R = 0": [[1, 0, 0], [-1, 0, 0], [0, 0.6, 0.3], [0, -0.6, -0.3]],
    "two on one centre": [[0, 0, 0], [0, 0, 0], [0.5, 1, 0.3], [-0.4, 0.2, 1]],
    "along z": [[0, 0, 0], [0, 0, 1.2], [0, 0, 0.4], [0, 0, -0.9]],
    "far": [[0, 0, 0], [0.5, 0, 1], [20, 9, 0], [20, 9.5, 1]],
}


@pytest.mark.parametrize("omega", [None, 0.2])
@pytest.mark.parametrize("places", PLACES)
def test_derivatives_match_libcint(places, omega):
    twin = Twin(
        list(SHELLS), PLACES[places], {name: [[l, [alpha, 1]]] for name, (l, alpha) in SHELLS.items()}
    )
    system, slopes = twin.system, -twin.integrals("int2e_ip1", omega)
    shells, ms = [system.bases[name].shells[0] for name in SHELLS], (-1, 1, 0, -2)
    orbitals = map(Orbital, shells, ms, PLACES[places])
    result = liberi.integral(*orbitals, omega, "real", True, tolerance=1e-8, settings={"centers": "C1"})
    i, j, k, l = (start + shell.l + m for start, shell, m in zip(system.offsets, shells, ms, strict=False))
    exact = [slopes[:, i, j, k, l], slopes[:, j, i, k, l], slopes[:, k, l, i, j], slopes[:, l, k, i, j]]
    assert np.abs(exact).max() > 1e-7 or (places, omega) == ("far", 0.2)
    assert result.value == pytest.approx(twin.integrals(omega=omega)[i, j, k, l], abs=1e-8)
    assert np.abs(result.gradient - exact).max() < 1e-8
    assert np.abs(result.gradient.sum(axis=0)).max() < 1e-14


def confined_shells(request, source):
    if source == "openmx":
        basis = liberi.load_basis(
            request.getfixturevalue("shared") / "basis/openmx/O5.0.pao", select="s2p2d1"
        )
    else:
        basis = liberi.load_basis("gpaw:dzp", element="O")
    return basis.shells[1:]


@pytest.mark.parametrize("source", ["openmx", "gpaw"])
def test_derivatives_of_real_orbitals_match_finite_differences(request, source):
    shells, places = confined_shells(request, source), np.array(PLACES["general"])
    direction = np.random.default_rng(0).normal(size=(4, 3)) / 3

    def integral(step, derivatives=False):
        orbitals = [
            Orbital(shell, shell.l, place)
            for shell, place in zip(shells, places + step * direction, strict=True)
        ]
        return liberi.integral(*orbitals, derivatives=derivatives, tolerance=1e-7 if derivatives else 1e-8)

    differences = np.dot([1, -8, 8, -1], [integral(0.03 * n).value for n in (-2, -1, 1, 2)]) / 0.36
    assert abs(differences) > 1e-4
    assert abs((integral(0, True).gradient * direction).sum() - differences) < 1e-6


def test_the_conjugated_integral_of_a_complex_orbital_with_itself_is_its_self_energy():
    # For a hydrogenic 2p shell, F⁰ = 93/512 and F² = 45/512, and J(1, 1) = F⁰ + F²/25.
    orbital = Orbital(Shell.slater(2, 1, 0.5), 1, [0, 0, 0])
    assert liberi.integral(*[orbital] * 4, conjugate=True).value == pytest.approx(
        (93 + 45 / 25) / 512, abs=1e-9
    )
    assert liberi.integral(*[orbital] * 4).value == pytest.approx(0, abs=1e-9)


def test_a_bad_orbital_is_refused():
    shell = Shell.gaussian(1, 1.0)
    with pytest.raises(liberi.InputError, match="from -1 to 1"):
        Orbital(shell, 2, [0, 0, 0])
    with pytest.raises(liberi.InputError, match="three numbers"):
        Orbital(shell, 0, [0, 0])
    with pytest.raises(liberi.InputError, match="'complex' or 'real'"):
        liberi.integral(*[Orbital(shell, 0, [0, 0, 0])] * 4, harmonics="cartesian")


def test_the_derivative_of_a_table_that_ends_in_a_step_comes_with_a_warning():
    r = np.linspace(0, 2, 40)
    orbital = Orbital(Shell(0, r, np.exp(-(r**2))), 0, [0, 0, 0])
    with pytest.warns(liberi.AccuracyWarning, match="ends in a step of 1.8e-02 at 2 bohr"):
        liberi.integral(*[orbital] * 4, derivatives=True, tolerance=1e-4)
