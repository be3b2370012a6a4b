"""The reference pages name what the code has."""

from pathlib import Path

import pytest

from aiida_liberi.calculations import IntegrateCalculation
from aiida_liberi.cli.run import run
from aiida_liberi.engine.settings import DECLARATIONS
from aiida_liberi.workflows import EriWorkChain, IntegrateWorkChain

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"


def test_every_setting_is_an_option_and_every_other_option_is_described():
    text, options = (REFERENCE / "command.md").read_text(), {option.name: option for option in run.params}
    assert set(DECLARATIONS) < set(options)
    flags = [flag for name in set(options) - {"structure", *DECLARATIONS} for flag in options[name].opts]
    assert [flag for flag in flags if f"`{flag}" not in text] == []


@pytest.mark.parametrize("process", [IntegrateCalculation, IntegrateWorkChain, EriWorkChain])
def test_every_exit_code_is_described(process):
    text = (REFERENCE / "exit-codes.md").read_text()
    rows = [
        f"| {code.status} | `{name}` |" for name, code in process.exit_codes.items() if code.status >= 300
    ]
    assert [row for row in rows if row not in text] == []
