import numpy as np
import pytest

from aiida_liberi import InputError
from aiida_liberi.formats.matrices import read_matrix
from tests.formats.samples import save

MATRIX = [[1.5, -0.25], [0.125, 2.0]]


@pytest.mark.parametrize(
    "array", [np.array(MATRIX, ">f4").T, np.array([MATRIX]) * (1 + 2j), np.eye(2, dtype=int)]
)
def test_npy_keeps_its_shape_and_values(tmp_path, array):
    np.save(tmp_path / "D.npy", array)
    np.testing.assert_array_equal(read_matrix(tmp_path / "D.npy"), array, strict=False)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -0.25\n0.125 2\n",
        "Density of run 3\r\n\r\n0.15D+01\t-.25\r\n0.125\t2.",
        '"1.5","-0.25"\n"0.125","2"\n,\n',
        "1,5;-0,25\n0,125;2\n",
        "2\n1.5 -0.25\n0.125 2\n",
    ],
)
def test_text_is_a_row_to_a_line(tmp_path, text):
    assert read_matrix(save(tmp_path, "D.txt", text)).tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3\n", "line 2: expected 2 numbers, but the row has 1"),
        ("nan 2\n3 4\n", "line 1: .* not finite"),
        ("1,,2\n", "line 1: column 2 is empty"),
        ("1,5 2,5\n1 2\n", "line 1: .* write decimals with a point"),
        ("words only\n", "no row of numbers"),
    ],
)
def test_bad_text_gets_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(tmp_path, "D.txt", text))


def test_bad_arrays_are_refused(tmp_path):
    path = tmp_path / "D.npy"
    for array, message in [
        ([{}], "Python objects"),
        (["a"], "expected numbers"),
        ([np.nan], "must be finite"),
    ]:
        np.save(path, np.array(array))
        with pytest.raises(InputError, match=message):
            read_matrix(path)
    np.save(path, np.eye(9))
    with pytest.raises(InputError, match="cut off"):
        read_matrix(save(tmp_path, "cut.npy", path.read_bytes()[:-8]))
    np.savez(tmp_path / "D.npz", np.eye(9))
    with pytest.raises(InputError, match=r"expected a \.npy file"):
        read_matrix(tmp_path / "D.npz")
