"""SIESTA names the files of a run after its SystemLabel."""

from pathlib import Path

from aiida_liberi.formats.text.search import find_file
from aiida_liberi.formats.text.source import plain_name


def label_in(path: Path) -> str:
    """The name of a file without its suffix."""
    return plain_name(path).rpartition(".")[0]


def suffix_of(path: Path) -> str:
    """The suffix in lower case, without its dot."""
    return Path(plain_name(path)).suffix[1:].lower()


def companion(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with its label and another suffix, if there is one."""
    return find_file([f"{label_in(path)}.{suffix}"], [path.parent])
