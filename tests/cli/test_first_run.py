import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest

from tests.jobs import exact, write_water

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"]])
def test_help_imports_neither_aiida_nor_numba(words):
    command = [sys.executable, "-X", "importtime", "-m", "aiida_liberi.cli", *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "Usage: aiida-liberi" in result.stdout
    assert imported & {"aiida", "numba", "click"} == {"click"}


def test_a_first_run_makes_its_profile_and_later_runs_leave_the_users_options_alone(shell, tmp_path):
    words = ["run", *write_water(tmp_path), "--output", "eri.npy"]
    first = shell("aiida-liberi", *words, "--json", cwd=tmp_path, home=tmp_path)
    assert "Made the AiiDA profile 'liberi' (SQLite and ZeroMQ)" in first.stderr
    assert json.loads(first.stdout)["cached"] is False
    np.testing.assert_allclose(np.load(tmp_path / "eri.npy"), exact(), atol=1e-6, rtol=0)

    # Now it is a profile with AiiDA's defaults: no caching, and a poll that would take minutes.
    path = tmp_path / ".aiida" / "config.json"
    config = json.loads(path.read_text())
    config["profiles"]["liberi"]["options"] = {}
    path.write_text(json.dumps(config))
    second = shell("aiida-liberi", *words, cwd=tmp_path, home=tmp_path)
    assert "Made" not in second.stderr
    assert second.stderr.count("from the cache") == 3
    for fact in ("18 functions", "14,706 unique", "error estimate", "eri.npy", "aiida-liberi show"):
        assert fact in second.stdout
    assert json.loads(path.read_text()) == config


def test_bad_input_and_a_dry_run_set_nothing_up(shell, tmp_path):
    words = write_water(tmp_path)
    bad = shell("aiida-liberi", "run", "missing.xyz", *words[1:], cwd=tmp_path, home=tmp_path, check=False)
    assert (bad.returncode, bad.stderr.count("\n")) == (1, 1)
    assert "14,706" in shell("aiida-liberi", "run", *words, "--dry-run", home=tmp_path).stdout
    assert not (tmp_path / ".aiida").exists()


@pytest.mark.system
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job_from_another_directory_and_compiles_once(tmp_path, source):
    """The new environment borrows the dependencies of this one, and gets its own copy of the package.

    The wheel's copy is read-only.
    """

    def call(*words):
        environment = {**os.environ, "AIIDA_PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
        result = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        (target,) = (tmp_path / "dist").glob("*.whl")
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target)
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert call(python, "-c", "import aiida_liberi; print(aiida_liberi.__file__)").startswith(str(packages))
    for module in list((packages / "aiida_liberi").rglob("__init__.py")) if source == "wheel" else ():
        # Permissions do not stop root, but a file in the place of the cache's folder does.
        shutil.rmtree(module.with_name("__pycache__"), ignore_errors=True)
        module.with_name("__pycache__").touch()

    def compiled_by_a_run(first):
        said = call(
            python.with_name("aiida-liberi"), "run", *write_water(tmp_path), "--no-cache", "-o", "eri.npy"
        )
        np.testing.assert_allclose(np.load(tmp_path / "eri.npy"), exact(), atol=1e-6, rtol=0)
        assert ("compiling kernels, which happens once" in said, "s of it compiling" in said) == (
            first,
            first,
        )
        home = tmp_path / "cache" if source == "wheel" else packages
        return {path: path.stat().st_mtime_ns for path in home.rglob("*.nb[ic]")}

    first = compiled_by_a_run(True)
    assert any("fill_blocks" in path.name for path in first)
    assert compiled_by_a_run(False) == first
