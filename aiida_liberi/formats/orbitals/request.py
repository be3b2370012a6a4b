"""A basis as users name it: a file or a name, with options after colons."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals import gpaw
from aiida_liberi.formats.orbitals.shells import SELECTION
from aiida_liberi.formats.orbitals.tables import TableLayout
from aiida_liberi.formats.text.source import PathLike

_FILE_NAME = re.compile(
    r"(?i)^[~.]|^/|\.(pao|ion|xml|nc|orb|basis|gz|toml|dat|txt|csv|tsv|nw|gbs|cp2k|json|slater)\b|/.*\."
)


@dataclass(frozen=True)
class Request:
    """Where a basis comes from, and what to take of it."""

    source: str
    is_file: bool
    select: str | None = None
    layout: TableLayout = field(default_factory=TableLayout)
    normalize: bool = False
    set_name: str | None = None  # which of the sets that a file has for one element
    contracted: bool = False  # for Koga's tables: the orbitals, and not their Slater functions

    @classmethod
    def parse(cls, text: PathLike, directory: PathLike | None = None) -> "Request":
        """Read ``O5.0.pao:s2p2d1`` or ``gpaw:dzp``. A file that is not here is looked for in `directory`."""
        if not isinstance(text, str | os.PathLike) or not os.fspath(text):
            raise InputError(f"a basis is a path or a name such as 'gpaw:dzp' or 'cc-pvdz', not {text!r}")
        parts = os.fspath(text).split(":")
        # A file's name may hold colons too, so the longest one that exists wins.
        for end in range(len(parts), 0, -1):
            for folder in ("", directory) if directory else ("",):
                path = os.path.join(folder, os.path.expanduser(":".join(parts[:end])))
                if os.path.exists(os.path.expanduser(path)) and not os.path.isdir(os.path.expanduser(path)):
                    return cls(path, True)._with_options(parts[end:])
        if parts[0].lower() == "gpaw" and len(parts) > 1:
            return cls(f"gpaw:{parts[1]}", False)._with_options(parts[2:])
        is_file = not isinstance(text, str) or bool(_FILE_NAME.search(parts[0])) or os.path.isdir(parts[0])
        return cls(parts[0], is_file)._with_options(parts[1:])

    def path(self, element: str | None) -> Path | None:
        """The file to read. None for a name of basis-set-exchange."""
        if self.is_file:
            return Path(self.source).expanduser()
        if self.source.startswith("gpaw:"):
            return gpaw.packaged_file(self.source.removeprefix("gpaw:"), self.needed(element))
        return None

    def needed(self, element: str | None) -> str:
        """Return `element`, or ask for it if it is None: this source has a basis for each of many elements."""
        if element is None:
            raise InputError(
                f"{self.source} has a basis for each element: say which, as in element='O' or --element O"
            )
        return element

    def _with_options(self, options: list[str]) -> "Request":
        request = self
        for option in options:
            key, equals, value = option.strip().lower().partition("=")
            if equals and key in vars(request.layout):
                request = replace(request, layout=replace(request.layout, **{key: value}))
            elif key in ("normalize", "normalise") and not equals:
                request = replace(request, normalize=True)
            elif key == "set" and value:
                request = replace(request, set_name=option.partition("=")[2].strip())
            elif key == "contracted" and not equals:
                request = replace(request, contracted=True)
            elif SELECTION.fullmatch(key) and not equals and request.select is None:
                request = replace(request, select=key)
            else:
                raise InputError(
                    f"{self.source}: cannot use {option!r} after the colon: expected one selection such as "
                    "s2p2d1, normalize, contracted, set=, or a table's l=, holds= or unit="
                )
        return request
