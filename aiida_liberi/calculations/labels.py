"""Translate between the labels of species, which are any text, and AiiDA's ports, which are identifiers."""

import keyword
import re
from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")

_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
_ENCODED = re.compile(r"hex_((?:[0-9a-f]{2})+)")


def port_name(species: str) -> str:
    """The key of a species in the inputs `bases` and `auxiliary`.

    A plain label such as ``O_surface`` is its own key. Any other is spelled in hexadecimal: ``Fe+`` is ``hex_46652b``.
    """
    taken = keyword.iskeyword(species) or hasattr(dict, species) or _ENCODED.fullmatch(species)
    return species if _PLAIN.fullmatch(species) and not taken else f"hex_{species.encode().hex()}"


def by_species(namespace: Mapping[str, Value] | None) -> dict[str, Value]:
    """Replace the keys of a `bases` or `auxiliary` namespace by their species, in alphabetical order."""
    return dict(sorted((_species(name), value) for name, value in (namespace or {}).items()))


def by_port(values: Mapping[str, Value]) -> dict[str, Value]:
    """Replace the species that are the keys of `values` by their port names."""
    return {port_name(species): value for species, value in values.items()}


def _species(name: str) -> str:
    match = _ENCODED.fullmatch(name)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else name
