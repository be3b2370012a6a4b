"""Programs that were written for the release keep working, and what it stored opens whole.

The release is installed from git history. The scripts in `compatibility/` run on it and on the checkout.
"""

import json
import os
import pickle
import subprocess
import sys
import sysconfig
import venv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import aiida_liberi

RELEASE = "581f0e014126ce5f1f885b40c8036dce50928711"
ROOT = Path(__file__).parents[1]
TOLERANCE = 1e-6  # what the scripts ask for


def on_the_release(test):
    """These tests share one worker, so that the release is installed and compiled once."""
    return pytest.mark.system(pytest.mark.xdist_group("release")(test))


def differences(old, new, tolerance=0.0, where=""):
    """What `new` lacks or changes of `old`. It may have more keys in a dictionary, and more members in a set."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{where}/{key} is missing" for key in old if key not in new]
        shared = [(key, old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list | tuple) and isinstance(new, list | tuple) and len(old) == len(new):
        found, shared = [], zip(range(len(old)), old, new, strict=True)
    elif isinstance(old, set) and isinstance(new, set):
        return [f"{where} lacks {member}" for member in old - new]
    else:
        return [] if _same(old, new, tolerance) else [f"{where} was {old!r}, and is {new!r}"]
    return found + [line for key, a, b in shared for line in differences(a, b, tolerance, f"{where}/{key}")]


def _same(old, new, tolerance):
    if isinstance(old, list | tuple | dict | set) or isinstance(new, list | tuple | dict | set):
        return False
    old, new = np.asarray(old), np.asarray(new)
    if old.dtype.kind in "fc" and old.dtype == new.dtype and old.shape == new.shape:
        return np.allclose(old, new, rtol=0, atol=tolerance)
    return old.dtype.kind == new.dtype.kind and np.array_equal(old, new)


def call(*words, **options):
    result = subprocess.run(words, capture_output=True, text=True, timeout=1200, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def archive(commit, path):
    result = subprocess.run(
        ["git", "archive", "--output", path, commit], cwd=ROOT, capture_output=True, text=True
    )
    if result.returncode:
        pytest.fail(
            f"the release {commit} is not in this clone: try `git fetch --unshallow`\n{result.stderr}"
        )


@dataclass
class Installation:
    """A Python, the folder in which it must find the package, and the AIIDA_PATH in which it stores."""

    python: Path
    package: Path
    home: Path

    def run(self, script, *words, home=None):
        """What a script finds. `home` names another installation's profile."""
        folder = self.home / script
        folder.mkdir(exist_ok=True)
        environment = {**os.environ, "AIIDA_PATH": str(home or self.home)}
        environment.pop("PYTHONPATH", None)
        path = ROOT / "tests" / "compatibility" / f"{script}.py"
        call(self.python, path, "found.pickle", *words, cwd=folder, env=environment)
        result = pickle.loads((folder / "found.pickle").read_bytes())
        assert Path(result["package"]).parent == self.package
        return result["found"]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """An environment with the release's package and entry points, which borrows this one's dependencies."""
    home = tmp_path_factory.mktemp("release")
    archive(RELEASE, home / "release.tar")
    venv.create(home / "env")
    python = home / "env" / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", home / "release.tar")
    (packages,) = (home / "env").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return Installation(python, packages / "aiida_liberi", home)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    package = Path(aiida_liberi.__file__).parent
    return Installation(Path(sys.executable), package, tmp_path_factory.mktemp("checkout"))


@pytest.fixture(scope="module")
def computed(release):
    return release.run("compute")


@pytest.fixture(scope="module")
def stored(release):
    return release.run("store")


@on_the_release
def test_signatures_entry_points_ports_and_flags_are_kept(release, checkout):
    old, new = release.run("interface"), checkout.run("interface")
    assert differences(old["offered"], new["offered"]) == []
    assert differences({name: new["required"][name] for name in old["required"]}, old["required"]) == []


@on_the_release
def test_the_python_calls_give_the_same_numbers(computed, checkout):
    assert differences(computed, checkout.run("compute"), TOLERANCE) == []


@on_the_release
def test_the_commands_give_the_same_numbers(stored, checkout):
    assert differences(stored["results"], checkout.run("store")["results"], TOLERANCE) == []


@on_the_release
def test_what_the_release_stored_is_opened_queried_and_exported_unchanged(release, stored, checkout):
    uuids = json.dumps(stored["uuids"])
    old, new = release.run("read", uuids), checkout.run("read", uuids, home=release.home)
    assert differences(old.pop("derived"), new.pop("derived"), TOLERANCE) == []
    assert differences(old, new) == []
    np.testing.assert_array_equal(new["results"]["array"], stored["results"]["integrals"])


@on_the_release
def test_a_new_job_goes_on_from_the_overlaps_that_the_release_stored(release, stored, computed, checkout):
    screened = checkout.run("extend", stored["uuids"]["integrals"], home=release.home)
    assert differences(computed["integrals"]["screened"], screened, TOLERANCE) == []


def test_a_clone_without_the_release_fails_and_does_not_skip(tmp_path):
    with pytest.raises(pytest.fail.Exception, match="not in this clone"):
        archive("1" * 40, tmp_path / "release.tar")


@pytest.mark.parametrize(
    "changed",
    [
        {"values": [np.array([1.0, 1.1]), "text"]},
        {"values": [np.array([1.0, np.nan]), "text"]},
        {"values": [np.array([1.0]), "text"]},
        {"values": [np.ones(2, complex), "text"]},
        {"values": [np.ones(2), "other"]},
        {"values": [np.ones(2)]},
        {"names": {"b"}},
        {"inner": {}},
        {"inner": None},
    ],
)
def test_the_comparison_allows_additions_and_finds_every_loss_or_change(changed):
    old = {"values": [np.ones(2), "text"], "names": {"a"}, "inner": {"key": None}}
    new = {"values": [np.ones(2) + 1e-4, "text"], "names": {"a", "b"}, "inner": {"key": None, "more": 1}}
    assert differences(old, new, 1e-3) == []
    assert len(differences(old, new | changed, 1e-3)) == 1
