"""Short names of atoms and functions, such as ``O1`` and ``O1:2px``."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Integral

from aiida_liberi.engine.basis import LETTERS
from aiida_liberi.engine.conventions import labels
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError


def atom_labels(system: System) -> list[str]:
    """Each atom's element, numbered within that element: water has ``O1``, ``H1`` and ``H2``."""
    seen: Counter[str] = Counter()
    names = []
    for element in system.elements:
        seen[element] += 1
        names.append(f"{element}{seen[element]}")
    return names


def function_labels(system: System) -> list[str]:
    """Each function's name, in the standard order. Shells count as in hydrogen: 1s, 2s..., 2p, 3p..., 3d...

    The count is within the basis, so the first s shell of a pseudo-atom is 1s too.
    """
    names, long = [], iter(labels(system))
    for atom, name in enumerate(atom_labels(system)):
        symbol = system.symbols[atom]
        for _ in range(system.bases[symbol].size):
            shell, _space, harmonic = next(long).removeprefix(f"{atom} {symbol} ").partition(" ")
            names.append(f"{name}:{LETTERS.index(shell[0]) + int(shell[1:])}{shell[0]}{harmonic}")
    return names


def function_indices(system: System, functions: Iterable[int | str]) -> list[int]:
    """The indices of some functions, each given as an index, a short name or an entry of `labels`."""
    given = list(functions)
    lists = (labels(system), function_labels(system)) if any(map(_is_name, given)) else ()
    names = {name: n for each in lists for n, name in enumerate(each)}
    return [_index(function, names, system.size, "function") for function in given]


def atom_indices(system: System, atoms: Iterable[int | str]) -> list[int]:
    """The indices of some atoms, each given as an index or as a name such as ``H2``."""
    names = {name: n for n, name in enumerate(atom_labels(system))}
    return [_index(atom, names, len(names), "atom") for atom in atoms]


def _is_name(given: object) -> bool:
    return isinstance(given, str) and not given.removeprefix("-").isdecimal()


def _index(given: int | str, names: Mapping[str, int], count: int, noun: str) -> int:
    if isinstance(given, str) and _is_name(given):
        if given in names:
            return names[given]
        close = difflib.get_close_matches(given, names, n=3, cutoff=0.5) or list(names)[-3:]
        raise InputError(f"there is no {noun} {given!r}, but there are {', '.join(close)}")
    if isinstance(given, bool) or not isinstance(given, Integral | str) or not 0 <= int(given) < count:
        raise InputError(
            f"there is no {noun} {given!r}: give a label, or a whole number from 0 to {count - 1}"
        )
    return int(given)
