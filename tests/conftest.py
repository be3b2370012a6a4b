import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real orbital files, structures and reference values."""
    folder = os.environ.get("LIBERI_TEST_DATA")
    if not folder:
        pytest.skip("needs third-party files: set LIBERI_TEST_DATA to the folder that holds them")
    return Path(folder).resolve()
