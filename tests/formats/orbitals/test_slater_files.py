"""Files of Slater functions give the functions that they list."""

import math

import numpy as np
import pytest

from aiida_liberi import InputError, InputWarning, load_basis
from tests.formats.samples import save

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
R = np.array([0.05, 0.4, 1.0, 2.5])
ADF = (
    "Carbon (made up)\n\nBASIS\n 1S 5.4\n 2P 1.5\n\n 2S 1.6\nEND\n\nCORE 0 0 0 0\nEND\n\nFIT\n 1S 9.0\nEND\n"
)
# Two normalised 1s functions with ζ = 1 and 4 overlap by 0.512, so 1/√3.024 normalises their sum.
KOGA = """      BORON   1S(2)2S(2)2P(1), 2P
   E =   -24.0
  ORBITAL ENERGIES AND EXPANSION COEFFICIENTS
        S                    1S             2S
  BASIS/ORB.ENERGY       -7.6           -0.4
              CUSP        1.0            1.0
  1S        4.000000      1.0000000      0.5750546
  1S        1.000000      0.0000000      0.5750546
        P                    2P
  BASIS/ORB.ENERGY       -0.3
  3P        1.200000     -1.0000000
"""


def slater(n, zeta):
    return math.sqrt((2 * zeta) ** (2 * n + 1) / math.factorial(2 * n)) * R ** (n - 1) * np.exp(-zeta * R)


def assert_holds(basis, element, momenta, functions):
    assert (basis.element, basis.pseudo, [shell.l for shell in basis]) == (element, False, momenta)
    np.testing.assert_allclose([shell(R) for shell in basis], functions, atol=1e-8)


def test_adfs_basis_section_is_read_in_its_order_and_its_fit_section_is_not(tmp_path):
    basis = load_basis(save(tmp_path, "file", ADF))
    assert_holds(basis, "C", [0, 1, 0], [slater(1, 5.4), slater(2, 1.5), slater(2, 1.6)])


def test_without_a_title_adfs_file_name_tells_the_element(tmp_path):
    text = "BASIS\n1S 1.45\n1S 2.90\nEND\n"
    assert_holds(
        load_basis(save(tmp_path, "He.basis", text)), "He", [0, 0], [slater(1, 1.45), slater(1, 2.9)]
    )
    assert load_basis(save(tmp_path, "b.txt", text)).element is None


def test_a_frozen_core_marks_the_basis(tmp_path):
    with pytest.warns(InputWarning, match="made for a frozen core"):
        assert load_basis(save(tmp_path, "C.1s", ADF.replace("CORE 0 0 0 0", "CORE 1 0 0 0\n 1S 5.0"))).pseudo


def test_kogas_table_gives_its_functions_or_its_orbitals(tmp_path):
    path = save(tmp_path, "file", KOGA)
    assert_holds(load_basis(path), "B", [0, 0, 1], [slater(1, 4), slater(1, 1), slater(3, 1.2)])
    orbitals = [slater(1, 4), (slater(1, 4) + slater(1, 1)) / math.sqrt(3.024), -slater(3, 1.2)]
    assert_holds(load_basis(f"{path}:contracted"), "B", [0, 0, 1], orbitals)


def test_a_file_of_several_atoms_has_a_basis_for_each(tmp_path):
    ion = KOGA[: KOGA.index("        P")].replace("BORON", "BORON+")
    path = save(
        tmp_path, "file", KOGA + ion + KOGA.replace("BORON", "XYZ").replace("   E", "CHARGE = 6.0\nE")
    )
    assert load_basis(path, element="C").size == 5
    assert load_basis(f"{path}:set=boron+", element="B").size == 2


def test_toml_gives_a_contracted_slater_shell(tmp_path):
    text = 'element = "He"\n[[shell]]\nl = 0\nn = [1, 1]\nzeta = [1, 4]\ncoefficients = [2, 2]\n'
    expected = (slater(1, 4) + slater(1, 1)) / math.sqrt(3.024)
    assert_holds(load_basis(save(tmp_path, "file", text)), "He", [0], [expected])


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (ADF, "2P 1.5", "1P 1.5", "line 5: a Slater function needs"),
        (ADF, "2P 1.5", "2P 1,5", "line 5: .*write decimals with a point"),
        (ADF, ADF[ADF.index("END") :], "", "line 7: the file ends before the END"),
        (KOGA, "  1S        1.000000      0.0000000      0.5750546\n", "", "line 4: .*2S has a norm of 0.33"),
        (KOGA, "  1S        1.0", "  lS        1.0", "line 8: expected a Slater function such as 2P"),
        (KOGA, "  3P", "  3D", "line 11: expected a function of p"),
        (KOGA, KOGA[KOGA.index("        P") :], "", "line 8: the file ends before the last orbitals"),
    ],
    ids=range(7),
)
def test_a_mistake_gets_its_line_and_cause(tmp_path, text, old, new, message):
    with pytest.raises(InputError, match=f"file, {message}"):
        load_basis(save(tmp_path, "file", text.replace(old, new)))


def test_kogas_published_tables_have_their_sizes(shared):
    names = ("he.slater", "li.cat", "ne.slater", "zn.slater")
    found = [load_basis(shared / "basis/slater" / name) for name in names]
    assert [f"{basis.element} {basis.composition}" for basis in found] == [
        "He s5",
        "Li s5",
        "Ne s8p7",
        "Zn s12p10d8",
    ]
