"""Keep BLAS from starting threads of its own: our tasks are what fills the cores."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Limit BLAS to one thread: within a `with` block, or until `restore_original_limits()` of the result."""
    return _thread_pools().limit(limits=1)
