"""Bases that come from a package, by name."""

import sys

import numpy as np
import pytest
from pyscf import gto

from aiida_liberi import InputError, InputWarning, load_basis

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


def test_gpaw_orbitals_keep_their_order_and_norms():
    basis = load_basis("gpaw:dzp", element="o")
    assert (basis.element, basis.pseudo, [shell.l for shell in basis]) == ("O", True, [0, 1, 0, 1, 2])
    assert [shell.norm for shell in basis] == pytest.approx([1.084, 0.875, 0.430, 0.555, 1.000], abs=1e-3)
    assert load_basis("gpaw:dzp:s1p1", element="O").size == 4


def test_gpaws_rational_mesh_ends_at_the_cutoff_that_the_file_states():
    assert load_basis("gpaw:dzp", element="La").shells[0].cutoff == pytest.approx(3.8927166, abs=0.05)


@pytest.mark.parametrize(
    ("name", "element"), [("cc-pvdz", "O"), ("6-31g", "C"), ("def2-SVP", "N"), ("ccpvtz", "C")]
)
def test_a_named_basis_has_pyscfs_functions_in_pyscfs_order(name, element):
    mol, r = gto.M(atom=f"{element} 0 0 0", basis=name, spin=None), np.array([0.05, 0.4, 1.0, 2.5])
    values = mol.eval_gto("GTOval_sph", np.outer(r, [0, 0, 1])).T
    along_z = values[np.abs(values).max(axis=1) > 0]
    basis = load_basis(name, element=element)
    assert not basis.pseudo
    ours = [shell(r) * np.sqrt((2 * shell.l + 1) / (4 * np.pi)) for shell in basis]
    np.testing.assert_allclose(ours, along_z, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "usual"),
    [
        ("6-31g(d)", "6-31G*"),
        ("6-31+G(d, p)", "6-31+G**"),
        ("6-311++g(d,p)", "6-311++G**"),
        ("631gs", "6-31G*"),
    ],
)
def test_poples_brackets_are_his_stars(given, usual):
    assert load_basis(given, element="H").name == usual


def test_a_pople_set_that_the_exchange_lacks_is_assembled():
    assert load_basis("6-311+G(2df,2p)", element="O").composition == "s5p4d2f1"
    assert load_basis("6-311+G(2df,2p)", element="H").composition == "s3p2"
    assert load_basis("6-31G(2d)", element="H").composition == "s2"
    with pytest.raises(InputError, match=r"nor PySCF has 6-311\+G\(2df,2p\) for U"):
        load_basis("6-311+G(2df,2p)", element="U")


def test_a_selection_gets_past_shells_that_are_too_high():
    assert load_basis("7zapa-nr", "s2p1", element="Ne").composition == "s2p1"
    with pytest.raises(InputError, match=r"l = 7 is too high.*Select the lower shells, as in 7zapa-nr:s\d+p"):
        load_basis("7zapa-nr", element="Ne")


def test_an_auxiliary_set_may_reach_l_6():
    assert max(shell.l for shell in load_basis("def2-universal-jkfit", element="Fe")) == 6


def test_a_set_that_needs_an_ecp_or_cartesian_functions_says_so():
    with pytest.warns(InputWarning, match=r"\(ECP\) of 28 electrons"):
        assert load_basis("def2-svp", element="I").pseudo
    with pytest.warns(InputWarning, match="Cartesian"):
        assert load_basis("6-31G*", element="O").size == 14


@pytest.mark.parametrize(
    ("name", "element", "message"),
    [
        ("gpaw:dzp", None, "say which, as in element='O'"),
        ("cc-pvdz", None, "say which, as in element='O'"),
        ("gpaw:tzp", "O", "no basis 'tzp' for O, only gpaw:dzp"),
        ("gpaw:dzp", "Qq", "must be a chemical symbol"),
        ("cc-pvdzz", "O", "did you mean cc-pVDZ"),
        ("cc-pvdz", "U", "cc-pVDZ has no functions for U"),
        ("gpaw:dzp:small", "O", "cannot use 'small' after the colon"),
    ],
)
def test_a_name_that_cannot_serve_is_explained(name, element, message):
    with pytest.raises(InputError, match=message):
        load_basis(name, element=element)


@pytest.mark.parametrize(("name", "module"), [("gpaw:dzp", "gpaw_data"), ("sto-3g", "basis_set_exchange")])
def test_a_missing_extra_is_named(monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module.replace('_', '-')}"):
        load_basis(name, element="H")
