"""integrate, with a density: J, K and their gradients, without ever holding the integrals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.contraction.jk import Halves
from aiida_liberi.engine.contraction.links import IK, Links, weighted
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.quartets.tiling import count_integrals
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.integrate.forces import check_for_forces, gradients
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.overlaps import rebuilt_for_derivatives
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources

_ENERGIES = {"J": "coulomb_energy", "K": "exchange_energy"}


@dataclass(frozen=True, eq=False)
class Contraction:
    """Named results, and the report of the stage."""

    arrays: dict[str, np.ndarray]
    report: Report


def contract(
    overlaps: Overlaps,
    density: ArrayLike,
    settings: Settings,
    resources: Resources,
    kmesh: Sequence[int] | None = None,
    forces: bool = False,
    checkpoint: Path | None = None,
) -> Contraction:
    """J, K, `coulomb_energy` and `exchange_energy`, and with `forces` also dJ and dK.

    Progress is saved in `checkpoint`, and that of the forces in `checkpoint` + ".forces".
    """
    pieces = Density.of(overlaps.system, density, kmesh)
    if not forces:
        return matrices(overlaps, pieces, settings, resources, checkpoint)
    check_for_forces(pieces)
    first = matrices(overlaps, pieces, settings, resources, checkpoint)
    later = checkpoint and checkpoint.with_name(f"{checkpoint.name}.forces")
    slopes, two = gradients(rebuilt_for_derivatives(overlaps, resources), pieces, settings, resources, later)
    one = first.report
    totals = {
        name: getattr(one, name) + getattr(two, name)
        for name in ("seconds", "cpu_seconds", "tasks", "resumed_tasks")
    }
    report = replace(one, error_estimate=max(one.error_estimate, two.error_estimate), **totals)
    return Contraction({**first.arrays, **slopes}, report)


def matrices(
    overlaps: Overlaps,
    density: Density,
    settings: Settings,
    resources: Resources,
    checkpoint: Path | None = None,
    coulomb: bool = True,
) -> Contraction:
    """J, K and the two energies ½ tr(DJ) and ½ tr(DK). Without `coulomb`, only K and its energy."""
    watch = Stopwatch()
    workload = Workload.of(
        overlaps, settings, resources, density.norms.max() if settings.density_screening else 1.0
    )
    halves = {name: np.zeros_like(density.pieces) for name in "JK"}
    sums = Sums(
        checkpoint,
        workload.fingerprint(density.pieces, density.parities, str(coulomb)) if checkpoint else "",
        len(workload.tiling),
        halves,
    )

    def add(_: int, result: Halves) -> None:
        result.add_to(sums.arrays["J"], sums.arrays["K"], overlaps.system.offsets)

    counts = sums.run(_contract_task, (workload, density, coulomb), add, resources)
    arrays = {name: density.completed(sums.arrays[name]) for name in ("JK" if coulomb else "K")}
    arrays |= {_ENERGIES[name]: density.energy(matrix) for name, matrix in arrays.items()}
    return Contraction(arrays, workload.report(workload.error_estimate(), counts | watch.times()))


def _contract_task(work: tuple[Workload, Density, bool], task: int) -> tuple[Halves, tuple[int, int]]:
    workload, density, coulomb = work
    pairs, placed, quartets = (
        workload.overlaps.pairs,
        workload.overlaps.placed,
        workload.tiling.quartets(task),
    )
    if workload.settings.density_screening:
        norms = Links.of(pairs, quartets, density).norms(density)
        quartets = weighted(quartets, norms[0 if coulomb else IK :].max(axis=0), workload.settings.tolerance)
    quartets = workload.integrator.significant(placed, quartets)
    return Halves.of(workload.integrator, pairs, quartets, density, coulomb), (
        len(quartets),
        count_integrals(pairs, quartets),
    )
