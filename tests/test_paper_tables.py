"""The tables of Toyoda and Ozaki (2009). Exact values are libcint's, with Slater functions fitted."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import aiida_liberi as liberi

script = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "workflows/paper_tables.py")))

GAUSSIAN = {
    ("ss|ss", None): 0.007608846516,
    ("ss|ss", 0.15): 0.00610852658,
    ("ps|sp", None): 0.002512506231,
    ("ps|sp", 0.15): 0.001953934856,
    ("dd|dd", None): -0.001966898554,
    ("dd|dd", 0.15): -0.001981562916,
}
SLATER = {
    "12|34": 0.030682223,
    "12|13": 0.03569403,
    "11|23": 0.095706568,
    "c1|34": 0.012740492,
    "c1|c2": 0.011187307,
    "cc|12": 0.166529956,
    "c1|x2": 0.01980906,
    "c1|z2": 0.005885248,
}
CONFINED = {"12|34": 0.0306292, "12|13": 0.0358615, "11|23": 0.0953162}
HYDROGEN = liberi.Shell.slater(1, 0, 1.0)
both = pytest.mark.parametrize("sbt", ["linear", "log"])


@pytest.fixture(scope="module")
def confined(shared):
    return liberi.load_basis(shared / "basis/openmx-old/H5.0.pao", select="s1").shells[0]


@pytest.mark.parametrize(("name", "omega"), GAUSSIAN)
def test_table_ii_to_1e_9(name, omega):
    assert abs(liberi.integral(*script.gaussians(name), omega=omega).value - GAUSSIAN[name, omega]) < 1e-9


@pytest.mark.parametrize("name", SLATER)
def test_table_iv_to_1e_7(name):
    result = liberi.integral(*script.methane(name, HYDROGEN), harmonics="real", tolerance=1e-7)
    assert abs(result.value - SLATER[name]) < 1e-7


@pytest.mark.parametrize("name", CONFINED)
def test_table_v_to_1e_6(name, confined):
    result = liberi.integral(*script.methane(name, confined), harmonics="real", tolerance=1e-7)
    assert abs(result.value - CONFINED[name]) < 1e-6


@both
def test_the_paper_s_own_settings_give_tables_ii_and_iv_to_1e_5(sbt):
    for name, (printed, _) in script.TABLE_II.items():
        value = script.as_in_the_paper(script.gaussians(name), "complex", sbt)
        assert max(abs(value - printed), abs(value - GAUSSIAN[name, None])) < 1e-5
    for name, (printed, _) in script.TABLE_IV.items():
        value = script.as_in_the_paper(script.methane(name, HYDROGEN), "real", sbt)
        assert max(abs(value - printed), abs(value - SLATER[name])) < 1e-5


@both
def test_the_paper_s_own_settings_give_table_v_to_1e_5(sbt, confined):
    for name, (printed, _) in script.TABLE_V.items():
        assert abs(script.as_in_the_paper(script.methane(name, confined), "real", sbt) - printed) < 1e-5


def test_the_script_prints_the_paper_s_values_beside_ours(capsys):
    script.print_table(
        "Table II", {"ss|ss": script.TABLE_II["ss|ss"]}, {"ss|ss": script.gaussians("ss|ss")}, "complex"
    )
    line = "(ss|ss) 0.007608 0.007609 0.007609 0.007608 0.00760885"
    assert capsys.readouterr().out.splitlines()[-1].split() == line.split()
