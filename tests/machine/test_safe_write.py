import errno

import pytest

from aiida_liberi import InputError, ResourceError
from aiida_liberi.machine.safe_write import replacing


def test_the_file_is_replaced_through_a_link_and_keeps_its_mode(tmp_path):
    target, link = tmp_path / "out.npy", tmp_path / "link.npy"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with replacing(link) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, target.read_text()) == (".npy", "old")
    assert (target.read_text(), target.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o640, True)


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, ""), ResourceError)],
)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure, seen):
    def write():
        with replacing(target) as temporary:
            temporary.write_text("half")
            raise failure

    target = tmp_path / "out.npy"
    target.write_text("old")
    with pytest.raises(seen):
        write()
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "old")


@pytest.mark.parametrize(
    ("name", "message"), [("none/out.npy", "there is no directory"), ("", "is a directory")]
)
def test_an_impossible_path_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message), replacing(tmp_path / name):
        pass
