"""What stands above a table of numbers is a heading only if it cannot be the first row."""

import pytest

from aiida_liberi import InputError, InputWarning
from aiida_liberi.formats.text.columns import numeric_rows
from aiida_liberi.formats.text.source import Source

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")


def rows_below(first):
    text = f"{first}\n0.1 0.9 0.2\n0.2 0.7 0.3\n"
    return [row.number for row in numeric_rows(Source("table", text.encode()))]


@pytest.mark.parametrize(
    "heading", ["r f g", "r 0 1", "Oxygen 6.0", "table 3 of 7", "r z=0.5 z=1.5", "# x 0.0 1.0 0.0"]
)
def test_a_heading_is_skipped(heading):
    assert rows_below(heading) == [2, 3]


@pytest.mark.parametrize("separator", [" ", ",", ";"])
@pytest.mark.parametrize("first", ["x 0.0 1.0 0.0", "the first row here is 0 1 0", "x0.0 1.0 0.0"])
def test_a_first_row_with_a_stray_word_is_not_dropped(first, separator):
    with pytest.raises(InputError, match="table, line 1: expected a number, but found"):
        [
            row.reals()
            for row in numeric_rows(
                Source("table", f"{first}\n0.1 0.9 0.2\n".replace(" ", separator).encode())
            )
        ]


def test_a_word_in_place_of_the_first_number_gets_a_warning():
    with pytest.warns(InputWarning, match="line 1: the line is taken as a heading, but only 'zero'"):
        assert rows_below("zero 1.0 0.0") == [2, 3]
