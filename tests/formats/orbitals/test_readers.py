"""Each orbital format gives the functions that were written into it, or says what is wrong and where."""

import gzip

import numpy as np
import pytest

from aiida_liberi import InputError, InputWarning, load_basis
from tests.formats.samples import BOHR, MESH, ORBITALS, SHELLS, gaussian, ion_nc, reduced, rows, save

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
ALL = {**ORBITALS, "O.ion.nc": ion_nc()}


def assert_holds(basis, shells, atol=1e-11):
    assert [shell.l for shell in basis] == [l for l, _ in shells]
    for shell, (l, alpha) in zip(basis, shells, strict=True):
        assert shell.r[-1] > 5.8
        np.testing.assert_allclose(shell.f[:-1], gaussian(l, alpha, shell.r[:-1]), atol=atol)


@pytest.mark.parametrize("name", ALL)
def test_every_format_gives_the_tabulated_functions(tmp_path, name):
    basis = load_basis(save(tmp_path, name, ALL[name]))
    assert_holds(basis, SHELLS)
    assert basis.element == (None if name == "O.txt" else "O")
    assert basis.pseudo == (name not in ("O.txt", "O.toml"))
    assert basis.normalized().pseudo == basis.pseudo


@pytest.mark.parametrize("name", ALL)
def test_the_content_tells_the_format_even_gzipped(tmp_path, name):
    content = ALL[name] if name == "O.ion.nc" else ALL[name].encode()
    assert_holds(load_basis(save(tmp_path, "orbitals.dat", gzip.compress(content))), SHELLS)


def test_a_selection_takes_the_leading_shells_of_each_l(tmp_path):
    path = save(tmp_path, "O.pao", ALL["O.pao"])
    assert_holds(load_basis(path, select="s1p2"), [SHELLS[0], *SHELLS[2:]])
    assert_holds(load_basis(f"{path}:P1S2d0"), SHELLS[:3])


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ("s2p2d1", "O.pao: 's2p2d1' asks for a d function, but the file stops at p"),
        ("s3", "asks for 3 s functions, but there are 2"),
        ("s1s1", "at most once"),
        ("2s1p", "not a selection"),
        ("s0", "selects no function"),
        ("", "not a selection"),
    ],
)
def test_a_selection_that_the_file_lacks_is_refused(tmp_path, select, message):
    with pytest.raises(InputError, match=message):
        load_basis(save(tmp_path, "O.pao", ALL["O.pao"]), select)


def test_the_header_of_an_abacus_file_decides_which_tables_count(tmp_path):
    text = ALL["O.orb"].replace("Lmax 1", "Lmax 0").replace("Sorbital--> 2", "Sorbital--> 1")
    assert_holds(load_basis(save(tmp_path, "O.orb", text)), SHELLS[:1])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("O.pao", "output 41", "output 42", r"line 12: the table has 41 rows, but grid.num.output is 42"),
        ("O.pao", "PAO.Mul 2", "PAO.Mul 3", r"line 13: expected 5 numbers, but the row has 4"),
        ("O.pao", "PAO.Mul 2", "PAO.Mul 2\nPAO.Mul 1", r"line 12: PAO.Mul has another value on line 11"),
        ("O.pao", "-3.275000000000e+00", "-3.0", r"line 18: a row must start with ln r and r"),
        (
            "O.ion",
            "\n3.000000000000e-01",
            "\n1.0e-01",
            r"line 17: the mesh must ascend, but r = 0.1 follows 0.15",
        ),
        ("O.ion", "\n3.000000000000e-01", "\nNaN", r"line 17: expected a number, but found 'NaN'"),
        ("O.ion", " 1 4 #", " 1 5 #", r"line 10: the header declares 5 orbitals, but the file has 4"),
        ("O.ion.xml", "\n3.000000000000e-01", "\n0,3", r"line 16: .* '0,3': write decimals with a point"),
        ("O.ion.xml", "</paos>", "</kbs>", r"line \d+: the XML is damaged: mismatched tag"),
        ("O.orb", "Mesh 41", "Mesh 40", r"line 14: the table has 41 values, but Mesh is 40"),
        ("O.orb", "0 1 1\n", "0 1 0\n", r"line 53: a second table has L = 1 and N = 0"),
        ("O.basis", "r=d*i", "r=exp(i)", r"line 5: unknown mesh"),
        ("O.basis", 'l="1"', 'l="7"', r"line 12: l = 7 is too high"),
        ("O.toml", "exponents = [0.6]", "exponent = [0.6]", r"line 7: a shell needs l, and either zeta"),
        ("O.toml", "[0.6]", "[0.6]\ncoeficients = [1]", r"line 7: unknown key 'coeficients'"),
        ("O.toml", "[0.6]", "[-0.6]", r"line 7: Gaussian exponents must lie between"),
        ("O.txt", "0 0 1 1", "0 0 1", r"line 3: the row has 5 numbers, but r and the given l make 4"),
    ],
)
def test_a_mistake_gets_its_file_line_and_cause(tmp_path, name, old, new, message):
    assert old in ALL[name]
    with pytest.raises(InputError, match=f"{name}, {message}"):
        load_basis(save(tmp_path, name, ALL[name].replace(old, new, 1)))


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("O.toml", "O.txt")])
@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.9])
def test_a_cut_off_file_is_refused(tmp_path, name, fraction):
    with pytest.raises(InputError, match=f"{name}.*cut off"):
        load_basis(save(tmp_path, name, ALL[name][: int(fraction * len(ALL[name]))]))


def test_a_table_that_stops_early_gets_a_warning(tmp_path):
    path = save(tmp_path, "s.txt", rows(MESH[:16], gaussian(0, 0.6, MESH[:16])))
    with pytest.warns(InputWarning, match="s1 ends with f = 0.0826 at r = 2.25 bohr.*cut off"):
        load_basis(path, l=0, holds="f")


FINE = np.linspace(0, 6, 301)
FORMS = {
    "f": gaussian,
    "rf": lambda l, alpha, r: r * gaussian(l, alpha, r),
    "f/r^l": reduced,
}


@pytest.mark.parametrize("holds", FORMS)
@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", ";"])
def test_a_table_holds_what_the_user_says(tmp_path, holds, separator):
    table = rows(FINE, *(FORMS[holds](l, alpha, FINE) for l, alpha in SHELLS), separator=separator)
    path = save(tmp_path, "table", f"Orbitals of 2 atoms, run 7\n\nr 0 0 1 1\n301\n{table}")
    assert_holds(load_basis(path, l=[0, 0, 1, 1], holds=holds), SHELLS, atol=1e-7)
    assert_holds(load_basis(f"{path}:l=sspp:holds={holds}:s1"), SHELLS[:1], atol=1e-7)


@pytest.mark.parametrize("line", [1, 40])
def test_a_failed_formula_is_not_taken_for_a_comment(tmp_path, line):
    lines = rows(FINE, gaussian(0, 1, FINE), separator=",").splitlines()
    lines[line - 1] = "#DIV/0!,0.5"
    with pytest.raises(InputError, match=f"line {line}: expected a number, but found '#DIV/0!'"):
        load_basis(save(tmp_path, "table", "\n".join(lines)), l=0, holds="f")


def test_a_table_in_angstrom_is_converted(tmp_path):
    path = save(tmp_path, "table", rows(FINE * BOHR, gaussian(1, 0.9, FINE) / BOHR**1.5))
    assert_holds(load_basis(path, l=1, holds="f", unit="angstrom"), [(1, 0.9)])


def test_a_table_is_never_guessed(tmp_path):
    path = save(tmp_path, "table", rows(FINE, gaussian(0, 1, FINE)))
    for options in ({}, {"l": 0}, {"holds": "f"}):
        with pytest.raises(InputError, match="say the l of each column and whether they hold f, rf, f/r"):
            load_basis(path, **options)
    with pytest.raises(InputError, match="for plain tables"):
        load_basis(save(tmp_path, "O.orb", ALL["O.orb"]), holds="rf")


@pytest.mark.parametrize(
    ("r", "values", "holds", "cause"),
    [
        (FINE, FINE * gaussian(1, 0.6, FINE), "f", "probably r·f, not f"),
        (FINE, gaussian(1, 0.6, FINE), "rf", "probably f, not r·f"),
        (FINE, reduced(2, 0.6, FINE), "f", r"probably f/r\^l, not f"),
        (FINE, gaussian(1, 0.6, FINE) / np.sqrt(4 * np.pi), "f", "factor 1/√"),
        (FINE * BOHR, gaussian(1, 0.6, FINE), "f", "probably in ångström"),
        (FINE, 7 * gaussian(1, 0.6, FINE), "f", "has 49: .*not normalised"),
    ],
)
def test_a_norm_far_from_one_gets_its_likely_cause(tmp_path, r, values, holds, cause):
    path, l = save(tmp_path, "table", rows(r, values)), 2 if "r\\^l" in cause else 1
    with pytest.warns(InputWarning, match=cause):
        load_basis(path, l=l, holds=holds)
    assert load_basis(path, l=l, holds=holds, normalize=True).shells[0].norm == pytest.approx(1)


def test_toml_gives_slater_shells_of_any_n_and_contracted_gaussians(tmp_path):
    text = '[[shell]]\nl = "p"\nn = 2.5\nzeta = 1.0\n'
    text += "[[shell]]\nl = 0\nexponents = [2, 0.5]\ncoefficients = [3, 4]\nnormalize = false\n"
    slater, contracted = load_basis(save(tmp_path, "shells", text))
    r = np.array([0.3, 1.1, 4.0])
    assert slater.l == 1
    np.testing.assert_allclose(slater(r), np.sqrt(2**6 / 120) * r**1.5 * np.exp(-r), atol=1e-9)
    np.testing.assert_allclose(contracted(r), 3 * np.exp(-2 * r**2) + 4 * np.exp(-(r**2) / 2), atol=1e-9)


def test_missing_empty_and_foreign_files_are_named(tmp_path):
    for path, message in [
        (tmp_path / "none.pao", "none.pao: no such file"),
        ("none.pao:s2", "none.pao: no such file$"),
        (tmp_path, "cannot be read: Is a directory"),
        (save(tmp_path, "empty.pao", "\n"), "empty.pao: the file is empty"),
        (save(tmp_path, "notes.pao", "<html>Not found</html>"), "notes.pao: this is no orbital file"),
        (None, "a basis is a path or a name"),
    ]:
        with pytest.raises(InputError, match=message):
            load_basis(path)
    with pytest.raises(InputError, match="is a basis for O, not for N"):
        load_basis(save(tmp_path, "O.orb", ALL["O.orb"]), element="n")


def test_every_published_file_loads_with_norms_of_one(shared):
    sizes = {}
    for path in (shared / "basis").glob("*/*"):
        basis = load_basis(path)
        sizes[path.name] = basis.size
        assert all(abs(shell.norm - 1) < 6e-3 for shell in basis), path
    assert sizes["Fe_gga_6au_100Ry_4s2p2d1f.orb"] == 27
    assert sizes["H_gga_8au_100Ry_1s.orb"] == 1
    assert sizes["Ga7.0.pao"] == 15 * 25
    assert [shell.l for shell in load_basis(shared / "basis/siesta/Pt.ion.xml")] == [0, 0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("element", ["H", "O"])
def test_the_three_forms_of_siesta_agree(shared, element):
    text, *others = (load_basis(shared / f"basis/siesta/{element}.ion{end}") for end in ("", ".xml", ".nc"))
    for other in others:
        for one, two in zip(text, other, strict=True):
            assert one.l == two.l
            np.testing.assert_allclose([one.r, one.f], [two.r, two.f], rtol=0, atol=1e-10)
