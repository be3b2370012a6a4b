"""How loops are compiled: cached on disk, with the GIL released."""

import hashlib
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def compiled(function: Function) -> Function:
    """Compile with Numba. Sums may be reordered to vectorise; NaN and infinity keep their meaning."""
    # Numba names a cache file after its function, and misses a change to any other file that went into it.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_of_no_cache()
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that allocates no memory.

    It gets no wrapper for Python and counts no references, so it is quicker to compile and to call. It is cached
    as a part of its callers. Never call it from Python, and never let it return an array, which would be freed twice.
    """
    bare: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**bare, **_OPTIONS)(function))


@cache
def _source_digest(module: str) -> str:
    """A hash of the source of a module, and of all in its package that it imports, directly or not."""
    found, waiting = set(), {module}
    while waiting:
        found |= waiting
        waiting = {name for each in waiting for name in _source_and_imports(each)[1]} - found
    return hashlib.sha256(b"".join(_source_and_imports(name)[0] for name in sorted(found))).hexdigest()[:10]


@cache
def _source_and_imports(module: str) -> tuple[bytes, set[str]]:
    """The source of a loaded module, and the modules of its own package that it imports at its top."""
    source, package = Path(str(sys.modules[module].__file__)).read_bytes(), module.partition(".")[0]
    names = set()
    for parent, members in re.findall(rf"(?m)^from ({package}[\w.]*) import (\([^)]*|.*)", source.decode()):
        names |= {parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    return source, {name for name in names if name in sys.modules}


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "neither the package's folder nor your cache folder can be written, so every run compiles its kernels "
        "anew: set NUMBA_CACHE_DIR to a folder of yours",
        RuntimeWarning,
        stacklevel=3,
    )
