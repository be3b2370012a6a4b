"""Files of Gaussian bases give the functions that were written into them."""

import basis_set_exchange as exchange
import numpy as np
import pytest
from ase.build import molecule

from aiida_liberi import InputError, InputWarning, load_basis, read_system
from tests.formats.samples import gaussian, save

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
R = np.array([0.05, 0.4, 1.0, 2.5])
WRITTEN = (
    *("nwchem", "gaussian94", "gaussian94lib", "psi4", "qchem", "cp2k", "turbomole", "gamess_us", "orca"),
    *("molpro", "molcas_library", "cfour", "dalton", "demon2k", "crystal", "json"),
)
# One contraction of 2.0 and 0.4 with 0.3 and 0.8, and then the exponent 0.1 alone, as people type them.
TYPED = {
    "nwchem": 'BASIS "ao basis" SPHERICAL\nH S\n 2.0 0.3\n 0.4 0.8\nH S\n 0.1 1.0\nEND\n',
    "bare nwchem": "#BASIS SET\nh s  # two\n 2 0.3 0\n 4d-1 0.8 0\n 0.1 0 1\n",
    "nwchem input": "start h\ngeometry\n H 0 0 0\nend\nbasis\nH S\n2. .3\n.4 .8\nH S\n.1 1\nend\n"
    'basis "cd basis"\nH S\n9.0 1.0\nend\ntask scf\n',
    "nwchem library": 'basis "H_MINE ECP"\nH S\n2. .3\n.4 .8\nH S\n.1 1\nend\nASSOCIATED_ECP "mine"\n',
    "gaussian input": "#P HF/Gen\n\nH\n\n0 2\nH\n\nH 0\nS 2 1.0\n2. .3\n.4 .8\nS 1 1.0\n.1 1.\n****\n",
    "gaussian": "H 0\nS 2 1.00\n 2.0 0.3\n 0.4 0.8\nS 1 1.00\n 0.1 1.0\n****\n",
    "scaled gaussian": "spherical\n****\n-H 0\nS 2 2.0 0.0\n 0.5 0.3\n 0.1 0.8\nS 1 1.00\n 0.1 1\n****\n",
    "cp2k": "H MINE\n2\n1 0 0 2 1  1s\n 2.0 0.3\n 0.4 0.8\n2 0 1 1 1 0\n0.1 1.0\n",
    "turbomole": "$basis\n*\nh SV\nh DZ\n# 2s\n*\n 2 s\n2.0 0.3\n0.4 0.8\n 1 s\n0.1 1.0\n*\n$end\n",
    "orca": "%basis\nNewGTO H\nS 2\n1 2.0 0.3\n2 0.4 0.8\nS 1\n1 0.1 1.0\nend\nend\n",
    "molpro": "basis={s,H,2.0,0.4,\n0.1;c,1.2,0.3,0.8;c,3.3,1}\n",
}
TWO_SETS = "H SZV-GTH SZV-GTH-q1\n1\n1 0 0 1 1\n0.5 1\nH BIG\n1\n1 0 1 1 1 1\n0.7 1 1\n"


def contraction(l, exponents, coefficients):
    r, step = np.linspace(-14, 4, 400, retstep=True)

    def f(r):
        return sum(float(c) * gaussian(l, float(a), r) for a, c in zip(exponents, coefficients, strict=True))

    return f(R) / np.sqrt(f(np.exp(r)) ** 2 @ np.exp(3 * r) * step)


def published(name, element):
    (data,) = exchange.get_basis(name, elements=[element])["elements"].values()
    shells = [
        (l, group["exponents"], row)
        for group in data["electron_shells"]
        for l, row in zip(group["angular_momentum"], group["coefficients"], strict=True)
    ]
    return [contraction(*shell) for shell in sorted(shells, key=lambda shell: shell[0])]


@pytest.mark.parametrize("format", WRITTEN)
def test_the_content_tells_the_format_and_the_element_picks_the_basis(tmp_path, format):
    path = save(tmp_path, "basis", exchange.get_basis("6-311g*", elements="H,C,O", fmt=format))
    for element in ("H", "C"):
        basis = load_basis(path, element=element)
        assert (basis.element, basis.pseudo) == (element, False)
        np.testing.assert_allclose([shell(R) for shell in basis], published("6-311g*", element), atol=1e-7)


@pytest.mark.parametrize("format", WRITTEN)
def test_a_core_potential_marks_only_its_own_element(tmp_path, format):
    path = save(tmp_path, "basis", exchange.get_basis("lanl2dz", elements="H,Na,S", fmt=format))
    assert not load_basis(path, element="H").pseudo
    with pytest.warns(InputWarning, match=r"for S is made for an effective core potential \(ECP\) of 10"):
        basis = load_basis(path, element="S")
    assert (basis.pseudo, basis.composition) == (True, "s2p2")


@pytest.mark.parametrize("name", TYPED)
def test_a_typed_file_of_one_element_needs_no_element(tmp_path, name):
    basis = load_basis(save(tmp_path, "basis", TYPED[name]))
    expected = [contraction(0, [2.0, 0.4], [0.3, 0.8]), gaussian(0, 0.1, R)]
    assert (basis.element, basis.pseudo) == ("H", False)
    np.testing.assert_allclose([shell(R) for shell in basis], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("nwchem", "0.4 0.8", "0.4 O.8", "line 4: expected a number, but found 'O.8'"),
        ("nwchem", "0.4 0.8", "0.4", "line 4: expected 2 numbers, but the row has 1"),
        ("nwchem", "END\n", "", "line 6: the file ends before the end of the basis of H"),
        ("nwchem", "H S\n 2.0 0.3\n 0.4 0.8", "* library 6-31g", "line 2: .* give that name as the basis"),
        ("gaussian", " 0.4 0.8\n", "", "line 2: the shell declares 2 primitives, but has 1"),
        ("gaussian", "****\n", "", "line 6: .* may be cut off"),
        ("gaussian", "0.1 1.0", "0.1 1.0 2.0", "line 1: the basis of H cannot be read as one of Gaussian 94"),
        ("cp2k", "MINE\n2", "MINE\n3", "line 2: the basis declares 3 sets"),
        ("cp2k", "MINE\n2", "MINE\n1", "line 6: the basis declares 1 sets, but goes on"),
        ("turbomole", " 1 s\n0.1 1.0", "-> h other", "line 10: expected a number, but found '->'"),
        ("molpro", ";c,3.3,1", "", "line 1: some primitives are in no contraction"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(tmp_path, name, old, new, message):
    assert old in TYPED[name]
    with pytest.raises(InputError, match=f"basis, {message}"):
        load_basis(save(tmp_path, "basis", TYPED[name].replace(old, new)))


@pytest.mark.parametrize("elements", ["H,C", "S"])
def test_gamess_uks_reversed_headings_are_not_taken_for_nwchems(tmp_path, elements):
    ours, theirs = (
        exchange.get_basis("6-31g", elements=elements, fmt=fmt) for fmt in ("nwchem", "gamess_uk")
    )
    assert load_basis(save(tmp_path, "basis", ours), element=elements[-1]).element == elements[-1]
    with pytest.raises(InputError, match="GAMESS-UK, which is not read"):
        load_basis(save(tmp_path, "basis", theirs), element="S")


def test_several_sets_for_one_element_are_never_merged(tmp_path):
    path = save(tmp_path, "BASIS_SETS", TWO_SETS)
    with pytest.raises(InputError, match=r"several sets for H: 'SZV-GTH', 'BIG'\. Choose .*:set=SZV-GTH"):
        load_basis(path)
    small, big = load_basis(f"{path}:set=szv-gth-q1"), load_basis(f"{path}:set=BIG")
    assert (small.composition, small.pseudo, big.composition, big.pseudo) == ("s1", True, "s1p1", False)
    with pytest.raises(InputError, match="has no set 'DZ' for H, only 'SZV-GTH', 'BIG'"):
        load_basis(f"{path}:set=DZ")
    twice = TYPED["gaussian"] * 2
    assert load_basis(save(tmp_path, "same", twice)).composition == "s2"
    with pytest.raises(InputError, match="different bases for H on the lines 1 and 8"):
        load_basis(save(tmp_path, "other", twice.replace("0.1 1.0", "0.2 1.0", 1)))


def test_a_file_of_many_elements_serves_each_that_has_no_file_of_its_own(tmp_path):
    many = save(tmp_path, "many", exchange.get_basis("sto-3g", elements="H,C,O", fmt="nwchem"))
    own = save(tmp_path, "own", TYPED["gaussian"])
    for choice, sizes in (([many], [5, 1]), ([many, own], [5, 2])):
        bases = read_system(molecule("H2O"), choice).bases
        assert [bases["O"].size, bases["H"].size] == sizes
    assert read_system(molecule("NH3"), [many, "6-31g"]).size == 9 + 3
    with pytest.raises(InputError, match="has a basis for each element: say which"):
        load_basis(many)
    with pytest.raises(InputError, match="has no functions for N, only for H, C, O"):
        load_basis(many, element="N")


def test_cartesian_functions_get_a_warning_and_high_shells_a_selection(tmp_path):
    path = save(tmp_path, "basis", "BASIS CARTESIAN\nH S\n1.0 1.0\nH D\n1.0 1.0\nH K\n1.0 1.0\nEND\n")
    with pytest.warns(InputWarning, match="Cartesian functions for H"):
        assert load_basis(path, "s1d1").size == 6
