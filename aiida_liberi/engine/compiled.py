"""How loops are compiled: cached on disk, with the GIL released."""

import hashlib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def compiled(function: Function) -> Function:
    """Compile with Numba. Sums may be reordered to vectorise; NaN and infinity keep their meaning."""
    # Numba names a cache file after its function, and misses a change to any other file that went into it.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_of_no_cache()
        return cast(Function, numba.njit(**_OPTIONS)(function))


@cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "neither the package's folder nor your cache folder can be written, so every run compiles its kernels "
        "anew: set NUMBA_CACHE_DIR to a folder of yours",
        RuntimeWarning,
        stacklevel=3,
    )
