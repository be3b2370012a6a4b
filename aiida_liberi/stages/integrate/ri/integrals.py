"""Whole arrays of (ab|P) and (P|Q) for a molecule, computed in parallel tasks."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.gaussian.shells import all_gaussian
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.estimate import estimate_from, finer_than
from aiida_liberi.engine.results import Transforms
from aiida_liberi.engine.ri.analytic import AnalyticIntegrals
from aiida_liberi.engine.ri.base import AuxiliaryIntegrals
from aiida_liberi.engine.ri.numerical import AuxiliaryExpansions, NumericalIntegrals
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

_TASK = 2**21  # three-centre integrals in one task


def is_analytic(system: System, bases: Mapping[str, Basis], settings: Settings) -> bool:
    """Whether the orbitals and the auxiliary functions are all Gaussians, and the kernel is 1/r or erfc(ωr)/r."""
    return _in_closed_form([*system.bases.values(), *bases.values()], settings)


def _in_closed_form(bases: Iterable[Basis], settings: Settings) -> bool:
    return settings.kernel == "erfc" and all_gaussian(bases)


def task_groups(integrals: AuxiliaryIntegrals) -> list[IntArray]:
    """The indices of the pairs in each task that computes (ab|P). They do not depend on the workers."""
    return integrals.groups(_TASK // integrals.size)


def three_center(
    system: System, bases: Mapping[str, Basis], settings: Settings, resources: Resources
) -> FloatArray:
    """(ij|P) as [i, j, P], each to the tolerance."""
    shape = system.size, system.size, auxiliary_size(system, bases)
    require_memory(8 * math.prod(shape), "the array (ij|P)", "DensityFit stores half as much, or less")
    integrals: AuxiliaryIntegrals
    if is_analytic(system, bases, settings):
        integrals = AnalyticIntegrals(system, bases, settings.omega)
    else:
        transforms = transform_orbitals(system.bases, settings)
        with one_blas_thread():
            builder = PairBuilder.of(transforms.bases, settings)
            expansions = AuxiliaryExpansions.of(bases, settings.tolerance, builder.envelope)
        pairs = builder.pairs_of(system)
        built = build_each(expansions.widened(builder).density, pairs.keys(), resources)
        overlaps = assemble(transforms, settings, pairs, pairs.keys(), built)
        integrals = NumericalIntegrals(overlaps, expansions, settings, resources.memory_mb * MEGABYTE)
        _warn_if_inaccurate(integrals, max(overlaps.error, expansions.error), settings)
    groups, out = task_groups(integrals), np.zeros(shape)

    def keep(task: int, rows: FloatArray) -> None:
        a, b, _ = integrals.functions(groups[task])
        out[a, b] = out[b, a] = rows

    run_tasks(rows_task, (integrals, groups), range(len(groups)), keep, resources)
    return out


def two_center(
    system: System, bases: Mapping[str, Basis], settings: Settings, resources: Resources
) -> FloatArray:
    """(P|Q) as [P, Q], each to the tolerance. It needs only the atoms of the system, and not their orbitals."""
    auxiliary_size(system, bases)
    if _in_closed_form(bases.values(), settings):
        return metric_matrix(AnalyticIntegrals(system, bases, settings.omega), resources)
    no_pairs = PairList(system, np.empty((0, 2), np.int64), np.empty((0, 3), np.int64))
    overlaps = assemble(Transforms({}, settings), settings, no_pairs, [], {})
    with one_blas_thread():
        expansions, last = AuxiliaryExpansions.of(bases, settings.tolerance), len(system.symbols) - 1
        integrals, finer = (
            NumericalIntegrals(overlaps, expansions, each, resources.memory_mb * MEGABYTE)
            for each in (settings, finer_than(settings))
        )
        seen = float(np.abs(integrals.metric_rows(last) - finer.metric_rows(last)).max())
    estimate = max(estimate_from(seen, settings), expansions.error)
    warn_if_missed(estimate, "a two-centre integral", settings, system)
    return metric_matrix(integrals, resources)


def metric_matrix(integrals: AuxiliaryIntegrals, resources: Resources) -> FloatArray:
    """The whole symmetric matrix (P|Q), with one task for each atom."""
    matrix, offsets = np.empty((integrals.size, integrals.size)), integrals.offsets

    def keep(atom: int, rows: FloatArray) -> None:
        start, stop = offsets[atom : atom + 2]
        rows[:, start:] = (rows[:, start:] + rows[:, start:].T) / 2
        matrix[start:stop, :stop], matrix[:stop, start:stop] = rows, rows.T

    run_tasks(_metric_task, integrals, range(len(integrals.bases)), keep, replace(resources, progress=None))
    return matrix


def rows_task(shared: tuple[AuxiliaryIntegrals, list[IntArray]], task: int) -> FloatArray:
    """(ab|P) as [product, P], for the group of pairs with the index `task`."""
    integrals, groups = shared
    return integrals.rows(groups[task])


def _metric_task(integrals: AuxiliaryIntegrals, atom: int) -> FloatArray:
    return integrals.metric_rows(atom)


def _warn_if_inaccurate(integrals: AuxiliaryIntegrals, floor: float, settings: Settings) -> None:
    """Warn if a sample of (ab|P) moves by more than the tolerance when it is recomputed more accurately.

    `floor` is an error that is already known, from expansions that missed their tolerance.
    """
    chosen = sampled_pairs(integrals.pairs)[: len(integrals.pairs.system.bases) + 2]
    with one_blas_thread():
        seen = float(np.abs(integrals.rows(chosen) - integrals.reference_rows(chosen)).max(initial=0))
    estimate = max(estimate_from(seen, settings), floor)
    warn_if_missed(estimate, "a three-centre integral", settings, integrals.pairs.system)
