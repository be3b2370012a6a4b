import pytest

from aiida_liberi.formats.text.search import find_file


@pytest.mark.parametrize(
    ("present", "name", "found"),
    [
        (["Si.ion", "Si.ion.gz", "SI.ion"], "Si.ion", "Si.ion"),
        (["Si.ion.xz", "SI.ion"], "Si.ion", "Si.ion.xz"),
        (["si.ION", "si.ION.gz"], "/elsewhere/Si.ion", "si.ION"),
        (["si.ion.gz"], "Si.ion.gz", "si.ion.gz"),
        (["CO.ion", "co.ion"], "Co.ion", None),
        (["Si.ion.xml"], "Si.ion", None),
    ],
)
def test_letter_case_is_ignored_only_where_that_leaves_no_doubt(tmp_path, present, name, found):
    for file in present:
        (tmp_path / file).touch()
    if (tmp_path / present[0].swapcase()).exists():
        pytest.skip("this file system ignores letter case")
    assert find_file([name], [tmp_path / "missing", tmp_path]) == (found and tmp_path / found)
