"""What a job will need, found without running it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.integrals_writer import BYTES_PER_BLOCK, DERIVATIVES
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources


class _Cost(NamedTuple):
    """A mode's time as a multiple of that of the integrals, its copies of the overlaps, and what it stores."""

    time: float
    copies: float  # forces and derivatives rebuild the overlaps, and hold their gradients
    stored: int  # numbers for each integral


_COSTS = {
    "integrals": _Cost(1, 1, 1),
    "jk": _Cost(1, 1, 0),
    "forces": _Cost(6, 2.5, 0),
    "derivatives": _Cost(15, 9, 1 + DERIVATIVES),
}
_PROGRAM = 300 * MEGABYTE  # Python and its libraries
_LISTED_BLOCK = 300  # bytes of memory


def most_disk(system: System, mode: str = "integrals") -> float:
    """A bound on the bytes of stored integrals that takes no time. It is infinite for a crystal."""
    if not (stored := _COSTS[mode].stored):
        return 0.0
    products = (system.size**2 + float((np.diff(system.offsets) ** 2).sum())) / 2
    return math.inf if system.periodic else 8 * products**2 * stored


def estimate(
    system: System, settings: Settings, mode: str = "integrals", resources: Resources | None = None
) -> dict[str, int | float]:
    """The counts of pairs, blocks and unique integrals, and the CPU seconds, memory and disk that a job needs.

    The figures come from a sample. No credit is taken for density screening.
    """
    from aiida_liberi.stages.dry_run.survey import Survey  # loads Numba

    if mode not in _COSTS:
        raise InputError(f"mode must be one of {', '.join(_COSTS)}, not {mode!r}")
    resources, cost = replace(resources or Resources(), client=None, progress=None), _COSTS[mode]
    found = Survey.of(system, settings, resources)
    listed, fixed = found.blocks * (cost.stored > 0), _PROGRAM + resources.memory_mb * MEGABYTE
    return {
        "pairs": found.pairs,
        "blocks": found.blocks,
        "integrals": found.integrals,
        "cpu_seconds": cost.time * found.cpu_seconds,
        "memory_bytes": round(fixed + cost.copies * found.overlap_bytes + _LISTED_BLOCK * listed),
        "disk_bytes": found.overlap_bytes + 8 * found.values * cost.stored + BYTES_PER_BLOCK * listed,
    }
