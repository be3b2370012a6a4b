import json

import numpy as np
import pytest
from aiida import orm

from tests.api.test_stress import STRAIN, strained_slope

SHEET = '2\nLattice="3.2 0.2 0 0.7 3.4 0 0 0 20" pbc="T T F"\nH 0 0 0\nH 0.8 0.1 0.3\n'
WORDS = "run", "sheet.xyz", "--basis", "sto-3g", "--omega", 0.4, "--stress"


@pytest.fixture(autouse=True)
def sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sheet.xyz").write_text(SHEET)
    np.save("dm.npy", [[[0.7, 0.5], [0.5, 0.6]], [[0.4, 0.3], [0.3, 0.9]]])


def test_the_job_stores_and_writes_the_stress_beside_the_forces(invoke):
    result = invoke(*WORDS, "--periodic", "--density", "dm.npy", "--kmesh", 2, 1, 1, "-o", "jk.npz", "--json")
    assert result.exit_code == 0, result.output
    written, node = np.load("jk.npz"), orm.load_node(json.loads(result.stdout)["node"])
    system = node.get_system()
    area = np.linalg.norm(np.cross(*system.cell[:2]))
    expected = strained_slope(system, np.load("dm.npy"), (2, 1, 1), 0.4, STRAIN, 1e-8) / area
    ours = [np.sum(written[name] * STRAIN) for name in ("coulomb_stress", "exchange_stress")]
    assert np.abs(expected).min() > 1e-4
    assert ours == pytest.approx(expected, abs=1e-6)
    assert np.array_equal(node.get_array("exchange_stress"), written["exchange_stress"])
    assert written["dK"].shape == (2, 3)
    assert node.creator.inputs.stress.value


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--periodic", "a stress needs a density"),
        ("--molecule --density dm.npy", "a stress needs a crystal"),
        ("--periodic --density dm.npy -o jk.npy", "use .npz"),
    ],
)
def test_a_stress_that_cannot_be_given_is_refused(invoke, words, cause):
    result = invoke(*WORDS, *words.split())
    assert result.exit_code != 0
    assert cause in result.output
