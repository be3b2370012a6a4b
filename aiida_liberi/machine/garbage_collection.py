"""Keep Python's cycle collector from taking a quarter of a short run."""

import atexit
import gc


def collect_less() -> None:
    """Collect cycles less often, and not at exit. Only our own programs call this, never the library.

    Numba, SciPy and AiiDA import hundreds of thousands of objects that live to the end. Full collections
    walk them all, again and again while they are made, and then several times at exit.
    """
    gc.set_threshold(5000, 10, 50)
    atexit.register(gc.freeze)
