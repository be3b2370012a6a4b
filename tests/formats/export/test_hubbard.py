import numpy as np
import pytest

from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.export.hubbard import export_matrix


@pytest.mark.parametrize(
    ("given", "lines"),
    [({}, ["# omega = 0"]), ({"omega": 0.5, "kernel": "yukawa"}, ["# omega = 0.5", "# kernel = yukawa"])],
)
def test_the_text_of_a_u_matrix_names_its_interaction(tmp_path, given, lines):
    export_matrix(np.full((1, 1, 1, 1), 0.625), ["s"], Settings(**given), path := tmp_path / "u.txt")
    assert [line for line in path.read_text().splitlines() if "omega" in line or "kernel" in line] == lines
    assert np.loadtxt(path).tolist() == [0, 0, 0, 0, 0.625]
