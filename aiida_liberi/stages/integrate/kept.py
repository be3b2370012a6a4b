"""What repeated contractions on the same overlaps share, as those of a self-consistent loop do.

Nothing here changes a result: each item is what would be made anew.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from aiida_liberi.engine.results import Overlaps

Item = TypeVar("Item")

_SHELVES: WeakKeyDictionary[Overlaps, dict[str, tuple[Hashable, Any]]] = WeakKeyDictionary()


def kept(overlaps: Overlaps, name: str, depends_on: Hashable, make: Callable[[], Item]) -> Item:
    """`make()`, or the item last made under this name if it `depends_on` the same.

    An item is freed with the overlaps, so it must not refer to them.
    """
    shelf = _SHELVES.setdefault(overlaps, {})
    entry = shelf.get(name)
    if entry is None or entry[0] != depends_on:
        entry = shelf[name] = depends_on, make()
    return entry[1]


def forget(overlaps: Overlaps) -> None:
    """Free what was kept for some overlaps."""
    _SHELVES.pop(overlaps, None)
