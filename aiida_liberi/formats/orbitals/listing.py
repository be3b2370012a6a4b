"""What the readers return: the shells that a file lists, before any are selected."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ase.data import atomic_names, chemical_symbols

from aiida_liberi.engine.basis import MAX_AUXILIARY_L, Shell
from aiida_liberi.errors import InputError, located

_SYMBOLS = {name.lower(): symbol for name, symbol in zip(atomic_names[1:], chemical_symbols[1:], strict=True)}
_SYMBOLS |= {"aluminum": "Al", "phosphorous": "P", "sulphur": "S", "cesium": "Cs", "wolfram": "W"}
_SYMBOLS |= {symbol.lower(): symbol for symbol in chemical_symbols[1:]}


@dataclass(frozen=True)
class HighShell:
    """Stands for a shell whose l is above the limit. `cause` is the error, unless a selection leaves it out."""

    l: int
    cause: str


@dataclass(frozen=True)
class Listing:
    """The shells of one basis.

    Parameters
    ----------
    pseudo
        Whether they describe no core electrons.
    holds
        What a table's numbers were taken for: ``f``, ``rf`` or ``f/r^l``. None if any norm is as intended.
    norm_slack, norm_advice
        How far from 1 a table's norm may be without a warning, and what that says if it finds no cause.
    """

    shells: Sequence[Shell | HighShell]
    element: str | None = None
    pseudo: bool = False
    holds: str | None = None
    norm_slack: float = 0.02
    norm_advice: str = (
        "the file may be damaged or not normalised; it is used as stored, unless you ask to normalize"
    )


@dataclass(frozen=True)
class Entry:
    """One of the bases in a file, which may hold many. Only the one that is chosen is read.

    `names` tell it from the other bases of its element, and `line` is where it starts.
    """

    element: str | None
    read: Callable[[], Listing]
    names: tuple[str, ...] = ()
    line: int = 1


def listed(place: str, l: int, make: Callable[[], Shell]) -> Shell | HighShell:
    """The shell that `make` returns, or a `HighShell` if l is above the limit. Errors start with `place`."""
    try:
        with located(place):
            return make()
    except InputError as error:
        if isinstance(l, int) and l > MAX_AUXILIARY_L:
            return HighShell(l, str(error))
        raise


def element_named(word: str) -> str | None:
    """The symbol of the element that `word` names or abbreviates in any letter case, such as ``NEON``."""
    return _SYMBOLS.get(word.lower())
