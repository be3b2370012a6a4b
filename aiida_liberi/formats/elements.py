"""Chemical elements, from the numbers and labels that files give them."""

import re

from ase.data import atomic_numbers, chemical_symbols

from aiida_liberi.errors import InputError

_GHOST = re.compile(r"(?:@|(?:ghost|gh|x)[-_:])(.+)|gh\((.+)\)|(.+)(?::|[-_]ghost|-bq)", re.IGNORECASE)


def element_of_number(z: float) -> str | None:
    """The element with this atomic number, if there is one."""
    return chemical_symbols[int(z)] if z == int(z) and 0 < z < len(chemical_symbols) else None


def element_of_label(label: str) -> str | None:
    """The element that a label such as ``O``, ``fe2`` or ``O_surface`` starts with, if any."""
    stem = re.match("[A-Za-z]*", label)
    symbol = stem[0].capitalize() if stem else ""
    return "H" if symbol in ("D", "T") else symbol if atomic_numbers.get(symbol) else None


def checked_element(symbol: str) -> str:
    """A chemical symbol, given in any letter case."""
    if not isinstance(symbol, str) or not atomic_numbers.get(symbol.capitalize()):
        raise InputError(f"element must be a chemical symbol such as 'O', not {symbol!r}")
    return symbol.capitalize()


def ghost_stem(label: str) -> str | None:
    """``O`` for ``ghost-O``, ``X-O``, ``Gh(O)``, ``@O``, ``O:`` or ``O-Bq``; None for a real atom."""
    match = _GHOST.fullmatch(label)
    return match and (match[1] or match[2] or match[3])
