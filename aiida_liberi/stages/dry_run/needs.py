"""What a job will need, found without running it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.interaction import check_kernel
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.integrals_writer import BYTES_PER_BLOCK, DERIVATIVES
from aiida_liberi.stages import limits
from aiida_liberi.stages.integrate.modes import Mode
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources


class _Cost(NamedTuple):
    """What a mode costs, relative to computing and storing the integrals."""

    time: float  # as a multiple of the integrals' time
    copies: float  # forces and derivatives rebuild the overlaps, and hold their gradients
    stored: int  # numbers for each integral


_COSTS = {
    "integrals": _Cost(1, 1, 1),
    "jk": _Cost(1, 1, 0),
    "forces": _Cost(6, 2.5, 0),
    "derivatives": _Cost(15, 9, 1 + DERIVATIVES),
}
_PROGRAM = 200 * MEGABYTE  # Python and its libraries: 130 MB, and 40 to 130 MB of their files that are mapped
_TABLES = 8  # bytes of transformed pairs on all k meshes, for each byte of the overlaps
_THREAD = 30 * MEGABYTE  # the most that a thread holds in batches of blocks
_QUICK_PAIRS = 10_000  # a survey of more pairs takes long, and is not begun for a job that cannot fit


def check_limits(system: System, settings: Settings, mode: Mode, here: bool) -> None:
    """Raise `ResourceError` if counts alone show that a job is too large. `here`: it runs on this machine."""
    if mode.auxiliary is None:
        limits.check_quartets(system, settings, stored=mode.result == "integrals", here=here)
    else:
        limits.check_atoms(len(system.symbols))  # a fit checks its own memory


def most_disk(system: System, mode: str = "integrals") -> float:
    """An upper bound on the bytes of the stored result, as if no block were negligible. Infinite for a crystal."""
    if not (stored := _COSTS[mode].stored):
        return 0.0
    products = (system.size**2 + float((np.diff(system.offsets) ** 2).sum())) / 2
    return math.inf if system.periodic else 8 * products**2 * stored


def least_disk(system: System, settings: Settings, mode: str = "integrals") -> float:
    """A low estimate of the bytes of the stored result, from counts alone."""
    if not (stored := _COSTS[mode].stored):
        return 0.0
    blocks, integrals = limits.least_stored(system, settings)
    return 8 * integrals * stored + BYTES_PER_BLOCK * blocks


def estimate(
    system: System, settings: Settings, mode: str = "integrals", resources: Resources | None = None
) -> dict[str, int | float]:
    """The counts of pairs, blocks and unique integrals, and the CPU seconds, memory and disk that a job needs.

    The figures come from a sample. No credit is taken for density screening or for symmetry, so J, K and forces
    can be many times quicker. A job that is too large even to be sampled raises `ResourceError`.
    """
    if mode not in _COSTS:
        raise InputError(f"mode must be one of {', '.join(_COSTS)}, not {mode!r}")
    resources, cost = replace(resources or Resources(), client=None, progress=None), _COSTS[mode]
    check_kernel(system, settings)
    limits.check_atoms(len(system.symbols))
    limits.check_one_task(system, settings)
    if limits.overlapping_pairs(system, settings.tolerance).pairs > _QUICK_PAIRS:
        limits.check_quartets(system, settings, stored=cost.stored > 0)

    from aiida_liberi.stages.dry_run.survey import Survey  # loads Numba

    found = Survey.of(system, settings, resources)
    listed, overlaps = found.blocks * (cost.stored > 0), cost.copies * found.overlap_bytes
    tables = min(_TABLES * overlaps, resources.memory_mb * MEGABYTE / 2)
    block = 8 * max(basis.size for basis in system.bases.values()) ** 4 * cost.copies
    threads = resources.threads * (min(8 * found.values * cost.copies, _THREAD) + 4 * block)
    return {
        "pairs": found.pairs,
        "blocks": found.blocks,
        "integrals": found.integrals,
        "cpu_seconds": cost.time * found.cpu_seconds,
        "memory_bytes": round(_PROGRAM + overlaps + tables + threads + limits.LISTED_BLOCK * listed),
        "disk_bytes": found.overlap_bytes + 8 * found.values * cost.stored + BYTES_PER_BLOCK * listed,
    }
