"""Species are any text, but the ports of a namespace are Python identifiers."""

import keyword
import re
from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")

_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
_ENCODED = re.compile(r"hex_((?:[0-9a-f]{2})+)")


def port_name(species: str) -> str:
    """The key of a species in `bases` or `auxiliary`: itself, such as ``O_surface``, or else its bytes."""
    taken = keyword.iskeyword(species) or hasattr(dict, species) or _ENCODED.fullmatch(species)
    return species if _PLAIN.fullmatch(species) and not taken else f"hex_{species.encode().hex()}"


def by_species(namespace: Mapping[str, Value] | None) -> dict[str, Value]:
    """The contents of such a namespace, by species, in alphabetical order."""
    return dict(sorted((_species(name), value) for name, value in (namespace or {}).items()))


def by_port(values: Mapping[str, Value]) -> dict[str, Value]:
    """The reverse of `by_species`."""
    return {port_name(species): value for species, value in values.items()}


def _species(name: str) -> str:
    match = _ENCODED.fullmatch(name)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else name
