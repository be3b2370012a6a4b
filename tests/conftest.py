import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

# Importing AiiDA makes its configuration folder, so the tests' own is named before any test module loads.
# In memory, SQLite's hundreds of commits for each WorkChain do not wait for the disk.
_ROOMY = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 2**32
os.environ["AIIDA_PATH"] = tempfile.mkdtemp(prefix="liberi-", dir="/dev/shm" if _ROOMY else None)
atexit.register(shutil.rmtree, os.environ["AIIDA_PATH"], ignore_errors=True)
# AiiDA looks for `verdi` on the PATH as it is imported, and the environment need not be activated.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(scope="session")
def shared():
    """The folder of real orbital files, structures and reference values."""
    folder = os.environ.get("LIBERI_TEST_DATA")
    if not folder:
        pytest.skip("needs third-party files: set LIBERI_TEST_DATA to the folder that holds them")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def profile():
    """The profile that a first run makes, loaded. Tests share it, and its cache of finished stages."""
    from aiida_liberi.cli.profile import load_profile

    return load_profile(create=True)


@pytest.fixture(scope="session")
def code(profile):
    """This Python, on this machine."""
    from aiida_liberi.calculations import local_code

    return local_code()


@pytest.fixture(scope="session")
def invoke(profile):
    """Call `aiida-liberi` in this process, which saves the seconds of its imports. Gives click's `Result`."""
    from click.testing import CliRunner

    from aiida_liberi.cli import main

    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="session")
def shell():
    """Run an installed program, such as `aiida-liberi` or `verdi`, as a user would.

    `home` is its AIIDA_PATH: by default that of the `profile` fixture. With `check`, it must succeed.
    """

    def run(program, *words, cwd=None, home=None, check=True):
        environment = {**os.environ, "AIIDA_PATH": str(home or os.environ["AIIDA_PATH"])}
        command = [str(word) for word in (Path(sys.executable).parent / program, *words)]
        result = subprocess.run(
            command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
        )
        assert not check or result.returncode == 0, result.stdout + result.stderr
        return result

    return run


@pytest.fixture
def daemon(profile):
    """The client of the profile's daemon, which runs for as long as the test does."""
    from aiida.manage import get_manager

    manager = get_manager()
    client = manager.get_daemon_client()
    client.start_daemon(timeout=60)
    try:
        yield client
    finally:
        manager.reset_runner()
        manager.reset_broker()
        if client.is_daemon_running:
            client.stop_daemon(wait=True, timeout=60)
