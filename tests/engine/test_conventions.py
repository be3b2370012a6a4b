"""Each code's functions, built here from its own polynomials, against ours in that code's convention."""

import itertools

import numpy as np
import pytest
from pyscf import gto

import aiida_liberi as api
from aiida_liberi import Basis, InputError, InputWarning, Shell, System
from aiida_liberi.engine.conventions import NAMES, Convention, labels
from tests.libcint import Twin

# The p, d and f functions of each code, in its order, at r = 1.
POLYNOMIALS = {
    "openmx": [
        "x, y, z",
        "3*z*z-1, x*x-y*y, x*y, x*z, y*z",
        "z*(5*z*z-3), x*(5*z*z-1), y*(5*z*z-1), z*(x*x-y*y), x*y*z, x*(x*x-3*y*y), y*(3*x*x-y*y)",
    ],
    "siesta": [
        "-y, z, -x",
        "x*y, -y*z, 3*z*z-1, -x*z, x*x-y*y",
        "-y*(3*x*x-y*y), x*y*z, -y*(5*z*z-1), z*(5*z*z-3), -x*(5*z*z-1), z*(x*x-y*y), -x*(x*x-3*y*y)",
    ],
    "abacus": [
        "z, -x, -y",
        "3*z*z-1, -x*z, -y*z, x*x-y*y, x*y",
        "z*(5*z*z-3), -x*(5*z*z-1), -y*(5*z*z-1), z*(x*x-y*y), x*y*z, -x*(x*x-3*y*y), -y*(3*x*x-y*y)",
    ],
    "gpaw": [
        "y, z, x",
        "x*y, y*z, 3*z*z-1, x*z, x*x-y*y",
        "y*(3*x*x-y*y), x*y*z, y*(5*z*z-1), z*(5*z*z-3), x*(5*z*z-1), z*(x*x-y*y), x*(x*x-3*y*y)",
    ],
}
POLYNOMIALS["standard"] = POLYNOMIALS["vasp"] = POLYNOMIALS["gpaw"]
POLYNOMIALS["wannier90"] = [
    "z, x, y",
    "3*z*z-1, x*z, y*z, x*x-y*y, x*y",
    "z*(5*z*z-3), x*(5*z*z-1), y*(5*z*z-1), z*(x*x-y*y), x*y*z, x*(x*x-3*y*y), y*(3*x*x-y*y)",
]
SPDF = {"C": [[l, [0.6, 1]] for l in range(4)]}


def sphere():
    """Directions and weights that integrate every product of two f functions."""
    z, w = np.polynomial.legendre.leggauss(5)
    z, phi = np.meshgrid(z, np.arange(9) * 2 * np.pi / 9, indexing="ij")
    points = np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=-1)
    return points.reshape(-1, 3), np.repeat(w, 9)


def unit_columns(values):
    return values / np.sqrt(sphere()[1] @ values**2)


def evaluated(polynomials):
    x, y, z = sphere()[0].T
    return unit_columns(np.transpose(eval(f"[1 + 0 * x, {polynomials}]", {"x": x, "y": y, "z": z, "r": 1})))


def from_libcint(name):
    """The matrix that takes libcint's functions of the dimer to those of a code."""
    if name == "pyscf":
        return np.eye(32)
    points, weights = sphere()
    libcint = unit_columns(gto.M(atom="C 0 0 0", basis=SPDF).eval_gto("GTOval_sph", points))
    return np.kron(np.eye(2), evaluated(", ".join(POLYNOMIALS[name])).T * weights @ libcint)


def transformed(matrix, array):
    for _ in range(array.ndim):
        array = np.tensordot(array, matrix, (0, 1))
    return array


def dimer(direction):
    return Twin(["C", "C"], [[0, 0, 0], 1.7 * np.array(direction)], SPDF)


@pytest.mark.parametrize("direction", np.eye(3).tolist(), ids="xyz")
def test_a_dimer_has_each_codes_integrals_through_f(direction):
    twin = dimer(direction)
    ours, exact = api.eri(twin.system, 1e-5, workers=1), twin.mol.intor("int2e")
    for name in NAMES:
        expected = transformed(from_libcint(name), exact)
        assert np.abs(Convention(twin.system, name).apply(ours, range(4)) - expected).max() < 1e-5, name


@pytest.mark.parametrize("name", ["openmx", "abacus"])
def test_integrals_densities_and_matrices_all_take_the_convention(name):
    twin, matrix = dimer([0.6, -0.48, 0.64]), from_libcint(name)
    exact = transformed(matrix, twin.mol.intor("int2e"))
    assert np.abs(api.eri(twin.system, 1e-4, convention=name, workers=1) - exact).max() < 1e-4
    density = np.random.default_rng(0).normal(size=(32, 32)) / 32
    j, k = api.jk(twin.system, density, 1e-4, convention=name, workers=1)
    assert np.abs(j - np.einsum("ijkl,lk", exact, density)).max() < 1e-4
    assert np.abs(k - np.einsum("ijkl,jk", exact, density)).max() < 1e-4
    overlap = api.one_electron(twin.system, 1e-4, name, workers=1)[0]
    assert np.abs(overlap - transformed(matrix, twin.mol.intor("int1e_ovlp"))).max() < 1e-4


def atom(*momenta):
    return System(["O"], [[0, 0, 0]], {"O": Basis([Shell.gaussian(l, 1.0) for l in momenta])})


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_a_label_spells_its_functions_polynomial(name):
    spelled = []
    for label in labels(atom(1, 2, 3), name):
        text = label.split()[-1]
        pairs = itertools.pairwise(text + " ")
        spelled.append("".join(a + glue(a, b) for a, b in pairs))
    np.testing.assert_allclose(
        evaluated(", ".join(spelled)), evaluated(", ".join(POLYNOMIALS[name])), atol=1e-12
    )


def glue(a, b):
    """The operator that a label such as ``y(3x2-y2)`` leaves out between two characters."""
    return "**" if a.isalpha() and b.isdigit() else "*" if a.isalnum() and (b.isalpha() or b == "(") else ""


def test_only_some_codes_sort_the_shells_by_l():
    system = atom(0, 1, 0)
    assert labels(system, "OpenMX") == ["0 O s1", "0 O s2", "0 O p1 x", "0 O p1 y", "0 O p1 z"]
    assert labels(system, "siesta") == ["0 O s1", "0 O p1 -y", "0 O p1 z", "0 O p1 -x", "0 O s2"]
    assert {name: Convention(system, name).order.tolist().index(4) for name in NAMES} == {
        "standard": 4, "openmx": 1, "siesta": 4, "abacus": 1, "gpaw": 4, "pyscf": 1, "wannier90": 1, "vasp": 1,
    }  # fmt: skip


def test_undo_reverses_apply_and_leaves_its_argument_alone():
    order, array = Convention(atom(2, 1, 0), "abacus"), np.arange(162.0).reshape(2, 9, 9) * 1j
    changed = order.apply(array)
    assert (changed != array).any()
    np.testing.assert_array_equal(order.undo(changed), np.arange(162.0).reshape(2, 9, 9) * 1j)


def test_what_is_not_known_is_said():
    with pytest.raises(InputError, match="convention must be one of standard, openmx"):
        Convention(atom(0), "castep")
    with pytest.raises(InputError, match="does not fit 3 functions"):
        Convention(atom(1)).apply(np.eye(4))
    with pytest.warns(InputWarning, match="known only up to f"):
        Convention(atom(4), "openmx")
