import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from aiida_liberi.engine.simd import compiled

CALLER = """
from engine.callee import constant
from engine.compiled import compiled

@compiled
def doubled():
    return 2 * constant()

print(doubled(), len(doubled.stats.cache_hits))
"""


@pytest.fixture
def engine(tmp_path):
    """A small engine, in which one file's kernel calls another's."""
    (folder := tmp_path / "engine").mkdir()
    shutil.copy(compiled.__file__, folder)
    (folder / "caller.py").write_text(CALLER)
    set_constant(folder, 1)
    return folder


def set_constant(engine, value):
    source = f"from engine.compiled import compiled\n@compiled\ndef constant():\n    return {value}\n"
    (engine / "callee.py").write_text(source)


def run(engine, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", "import engine.caller"]
    return subprocess.run(
        command, cwd=engine.parent, env=environment, capture_output=True, text=True, check=True
    )


def test_a_kernel_is_compiled_anew_only_when_a_file_of_the_engine_changes(engine):
    assert [run(engine).stdout for _ in range(2)] == ["2 0\n", "2 1\n"]
    set_constant(engine, 4)
    assert run(engine).stdout == "8 0\n"


def test_with_nowhere_to_keep_the_kernels_a_run_says_so_and_goes_on(engine):
    (blocked := Path(engine, "__pycache__")).touch()
    result = run(engine, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert result.stdout == "2 0\n"
    assert result.stderr.count("set NUMBA_CACHE_DIR") == 1
