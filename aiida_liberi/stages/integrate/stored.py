"""The integrate stage when the integrals themselves are wanted: streamed to a file, or gathered in an array."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.derivatives import gradient_blocks
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.scatter import Scatter
from aiida_liberi.engine.quartets.tiling import count_integrals
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.hdf5.integrals_writer import BYTES_PER_BLOCK, DERIVATIVES, IntegralsWriter
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_disk
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.integrate.chosen import chosen_blocks, narrowed, quartets_of
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.overlaps import gradient_pairs, rebuilt_for_derivatives
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks

_TASK = 2**21  # numbers in the result of a task, unless one block has more


@dataclass(frozen=True, eq=False)
class _Listed:
    """A workload with all its quartets listed. Task n makes those from `bounds[n]` to `bounds[n + 1]`.

    Block n has the integrals from `starts[n]` to `starts[n + 1]`. `gradients` holds the gradient densities, if wanted.
    """

    workload: Workload
    quartets: Quartets
    starts: IntArray
    bounds: IntArray
    gradients: Placed | None

    @classmethod
    def of(
        cls, workload: Workload, gradients: Placed | None = None, chosen: IntArray | None = None
    ) -> "_Listed":
        """List the significant quartets, or those of the `chosen` blocks, and cut the list into tasks."""
        with one_blas_thread():
            if chosen is None:
                tiles = [workload.quartets(task) for task in range(len(workload.tiling))]
            else:
                wanted = quartets_of(workload.overlaps, chosen, workload.settings.tolerance)
                tiles = [workload.integrator.significant(workload.overlaps.placed, wanted)]
        quartets, sizes = Quartets.joined(tiles), workload.overlaps.placed.sizes
        starts = np.concatenate([[0], np.cumsum(sizes[quartets.bra] * sizes[quartets.ket])])
        counts = np.array([len(tile) for tile in tiles], dtype=np.int64)
        firsts = np.cumsum(counts) - counts
        within = (
            (starts[:-1] - np.repeat(starts[firsts], counts))
            * (1 if gradients is None else DERIVATIVES)
            // _TASK
        )
        bounds = np.unique([*firsts, *(1 + np.flatnonzero(np.diff(within))), len(quartets)])
        return cls(workload, quartets, starts, bounds, gradients)

    @property
    def tasks(self) -> range:
        return range(len(self.bounds) - 1)

    def span(self, task: int) -> tuple[int, int]:
        """A task's first quartet, and the one after its last."""
        return int(self.bounds[task]), int(self.bounds[task + 1])

    def counts(self) -> dict[str, int]:
        """The numbers of unique integrals, of blocks and of tasks, for the report."""
        integrals = count_integrals(self.workload.overlaps.pairs, self.quartets)
        return {"integrals": integrals, "blocks": len(self.quartets), "tasks": len(self.tasks)}


def _make_blocks(listed: _Listed, task: int) -> tuple[FloatArray, FloatArray]:
    """The values and the derivatives of a task's blocks, flat."""
    quartets, integrator = listed.quartets[slice(*listed.span(task))], listed.workload.integrator
    values = integrator.blocks(integrator.kets, quartets)
    if listed.gradients is None:
        return values, np.empty(0)
    return values, np.concatenate(list(gradient_blocks(integrator, listed.gradients, quartets)), axis=None)


def write_integrals(
    path: str | os.PathLike,
    overlaps: Overlaps,
    settings: Settings,
    resources: Resources,
    derivatives: bool = False,
    blocks: Any = None,
) -> Report:
    """Stream every significant block to an HDF5 file. An unfinished file of the same inputs is resumed.

    With `blocks`, only some are stored. Each row names four atoms, and in a crystal the cells of the last three.
    ``"telling"`` picks the blocks that show the errors best. The error estimate then covers their pairs alone.
    """
    watch, path = Stopwatch(), Path(path)
    chosen = None if blocks is None else chosen_blocks(overlaps, blocks)
    if derivatives:
        overlaps = rebuilt_for_derivatives(overlaps, resources)
    workload = Workload.of(overlaps, settings, resources)
    listed = _Listed.of(workload, gradient_pairs(overlaps, resources) if derivatives else None, chosen)
    quartets, pairs = listed.quartets, overlaps.pairs
    table = np.column_stack([quartets.bra, quartets.ket, quartets.cells])
    writer = IntegralsWriter(path, listed.starts, derivatives)
    fingerprint = workload.fingerprint(table, str(derivatives), "" if chosen is None else chosen)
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
        workload = replace(workload, overlaps=narrowed(overlaps, quartets))
    estimate = workload.error_estimate(whole=chosen is None)
    if listed.gradients is not None:
        unconverged = workload.checked(
            max((each.error for each in listed.gradients.densities), default=0.0), "a derivative"
        )
        estimate = max(estimate, unconverged, workload.error_estimate(derivatives=True))
    report = workload.report(estimate, {**listed.counts(), **watch.times(), "resumed_tasks": resumed})
    writer.finish(report.lasting())
    return report


def gather_integrals(
    scatter: Scatter, overlaps: Overlaps, settings: Settings, resources: Resources
) -> Report:
    """Put every significant block of a molecule into an array."""
    watch, workload = Stopwatch(), Workload.of(overlaps, settings, resources)
    listed, placed, atoms = _Listed.of(workload), overlaps.placed, overlaps.pairs.atoms
    quartet_atoms = np.hstack([atoms[listed.quartets.bra], atoms[listed.quartets.ket]])

    def place(task: int, result: tuple[FloatArray, FloatArray]) -> None:
        scatter(quartet_atoms[slice(*listed.span(task))], result[0])

    def make_and_place(_: None, task: int) -> None:
        """Threads share the array, so each places its own blocks while they are still in its cache."""
        own = slice(*listed.span(task))
        for batch, values in workload.integrator.passing_batches(placed, listed.quartets[own]):
            scatter(quartet_atoms[own][batch], values)

    if resources.client is None:
        run_tasks(make_and_place, None, listed.tasks, lambda *_: None, resources)
    else:
        run_tasks(_make_blocks, listed, listed.tasks, place, resources)
    return workload.report(workload.error_estimate(), listed.counts() | watch.times())
