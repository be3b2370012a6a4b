import csv

import pytest

from aiida_liberi.report.table import against_automatic, next_command, write_csv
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


@pytest.mark.parametrize(
    ("seconds", "meets", "words"),
    [(10.0, True, "The recommendation wins"), (5.3, True, "do as well"), (1.0, False, "miss the tolerance")],
)
def test_the_recommendation_wins_only_if_it_is_clearly_faster_or_alone_meets_the_tolerance(
    seconds, meets, words
):
    automatic = {**POINT, "cpu_seconds": seconds, "meets": meets}
    study = {"measure": "all", "automatic": automatic, "recommended": {**POINT, "cpu_seconds": 5.0}}
    assert words in against_automatic(study)


def test_a_study_of_the_gap_recommends_the_flags_that_differ_from_the_defaults():
    options = {"functional": "hse06", "fraction": 0.3, "omega": 0.11, "kmesh": [6, 6, 1], "max_steps": 20}
    options |= {"self_consistent": False, "grid_step": 0.3, "tolerance": 1e-4}
    study = {"measure": "gap", "sweeps": [], "recommended": {"settings": options}}
    flags = "--fraction 0.3 --kmesh 6 6 1 --one-shot --grid-step 0.3 --tolerance 0.0001"
    assert next_command(study, "") == f"aiida-liberi hybrid ... {flags}"


def test_a_cell_cannot_start_a_line_or_steer_the_terminal():
    assert aligned([["a\nb", "é"], ["\x1b[0m", "c"]]).splitlines() == [r"a\nb     é", r"\x1b[0m  c"]
