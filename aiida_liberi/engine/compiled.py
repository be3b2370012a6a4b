"""How loops are compiled: cached on disk, with the GIL released."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """Compile with Numba. Sums may be reordered to vectorise; NaN and infinity keep their meaning."""
    jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
    return cast(Function, jit(function))
