import csv

import pytest

from aiida_liberi.report.table import write_csv
from aiida_liberi.report.terminal import aligned

POINT = {"value": 4, "change": 1e-7, "error": 2e-7, "meets": True, "work": 10.0, "cpu_seconds": 1.0}


@pytest.mark.parametrize("title", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", ' =HYPERLINK("a,b")'])
def test_a_name_is_never_a_formula_but_a_negative_number_stays_a_number(tmp_path, title):
    point = {**POINT, "values": [-0.25], "result": "a", "comparison": "b"}
    sweep = {"setting": "ngl", "fixed": {}, "points": [point], "best": 0}
    study = {"bases": {"H": title}, "sweeps": [sweep], "joint": [], "quartets": []}
    write_csv(tmp_path / "study.csv", study, title)
    with open(tmp_path / "study.csv", newline="", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert (row["study"], row["bases"], row["½ tr(DK)"]) == (f"'{title}", f"'{title}", "-0.25")


def test_a_cell_cannot_start_a_line_or_steer_the_terminal():
    assert aligned([["a\nb", "é"], ["\x1b[0m", "c"]]).splitlines() == [r"a\nb     é", r"\x1b[0m  c"]
