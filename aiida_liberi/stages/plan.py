"""What a job will need, found without running it."""

import math
import time
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.integrals_writer import DERIVATIVES
from aiida_liberi.formats.room import require_room
from aiida_liberi.stages.resources import MEGABYTE, Resources

__all__ = ["MODES", "estimate", "most_disk", "require_room"]

# The time of each mode, as a multiple of that of the integrals.
MODES = {"integrals": 1.0, "jk": 1.0, "forces": 6.0, "derivatives": 15.0}

_DISTINCT, _STEP = 40, 0.5  # with more distinct pairs than this, distances are rounded to this many bohr
_COUNTED, _TIMED = 3000, 60  # tasks whose quartets are counted, and quartets that are timed
_PROGRAM = 300 * MEGABYTE  # Python and its libraries


def most_disk(system: System, mode: str = "integrals") -> float:
    """A bound on the bytes of stored integrals that takes no time. It is infinite for a crystal."""
    if mode in ("jk", "forces"):
        return 0.0
    products = (system.size**2 + float((np.diff(system.offsets) ** 2).sum())) / 2
    return math.inf if system.periodic else 8 * products**2 * (1 + DERIVATIVES * (mode == "derivatives"))


def estimate(
    system: System, settings: Settings, mode: str = "integrals", resources: Resources | None = None
) -> dict[str, int | float]:
    """The counts of pairs, blocks and unique integrals, and the CPU seconds, memory and disk that a job needs.

    Pairs are expanded at a few distances only, and a sample of blocks is timed on this machine, so the figures
    are approximate. No credit is taken for density screening.
    """
    from aiida_liberi.engine.lattice import check_kernel
    from aiida_liberi.engine.overlaps.builder import PairBuilder
    from aiida_liberi.engine.quartets.integrator import Quartets
    from aiida_liberi.engine.quartets.tiling import count_integrals
    from aiida_liberi.stages.blas import one_blas_thread
    from aiida_liberi.stages.integrate import BYTES_PER_BLOCK
    from aiida_liberi.stages.job import Job
    from aiida_liberi.stages.overlaps import assemble, build_each
    from aiida_liberi.stages.transform import transform_orbitals

    if mode not in MODES:
        raise InputError(f"mode must be one of {', '.join(MODES)}, not {mode!r}")
    check_kernel(system, settings.omega)
    resources, random = (
        replace(resources or Resources(), client=None, progress=None),
        np.random.default_rng(0),
    )
    with one_blas_thread():
        transforms = transform_orbitals(system.bases, settings)
        builder = PairBuilder.of(transforms.bases, settings)
        pairs = builder.pairs_of(system)
        exact = keys = pairs.keys()
        if len(set(exact)) > _DISTINCT:
            keys = [(a, b, d and max(round(d / _STEP), 1) * _STEP) for a, b, d in exact]
        start = time.process_time()
        built = build_each(builder.density, keys, resources)
        building = (time.process_time() - start) * len(set(exact)) / len(built)
        job = Job.of(assemble(transforms, settings, pairs, keys, built), settings, resources)
        placed, tasks = job.overlaps.placed, random.permutation(len(job.tiling))[:_COUNTED]
        quartets, scale = (
            Quartets.joined([job.quartets(task) for task in tasks]),
            len(job.tiling) / max(len(tasks), 1),
        )
        sample = quartets[np.sort(random.permutation(len(quartets))[:_TIMED])]
        for _ in range(2):  # the first round makes the tables
            start = time.process_time()
            timed = sum(1 for _ in job.integrator.each_block(placed, sample))
        per_block = (time.process_time() - start) / max(timed, 1)
    blocks, values = (
        scale * len(quartets),
        scale * float(placed.sizes[quartets.bra] @ placed.sizes[quartets.ket]),
    )
    held = sum(
        part.values.nbytes
        for key in dict(zip(exact, keys, strict=True)).values()
        for part in built[key].parts
    )
    stored = {"integrals": 1, "derivatives": 1 + DERIVATIVES}.get(mode, 0)
    copies = {"forces": 2.5, "derivatives": 9}.get(
        mode, 1
    )  # of the overlaps: rebuilt ones, and their gradients
    return {
        "pairs": len(job.overlaps.pairs),
        "blocks": round(blocks),
        "integrals": round(scale * count_integrals(job.overlaps.pairs, quartets)),
        "cpu_seconds": MODES[mode] * (building + 1.2 * per_block * blocks),
        "memory_bytes": round(
            _PROGRAM + resources.memory_mb * MEGABYTE + copies * held + 300 * blocks * (stored > 0)
        ),
        "disk_bytes": round(held + 8 * values * stored + BYTES_PER_BLOCK * blocks * (stored > 0)),
    }
