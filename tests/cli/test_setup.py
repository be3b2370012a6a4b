import fcntl
import importlib
import os
import pkgutil
import pty
import re
import struct
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType

import pytest
from numba.core.dispatcher import Dispatcher

import aiida_liberi.dft
import aiida_liberi.engine
from tests.jobs import write_water


def kernels_used_by(kernel):
    """The compiled functions that a compiled function names."""

    def names(code):
        return {*code.co_names}.union(
            *(names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
        )

    used, scope = names(kernel.py_func.__code__), kernel.py_func.__globals__
    found = [scope.get(name) for name in used]
    found += [
        getattr(module, name, None) for module in found if isinstance(module, ModuleType) for name in used
    ]
    return {each for each in found if isinstance(each, Dispatcher)}


def kernels_left_out():
    """After a warm-up, the kernels in use that were neither loaded nor compiled into one that was."""
    from aiida_liberi.api import warm_up

    for step in warm_up.STEPS:
        warm_up.run_step(step)
    packages = (aiida_liberi.engine, aiida_liberi.dft)
    modules = [each for one in packages for each in pkgutil.walk_packages(one.__path__, f"{one.__name__}.")]
    members = [value for module in modules for value in vars(importlib.import_module(module.name)).values()]
    kernels = {value for value in members if isinstance(value, Dispatcher)}
    reached = {kernel for kernel in kernels if kernel.signatures}
    while more := set().union(*map(kernels_used_by, reached)) - reached:
        reached |= more
    source = "".join(path.read_text() for path in Path(aiida_liberi.__file__).parent.rglob("*.py"))
    called = (
        kernel for kernel in kernels - reached if len(re.findall(rf"\b{kernel.__name__}\b", source)) > 1
    )
    return sorted(f"{kernel.__module__}.{kernel.__name__}" for kernel in called)


@pytest.mark.system
def test_the_warm_up_reaches_every_kernel():
    script = "from tests.cli.test_setup import kernels_left_out; print(kernels_left_out())"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[2]) == b"[]\n"


@pytest.mark.system
def test_setup_makes_the_profile_and_compiles_here_or_in_a_job(shell, tmp_path):
    assert "for the processor" in shell("aiida-liberi", "setup", "--no-profile", home=tmp_path).stdout
    assert not (tmp_path / ".aiida").exists()
    here = shell("aiida-liberi", "setup", home=tmp_path)
    assert "The profile 'liberi' and the code liberi@liberi-local are ready" in here.stdout
    assert "already compiled" in here.stdout
    in_a_job = shell("aiida-liberi", "setup", "--code", "liberi@liberi-local", home=tmp_path)
    assert (in_a_job.stdout, in_a_job.stderr.splitlines()[-1].split()[:2]) == (
        here.stdout,
        ["compile", "done"],
    )


@pytest.mark.parametrize("words", [["--no-profile", "--code", "x"], ["--job-options", "{}"]])
def test_options_that_contradict_each_other_are_refused(invoke, words):
    result = invoke("setup", *words)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)


@pytest.mark.system
def test_a_terminal_is_left_with_a_line_for_each_job_and_no_log(tmp_path):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    words = [Path(sys.executable).with_name("aiida-liberi"), "run", *write_water(tmp_path)]
    environment, shown = {**os.environ, "AIIDA_PATH": str(tmp_path)}, b""
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=theirs, env=environment) as command:
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end is closed
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert (command.returncode, b"running" in shown) == (0, True)
    left = [line.rpartition("\r")[2].strip() for line in shown.decode().split("\r\n")]
    left = [
        re.sub(r" +done in .*", "", line) for line in left if line and not line.startswith(("Made", "Please"))
    ]
    assert left == ["transform-orbitals", "build-overlaps", "integrate"]
