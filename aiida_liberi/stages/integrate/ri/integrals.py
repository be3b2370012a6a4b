"""(ab|P) and (P|Q) of a molecule, analytically or by the block kernel."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian.shells import all_gaussian
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.estimate import estimate_from, finer_than
from aiida_liberi.engine.results import Transforms
from aiida_liberi.engine.ri.analytic import AnalyticKernel
from aiida_liberi.engine.ri.kernel import Kernel
from aiida_liberi.engine.ri.numerical import Lone, NumericalKernel
from aiida_liberi.engine.ri.sample import sampled_pairs
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.accuracy import warn_if_missed
from aiida_liberi.stages.integrate.ri.auxiliary import auxiliary_size
from aiida_liberi.stages.overlaps import assemble, build_each
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources
from aiida_liberi.stages.parallel.tasks import run_tasks
from aiida_liberi.stages.transform import transform_orbitals

_TASK = 2**21  # integrals


def is_analytic(system: System, bases: Mapping[str, Basis]) -> bool:
    """Whether the orbitals and the auxiliary functions are all Gaussians."""
    return all_gaussian([*system.bases.values(), *bases.values()])


def task_groups(kernel: Kernel) -> list[IntArray]:
    """The pairs of each task that makes (ab|P). They do not depend on the number of workers."""
    return kernel.groups(_TASK // kernel.size)


def three_center(
    system: System, bases: Mapping[str, Basis], settings: Settings, resources: Resources
) -> FloatArray:
    """(ij|P) as [i, j, P], each to the tolerance."""
    shape = system.size, system.size, auxiliary_size(system, bases)
    require_memory(8 * math.prod(shape), "the array (ij|P)", "DensityFit stores half as much, or less")
    kernel: Kernel
    if is_analytic(system, bases):
        kernel = AnalyticKernel(system, bases, settings.omega)
    else:
        transforms = transform_orbitals(system.bases, settings)
        with one_blas_thread():
            builder = PairBuilder.of(transforms.bases, settings)
            lone = Lone.of(bases, settings.tolerance, builder.envelope)
        pairs = builder.pairs_of(system)
        built = build_each(lone.widened(builder).density, pairs.keys(), resources)
        overlaps = assemble(transforms, settings, pairs, pairs.keys(), built)
        kernel = NumericalKernel(overlaps, lone, settings, resources.memory_mb * MEGABYTE)
        _check(kernel, max(overlaps.error, lone.error), settings)
    groups, out = task_groups(kernel), np.zeros(shape)

    def keep(task: int, rows: FloatArray) -> None:
        a, b, _ = kernel.functions(groups[task])
        out[a, b] = out[b, a] = rows

    run_tasks(rows_task, (kernel, groups), range(len(groups)), keep, resources)
    return out


def two_center(
    system: System, bases: Mapping[str, Basis], settings: Settings, resources: Resources
) -> FloatArray:
    """(P|Q), to the tolerance. The orbitals play no part."""
    auxiliary_size(system, bases)
    if all_gaussian(bases.values()):
        return metric_matrix(AnalyticKernel(system, bases, settings.omega), resources)
    no_pairs = PairList(system, np.empty((0, 2), np.int64), np.empty((0, 3), np.int64))
    overlaps = assemble(Transforms({}, settings), settings, no_pairs, [], {})
    with one_blas_thread():
        lone, last = Lone.of(bases, settings.tolerance), len(system.symbols) - 1
        kernel, finer = (
            NumericalKernel(overlaps, lone, each, resources.memory_mb * MEGABYTE)
            for each in (settings, finer_than(settings))
        )
        seen = float(np.abs(kernel.metric_rows(last) - finer.metric_rows(last)).max())
    estimate = max(estimate_from(seen, settings), lone.error)
    warn_if_missed(estimate, "a two-centre integral", settings, system)
    return metric_matrix(kernel, resources)


def metric_matrix(kernel: Kernel, resources: Resources) -> FloatArray:
    """(P|Q), an atom's rows at a time."""
    matrix, offsets = np.empty((kernel.size, kernel.size)), kernel.offsets

    def keep(atom: int, rows: FloatArray) -> None:
        start, stop = offsets[atom : atom + 2]
        rows[:, start:] = (rows[:, start:] + rows[:, start:].T) / 2
        matrix[start:stop, :stop], matrix[:stop, start:stop] = rows, rows.T

    run_tasks(_metric_task, kernel, range(len(kernel.bases)), keep, replace(resources, progress=None))
    return matrix


def rows_task(job: tuple[Kernel, list[IntArray]], task: int) -> FloatArray:
    """(ab|P) of one group of pairs."""
    kernel, groups = job
    return kernel.rows(groups[task])


def _metric_task(kernel: Kernel, atom: int) -> FloatArray:
    return kernel.metric_rows(atom)


def _check(kernel: Kernel, floor: float, settings: Settings) -> None:
    """Warn if some telling (ab|P) move by more than the tolerance at higher settings."""
    chosen = sampled_pairs(kernel.pairs)[: len(kernel.pairs.system.bases) + 2]
    with one_blas_thread():
        seen = float(np.abs(kernel.rows(chosen) - kernel.rows_again(chosen)).max(initial=0))
    estimate = max(estimate_from(seen, settings), floor)
    warn_if_missed(estimate, "a three-centre integral", settings, kernel.pairs.system)
