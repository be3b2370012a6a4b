"""The manual's examples run, and its lists are complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import aiida_liberi
from aiida_liberi.engine.settings import DECLARATIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUNNER = """
import subprocess, warnings, aiida_liberi
warnings.simplefilter("error", aiida_liberi.AccuracyWarning)
names = {{}}
for language, source in {blocks!r}:
    subprocess.run(["bash", "-eo", "pipefail", "-c", source], check=True) if language == "bash" else exec(source, names)
"""


def examples(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.system
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_of_a_page_run_in_order(page, tmp_path):
    (tmp_path / "page.py").write_text(RUNNER.format(blocks=examples(page)))
    result = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env={**os.environ, "AIIDA_PATH": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_public_name_exists_and_is_listed():
    text = (ROOT / "docs/reference/python.md").read_text()
    assert [name for name in aiida_liberi.__all__ if not re.search(rf"`{name}\b", text)] == []
    assert all(callable(getattr(aiida_liberi, name)) for name in aiida_liberi.__all__)


def test_every_setting_is_listed_in_its_own_words():
    rows = (ROOT / "docs/reference/settings.md").read_text().replace("⟨", "<").replace("⟩", ">").splitlines()
    for name, declared in DECLARATIONS.items():
        assert any(row.startswith(f"| `{name}` |") and declared.help in row for row in rows), name
