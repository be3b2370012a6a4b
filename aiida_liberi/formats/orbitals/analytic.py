"""Slater and Gaussian shells, from a small TOML file."""

import tomllib
from collections.abc import Mapping
from functools import partial
from typing import Any

from aiida_liberi.engine.basis import LETTERS, Shell
from aiida_liberi.engine.common.elements import checked_element
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.orbitals.listing import HighShell, Listing, listed
from aiida_liberi.formats.orbitals.shells import MAX_SHELLS
from aiida_liberi.formats.text.source import Source, quoted

_MAX_PRIMITIVES = 200
_KEYS = {
    "slater": ("l", "n", "zeta", "coefficients"),
    "gaussian": ("l", "exponents", "coefficients", "normalize"),
}


def is_toml(source: Source) -> bool:
    """Whether the file has a TOML table or a list of shells."""
    return source.has_line(r"\[\[|shell[ \t]*=") or source.basename.lower().endswith(".toml")


def read_toml(source: Source) -> Listing:
    """One shell for each ``[[shell]]``, in the order of the file."""
    with located(source.name):
        try:
            # Neither keys nor values depend on letter case.
            document = tomllib.loads(source.text.lower())
        except (ValueError, RecursionError) as error:
            raise InputError(f"the TOML is damaged: {error}") from None
        _check_keys(document, ("element", "pseudo", "shell"))
        entries = document.get("shell")
        if not isinstance(entries, list) or not 0 < len(entries) <= MAX_SHELLS:
            raise InputError(f"expected from 1 to {MAX_SHELLS} tables, each headed [[shell]]")
        element = checked_element(document["element"]) if "element" in document else None
        pseudo = _flag(document, "pseudo", False)
    headings = [line.place for line in source.lines() if line.key.startswith("[[")]
    shells: list[Shell | HighShell] = []
    for i, entry in enumerate(entries):
        place = headings[i] if len(headings) == len(entries) else f"{source.name}, shell {i + 1}"
        l = entry.get("l", 0) if isinstance(entry, dict) else 0
        shells.append(listed(place, l, partial(_shell, entry)))
    return Listing(shells, element=element, pseudo=pseudo)


def _shell(entry: Any) -> Shell:
    if not isinstance(entry, dict) or "l" not in entry or not {"zeta", "exponents"} & set(entry):
        raise InputError("a shell needs l, and either zeta (Slater) or exponents (Gaussian)")
    kind = "slater" if "zeta" in entry else "gaussian"
    _check_keys(entry, _KEYS[kind])
    l = LETTERS.index(entry["l"]) if entry["l"] in list(LETTERS) else entry["l"]
    coefficients = _numbers(entry, "coefficients") if "coefficients" in entry else None
    if kind == "slater":
        if "n" not in entry:
            raise InputError("a Slater shell needs n beside zeta")
        n = _numbers(entry, "n")
        return Shell.slater(n if len(n) > 1 else n[0], l, _numbers(entry, "zeta"), coefficients)
    return Shell.gaussian(l, _numbers(entry, "exponents"), coefficients, _flag(entry, "normalize", True))


def _numbers(entry: Mapping[str, Any], key: str) -> list[float]:
    values = entry[key] if isinstance(entry[key], list) else [entry[key]]
    if not all(type(value) in (int, float) and abs(value) < 1e30 for value in values):
        raise InputError(f"{key} must be finite numbers, without quotes")
    if not 0 < len(values) <= _MAX_PRIMITIVES:
        raise InputError(f"{key} must be from 1 to {_MAX_PRIMITIVES} numbers, but are {len(values)}")
    return values


def _flag(entry: Mapping[str, Any], key: str, default: bool) -> bool:
    if not isinstance(value := entry.get(key, default), bool):
        raise InputError(f"{key} must be true or false")
    return value


def _check_keys(entry: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in entry:
        if key not in known:
            raise InputError(f"unknown key {quoted(key)}: the keys here are {', '.join(known)}")
