"""Chemical elements, from the numbers and labels that files give them."""

import re

from ase.data import atomic_numbers, chemical_symbols

from aiida_liberi.errors import InputError

_GHOST = re.compile(r"(?:@|(?:ghost|gh|x)[-_:])(.+)|gh\((.+)\)|(.+)(?::|[-_]ghost|-bq)", re.IGNORECASE)


def element_of_number(z: float) -> str | None:
    """The element with this atomic number, if there is one."""
    return chemical_symbols[int(z)] if z == int(z) and 0 < z < len(chemical_symbols) else None


def element_of_label(label: str) -> str | None:
    """Guess the element from the label of a species, or give None. Files and `System` share this rule.

    The leading letters count if they spell a symbol, in any case: ``fe2``, ``CL`` and ``O_surface``. D and T
    are hydrogen. Failing that, a symbol may be followed by one capital, as in ``OW`` and ``FeA``.
    """
    letters = re.split("[^A-Za-z]", label)[0]
    guesses = [{"D": "H", "T": "H"}.get(letters.upper(), letters.capitalize())]
    if re.fullmatch("[A-Z][a-z]?[A-Z]", letters):
        guesses.append(letters[:-1])
    return next((symbol for symbol in guesses if atomic_numbers.get(symbol)), None)


def checked_element(symbol: str) -> str:
    """A chemical symbol in its usual spelling, such as ``Fe`` for ``FE``. Anything else is an `InputError`."""
    if not isinstance(symbol, str) or not atomic_numbers.get(symbol.capitalize()):
        raise InputError(f"element must be a chemical symbol such as 'O', not {symbol!r}")
    return symbol.capitalize()


def ghost_stem(label: str) -> str | None:
    """The label of a ghost atom without its ghost marker, or None if the label has no marker.

    ``ghost-O``, ``X-O``, ``Gh(O)``, ``@O``, ``O:`` and ``O-Bq`` all give ``O``.
    """
    match = _GHOST.fullmatch(label)
    return match and (match[1] or match[2] or match[3])
