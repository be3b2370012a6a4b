"""The size of a job, from pairs at a few distances and a sample of its tasks, timed on this machine."""

import time
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.tiling import count_integrals
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.overlaps import assemble, build_each
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.transform import transform_orbitals

_DISTINCT, _STEP = 40, 0.5  # with more distinct pairs than this, distances are rounded to this many bohr
_COUNTED, _TIMED = 3000, 60  # tasks whose quartets are counted, and quartets that are timed
_MOST_QUARTETS = 500_000  # no further task is counted once so many have been found
_BESIDE = 1.2  # the whole time for a block, over that of computing it from ready tables


@dataclass(frozen=True)
class Survey:
    """The size of a job.

    `values` counts the numbers in all significant blocks, and `integrals` those of them that differ under the
    exchange of indices. `cpu_seconds` is the time to expand the pairs and compute the blocks.
    """

    pairs: int
    blocks: int
    integrals: int
    values: int
    overlap_bytes: int
    cpu_seconds: float

    @classmethod
    def of(cls, system: System, settings: Settings, resources: Resources) -> "Survey":
        """Survey a job, in a few seconds."""
        random = np.random.default_rng(0)
        with one_blas_thread():
            overlaps, size, building = _rough_overlaps(system, settings, resources)
            workload = Workload.of(overlaps, settings, resources)
            tasks = _quartets_of_tasks(workload, random.permutation(len(workload.tiling))[:_COUNTED])
            quartets = Quartets.joined(tasks)
            each = _block_seconds(workload, quartets[np.sort(random.permutation(len(quartets))[:_TIMED])])
        scale, sizes = len(workload.tiling) / max(len(tasks), 1), overlaps.placed.sizes
        return cls(
            pairs=len(overlaps.pairs),
            blocks=round(scale * len(quartets)),
            integrals=round(scale * count_integrals(overlaps.pairs, quartets)),
            values=round(scale * float(sizes[quartets.bra] @ sizes[quartets.ket])),
            overlap_bytes=size,
            cpu_seconds=building + _BESIDE * each * scale * len(quartets),
        )


def _rough_overlaps(system: System, settings: Settings, resources: Resources) -> tuple[Overlaps, int, float]:
    """Quick overlaps, in which pairs of nearly equal length share one expansion.

    Also returns the bytes and the CPU seconds that the true overlaps will take.
    """
    transforms = transform_orbitals(system.bases, settings)
    builder = PairBuilder.of(transforms.bases, settings)
    pairs = builder.pairs_of(system)
    exact = keys = pairs.keys()
    if len(set(exact)) > _DISTINCT:
        keys = [(a, b, d and max(round(d / _STEP), 1) * _STEP) for a, b, d in exact]
    start, stand_ins = time.process_time(), dict(zip(exact, keys, strict=True)).values()
    built = build_each(builder.density, keys, resources)
    seconds = (time.process_time() - start) * len(stand_ins) / len(built)
    size = sum(part.values.nbytes for key in stand_ins for part in built[key].parts)
    return assemble(transforms, settings, pairs, keys, built), size, seconds


def _quartets_of_tasks(workload: Workload, tasks: np.ndarray) -> list[Quartets]:
    """The significant quartets of the first of these tasks, up to about `_MOST_QUARTETS` in all."""
    found, count = [], 0
    for task in tasks:
        found.append(workload.quartets(task))
        if (count := count + len(found[-1])) > _MOST_QUARTETS:
            break
    return found


def _block_seconds(workload: Workload, sample: Quartets) -> float:
    """The mean CPU time of a block of the sample."""
    for _ in range(2):  # the first round makes the tables
        start = time.process_time()
        count = sum(1 for _ in workload.integrator.each_block(workload.overlaps.placed, sample))
    return (time.process_time() - start) / max(count, 1)
