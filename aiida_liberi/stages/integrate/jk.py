"""The integrate stage with a density: J, K and their gradients, without ever holding the integrals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.jk import Halves
from aiida_liberi.engine.contraction.listing import weights_of
from aiida_liberi.engine.contraction.screening import Limits, Screen
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.tiling import count_integrals
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.symmetry.matrices import MatrixAction
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.integrate.forces import check_for_forces, gradients
from aiida_liberi.stages.integrate.kept import forget
from aiida_liberi.stages.integrate.plan import ContractionPlan, RoundSums
from aiida_liberi.stages.overlaps import rebuilt_for_derivatives
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources

_ENERGIES = {"J": "coulomb_energy", "K": "exchange_energy"}
_LONGER_TASKS = (
    9  # most of a crystal's blocks are weak and quick, so a task takes that many times more of them
)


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
    stress: bool = False,
) -> Contraction:
    """J, K, `coulomb_energy` and `exchange_energy`; with `forces` also dJ and dK; with `stress` those and the stresses.

    Progress is saved in `checkpoint`, and in files whose names start with it.
    """
    pieces = Density.of(overlaps.system, density, kmesh)
    if not (forces or stress):
        return matrices(overlaps, pieces, settings, resources, checkpoint)
    check_for_forces(pieces)
    first = matrices(overlaps, pieces, settings, resources, checkpoint)
    forget(overlaps)  # the forces need the memory of its tables for their own
    later = checkpoint and checkpoint.with_name(f"{checkpoint.name}.forces")
    finer = rebuilt_for_derivatives(overlaps, resources)
    slopes, two = gradients(finer, pieces, settings, resources, later, stress)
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
    """J, K and the two energies ½ tr(DJ) and ½ tr(DK). Without `coulomb`, only K and its energy.

    The tolerance and the report's error estimate are about the elements of the matrices. Further calls with the
    same overlaps reuse their tables.
    """
    watch, plan = Stopwatch(), ContractionPlan.of(overlaps, density, settings, resources, coulomb)
    names, offsets = "KJ" if coulomb else "K", overlaps.system.offsets

    def sum_round(limits: Limits, path: Path | None) -> RoundSums:
        work, shape = _Round.of(plan, limits, coulomb), (len(names), 2, *density.pieces.shape)
        halves = {f"term {n}": np.zeros(shape) for n in range(len(work.terms))}
        sums = Sums(
            path, plan.fingerprint(limits, work.tasks, names) if path else "", len(work.tasks), halves
        )

        def add(task: int, result: Halves) -> None:
            result.add_to(sums.arrays[f"term {work.tasks[task, 0]}"], offsets)

        counts = sums.run(_Round.contracted, work, add, resources)
        others, marginal = (np.zeros((len(names), *density.pieces.shape)) for _ in range(2))
        # Each computed quartet stands for its whole class, whose other members the mean over the group supplies.
        with one_blas_thread():
            for n, (screen, _) in enumerate(work.terms):
                action = MatrixAction(screen.classes.group, density.mesh)
                for kind, parts in enumerate(sums.arrays[f"term {n}"]):
                    for total, part in zip((others, marginal), parts, strict=True):
                        if part.any():
                            total[kind] += action.averaged(part)
        return RoundSums(marginal, others, counts)

    def largest(halves: FloatArray) -> float:
        return max(float(np.abs(density.completed(half)).max()) for half in halves)

    halves, errors, counts = plan.in_rounds(sum_round, largest, checkpoint)
    arrays = {name: density.completed(halves[names.index(name)]) for name in sorted(names)}
    arrays |= {_ENERGIES[name]: density.energy(matrix) for name, matrix in arrays.items()}
    estimate = plan.workload.checked(
        float(np.linalg.norm(errors)), f"an element of {' or '.join(sorted(names))}"
    )
    return Contraction(arrays, plan.workload.report(estimate, counts | watch.times()))


@dataclass(frozen=True, eq=False)
class _Round:
    """The tasks of one round. A row of `tasks` is the index of a term, and then a task of its `Screen`."""

    integrator: Integrator
    terms: list[tuple[Screen, Density]]
    tasks: IntArray
    coulomb: bool

    @classmethod
    def of(cls, plan: ContractionPlan, limits: Limits, coulomb: bool) -> "_Round":
        """The terms D₁, D₂ - D₁, … that have any block within the limits, and their tasks."""
        workload, terms, tasks = plan.workload, list[tuple[Screen, Density]](), [np.empty((0, 5), np.int64)]
        images = limits.images / (_LONGER_TASKS if workload.overlaps.system.periodic else 1)
        for n, (classes, mean) in enumerate(zip(plan.classes, plan.means, strict=True)):
            term = mean.with_pieces(mean.pieces - plan.means[n - 1].pieces) if n else mean
            screen = Screen(
                plan.clouds, classes, weights_of(term, local=workload.settings.density_screening), limits
            )
            if not screen.is_empty:
                # A small term keeps fewer quartets, and so do the operations that leave a bra in place.
                share = np.sqrt(term.norms.max() / plan.means[-1].norms.max())
                share *= len(classes.pairs) / (len(classes.group) * len(classes.bras))
                with one_blas_thread():
                    own = screen.tasks(workload.overlaps.placed.sizes, images * share)
                tasks.append(np.insert(own, 0, len(terms), axis=1))
                terms.append((screen, term))
        return cls(workload.integrator, terms, np.concatenate(tasks), coulomb)

    def contracted(self, task: int) -> tuple[Halves, tuple[int, int]]:
        """What a task adds to the halves of its term, and its numbers of blocks and of integrals."""
        term, first_bra, last_bra, first_ket, last_ket = self.tasks[task]
        screen, density = self.terms[term]
        pairs, bras = screen.classes.pairs, screen.classes.bras
        selection = screen.select(
            bras[(bras >= first_bra) & (bras < last_bra)], np.arange(first_ket, last_ket), True
        )
        counts = len(selection.quartets), count_integrals(pairs, selection.quartets)
        return Halves.of(self.integrator, pairs, selection, density, self.coulomb), counts
