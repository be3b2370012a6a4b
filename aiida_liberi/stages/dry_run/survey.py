"""The size of a job, from pairs at a few distances and a sample of its tasks, timed on this machine."""

import time
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.lattice import check_kernel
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
_BESIDE = 1.2  # the time of a block, with its tables and with what is done to it, over that of the kernel


@dataclass(frozen=True)
class Survey:
    """`integrals` counts the unique ones among the `values` of the blocks. `cpu_seconds` is what all those take."""

    pairs: int
    blocks: int
    integrals: int
    values: int
    overlap_bytes: int
    cpu_seconds: float

    @classmethod
    def of(cls, system: System, settings: Settings, resources: Resources) -> "Survey":
        """Survey a job, in a few seconds."""
        check_kernel(system, settings.omega)
        random = np.random.default_rng(0)
        with one_blas_thread():
            overlaps, size, building = _rough_overlaps(system, settings, resources)
            workload = Workload.of(overlaps, settings, resources)
            tasks = random.permutation(len(workload.tiling))[:_COUNTED]
            quartets = Quartets.joined([workload.quartets(task) for task in tasks])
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
    """Overlaps in which like pairs stand for each other, and the bytes and the seconds of the true ones."""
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


def _block_seconds(workload: Workload, sample: Quartets) -> float:
    for _ in range(2):  # the first round makes the tables
        start = time.process_time()
        count = sum(1 for _ in workload.integrator.each_block(workload.overlaps.placed, sample))
    return (time.process_time() - start) / max(count, 1)
