"""Looking for the files that an input names, such as its orbitals or its log."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from aiida_liberi.formats.text.source import plain_name


def files_in(folder: Path) -> list[Path]:
    """The ordinary files of a folder, sorted by name. A folder that cannot be listed has none.

    macOS keeps the attributes of a copied file in ``._NAME``. Those are left out.
    """
    try:
        names = [entry.name for entry in os.scandir(folder) if entry.is_file()]
    except (OSError, ValueError):
        return []
    return sorted(folder / name for name in names if not name.startswith("._"))


def find_file(names: Sequence[str], folders: Iterable[Path]) -> Path | None:
    """The first file with one of the names in the first folder that has one, compressed or not.

    A name may hold the path of another machine, so its last part alone is tried too. If nothing fits exactly,
    letter case is ignored, unless that leaves a choice between several files.
    """
    for folder in folders:
        for name in dict.fromkeys([*names, *(Path(name).name for name in names)]):
            if os.path.isfile(path := folder / name):
                return path
            spellings: dict[str, Path] = {}
            for other in files_in(path.parent):
                if path.name.lower() in (other.name.lower(), plain_name(other).lower()):
                    spellings.setdefault(plain_name(other), other)
            if path.name in spellings:
                return spellings[path.name]
            if len(spellings) == 1:
                return next(iter(spellings.values()))
    return None


def not_found(names: Sequence[str], folders: Iterable[Path]) -> str:
    """The words of a message that say where `find_file` looked in vain."""
    searched = dict.fromkeys(os.path.normpath(folder) for folder in folders if os.path.isdir(folder))
    return f"{' or '.join(names)} is not in {', '.join(searched)}"
