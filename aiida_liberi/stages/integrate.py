"""integrate: every integral, streamed to a file or gathered in an array."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_liberi.engine.arrays import FloatArray, IntArray
from aiida_liberi.engine.quartets.derivatives import gradient_blocks
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.placed import Placed
from aiida_liberi.engine.quartets.scatter import Scatter
from aiida_liberi.engine.quartets.tiling import count_integrals
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.hdf5.integrals_writer import BYTES_PER_BLOCK, DERIVATIVES, IntegralsWriter
from aiida_liberi.formats.room import require_disk
from aiida_liberi.stages.blas import one_blas_thread
from aiida_liberi.stages.execute import run_tasks
from aiida_liberi.stages.job import Job
from aiida_liberi.stages.overlaps import rebuilt_for_derivatives, steep_pairs
from aiida_liberi.stages.partial import chosen_blocks, narrowed, quartets_of
from aiida_liberi.stages.resources import Resources
from aiida_liberi.stages.stopwatch import Stopwatch

_TASK = 2**21  # numbers in the result of a task, unless one block has more


@dataclass(frozen=True, eq=False)
class _Listed:
    """A job with all its quartets listed. Task n makes those from `bounds[n]` to `bounds[n + 1]`.

    Block n has the integrals from `starts[n]` to `starts[n + 1]`. `steep` holds the gradient densities, if wanted.
    """

    job: Job
    quartets: Quartets
    starts: IntArray
    bounds: IntArray
    steep: Placed | None

    @classmethod
    def of(cls, job: Job, steep: Placed | None = None, chosen: IntArray | None = None) -> "_Listed":
        with one_blas_thread():
            if chosen is None:
                tiles = [job.quartets(task) for task in range(len(job.tiling))]
            else:
                wanted = quartets_of(job.overlaps, chosen, job.settings.tolerance)
                tiles = [job.integrator.significant(job.overlaps.placed, wanted)]
        quartets, sizes = Quartets.joined(tiles), job.overlaps.placed.sizes
        starts = np.concatenate([[0], np.cumsum(sizes[quartets.bra] * sizes[quartets.ket])])
        counts = np.array([len(tile) for tile in tiles], dtype=np.int64)
        firsts = np.cumsum(counts) - counts
        within = (
            (starts[:-1] - np.repeat(starts[firsts], counts)) * (1 if steep is None else DERIVATIVES) // _TASK
        )
        bounds = np.unique([*firsts, *(1 + np.flatnonzero(np.diff(within))), len(quartets)])
        return cls(job, quartets, starts, bounds, steep)

    @property
    def tasks(self) -> range:
        return range(len(self.bounds) - 1)

    def span(self, task: int) -> tuple[int, int]:
        return int(self.bounds[task]), int(self.bounds[task + 1])

    def counts(self) -> dict[str, int]:
        integrals = count_integrals(self.job.overlaps.pairs, self.quartets)
        return {"integrals": integrals, "blocks": len(self.quartets), "tasks": len(self.tasks)}


def _make_blocks(listed: _Listed, task: int) -> tuple[FloatArray, FloatArray]:
    """The values and the derivatives of a task's blocks, flat."""
    quartets, integrator = listed.quartets[slice(*listed.span(task))], listed.job.integrator
    values = integrator.blocks(integrator.kets, quartets)
    if listed.steep is None:
        return values, np.empty(0)
    return values, np.concatenate(list(gradient_blocks(integrator, listed.steep, quartets)), axis=None)


def write_integrals(
    path: str | os.PathLike,
    overlaps: Overlaps,
    settings: Settings,
    resources: Resources,
    derivatives: bool = False,
    blocks: Any = None,
) -> Report:
    """Stream every significant block to an HDF5 file. An unfinished file of the same job is resumed.

    `blocks` makes it a partial set: of these rows of four atoms (and nine numbers of cells), or of the
    ``"telling"`` blocks. The error estimate is then about their pairs alone.
    """
    watch, path = Stopwatch(), Path(path)
    chosen = None if blocks is None else chosen_blocks(overlaps, blocks)
    if derivatives:
        overlaps = rebuilt_for_derivatives(overlaps, resources)
    job = Job.of(overlaps, settings, resources)
    listed = _Listed.of(job, steep_pairs(overlaps, resources) if derivatives else None, chosen)
    quartets, pairs = listed.quartets, overlaps.pairs
    table = np.column_stack([quartets.bra, quartets.ket, quartets.cells])
    writer = IntegralsWriter(path, listed.starts, derivatives)
    fingerprint = job.fingerprint(table, str(derivatives), "" if chosen is None else chosen)
    if writer.resume(fingerprint):
        tasks = [task for task in listed.tasks if not writer.has(*listed.span(task))]
    else:
        size = 8 * int(listed.starts[-1]) * (1 + DERIVATIVES * derivatives) + BYTES_PER_BLOCK * len(quartets)
        require_disk(size, path.parent)
        writer.create(fingerprint, overlaps.system, np.hstack([pairs.atoms, pairs.cells]), table, chosen)
        tasks = list(listed.tasks)

    def write(task: int, result: tuple[FloatArray, FloatArray]) -> None:
        writer.write(*listed.span(task), *result)

    resumed = len(listed.tasks) - len(tasks)
    run_tasks(_make_blocks, listed, tasks, write, resources, resumed)
    if chosen is not None:
        job = replace(job, overlaps=narrowed(overlaps, quartets))
    estimate = job.error_estimate(whole=chosen is None)
    if listed.steep is not None:
        unconverged = job.checked(
            max((each.error for each in listed.steep.densities), default=0.0), "a derivative"
        )
        estimate = max(estimate, unconverged, job.error_estimate(derivatives=True))
    report = job.report(estimate, {**listed.counts(), **watch.times(), "resumed_tasks": resumed})
    writer.finish(report.lasting())
    return report


def gather_integrals(
    scatter: Scatter, overlaps: Overlaps, settings: Settings, resources: Resources
) -> Report:
    """Put every significant block of a molecule into an array."""
    watch, job = Stopwatch(), Job.of(overlaps, settings, resources)
    listed = _Listed.of(job)

    def place(task: int, result: tuple[FloatArray, FloatArray]) -> None:
        quartets, atoms = listed.quartets[slice(*listed.span(task))], overlaps.pairs.atoms
        scatter(np.hstack([atoms[quartets.bra], atoms[quartets.ket]]), result[0])

    run_tasks(_make_blocks, listed, listed.tasks, place, resources)
    return job.report(job.error_estimate(), listed.counts() | watch.times())
