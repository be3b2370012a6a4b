import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from aiida_liberi import InputError
from aiida_liberi.cli.basis import basis
from tests.formats.samples import ORBITALS, save


def run(*arguments):
    return CliRunner().invoke(basis, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_shells_cutoffs_and_norms_are_printed(tmp_path):
    title, _, *shells = run(save(tmp_path, "O.ion", ORBITALS["O.ion"]), "--select", "s2p1").splitlines()
    assert title == "O.ion:s2p1: O, s2p1, 5 functions, pseudo-orbitals"
    assert [line.split()[0] for line in shells] == ["s1", "s2", "p1"]
    # exp(-r²) has <r²> = 3/4.
    assert [float(word) for word in shells[0].split()[1:]] == pytest.approx(
        [0, 41, 6, 0.75**0.5, 1], abs=1e-4
    )


def test_names_and_tables_take_their_options(tmp_path):
    assert json.loads(run("O=gpaw:dzp", "--json"))["shells"][0]["norm"] == pytest.approx(1.084, abs=1e-3)
    assert json.loads(run("sto-3g", "--element", "C", "--json"))["functions"] == 5
    table = save(tmp_path, "table", ORBITALS["O.txt"].split("\n", 2)[2])
    assert "s2p2, 8 functions" in run(table, "--l", "0,0,1,1", "--holds", "f")


def test_a_plot_is_written_on_request(tmp_path):
    path = save(tmp_path, r"$\odd$.orb", ORBITALS["O.orb"])
    run(path, "--plot", tmp_path / "shells.svg")
    assert "</svg>" in (tmp_path / "shells.svg").read_text()
    with pytest.raises(InputError, match=r"must end in one of \.png"):
        run(path, "--plot", tmp_path / "shells.doc")


def test_the_command_loads_neither_aiida_nor_numba():
    code = (
        "from aiida_liberi.cli.basis import basis; basis(['H=gpaw:dzp'], standalone_mode=False); import sys; "
    )
    code += "print(sorted({'aiida', 'numba', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("[]\n")
