"""The integrate stage with chosen orbitals: (pq|rs), without ever holding the integrals of the basis.

The tolerance is about (pq|rs). How the errors of millions of blocks add up in it depends on the orbitals: large
coefficients magnify them, and the many weak blocks of a long tail have one sign. So the error is measured. The
whole sum is made in *rounds*, each ten times as accurate as the last, until two of them agree well enough.
"""

import math
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.orbitals import side_by_side, transform_bytes
from aiida_liberi.engine.contraction.transformed import Transformer, pair_weights
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.estimate import estimate_from, finer_than
from aiida_liberi.engine.quartets.tiling import count_integrals
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import TIGHTEST, Settings, has_fixed_cutoffs
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages import limits
from aiida_liberi.stages.accuracy import warn_if_missed
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.overlaps import assemble, build_each
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.transform import transform_orbitals

_STEP = 10.0  # between the tolerances of two rounds
_LEFT = 0.5  # a round's error is at most this share of its change from the round before
_LEAST = 0.2  # of the tolerance, for the estimate: two rounds may agree by chance
# The error of (pq|rs), over that of one weighted block and the root of the number of atoms. A screened kernel
# leaves out far blocks that all have one sign, and a crystal has very many of them.
_SPREAD_BARE, _SPREAD_SCREENED, _SPREAD_CRYSTAL = 1.0, 5.0, 100.0
_NEGLIGIBLE = 1e-3  # a pair is left out if its weighted blocks are this far below their tolerance
_LOOSEST = 0.1  # of the tolerances that `Settings` takes


def transformed_integrals(
    system: System,
    orbitals: FloatArray,
    settings: Settings,
    resources: Resources,
    overlaps: Overlaps | None = None,
    checkpoint: Path | None = None,
) -> tuple[FloatArray, Report]:
    """(pq|rs) as PySCF's ``s8`` vector, for checked `orbitals` in the standard order; and the report.

    `overlaps` serve the round that has their tolerance. Other rounds expand the pairs that the orbitals touch.
    Progress is saved in files whose names start with `checkpoint`.
    """
    watch, columns = Stopwatch(), side_by_side(orbitals)
    settings = settings if overlaps is None else overlaps.followed_by(settings)
    count = columns.shape[1]
    require_memory(
        transform_bytes(count, resources.threads), f"(pq|rs) of {count:,} orbitals", "choose fewer"
    )
    limits.check_quartets(system, settings)
    rounds = _Rounds(system, columns, resources, overlaps, checkpoint, Counter())
    # Cancelling coefficients leave an orbital of norm 1, so a pair's error meets only two of the four.
    length = float(np.linalg.norm(columns, axis=0).max())
    tighter = _STEP ** -round(math.log10(max(length**2 / 2, 1)))
    own = _scaled(settings, min(tighter, _LOOSEST / _STEP / settings.tolerance))
    spread = _SPREAD_CRYSTAL if system.periodic else _SPREAD_SCREENED if settings.omega else _SPREAD_BARE
    for_blocks = settings.tolerance / (spread * math.sqrt(len(system.symbols)))
    if fixed := has_fixed_cutoffs(settings):
        # A given cut-off has the same error in every round, so the check must do without it.
        check, result = rounds.run(finer_than(own), for_blocks / _STEP), rounds.run(own, for_blocks)
        estimate = estimate_from(np.abs(result.packed - check.packed).max(), settings)
    else:
        result, estimate = _refined(rounds, settings, own, for_blocks)
    estimate = float(max(estimate, result.unconverged))
    if estimate > settings.tolerance and not fixed and length > 3:
        message = (
            f"the error of (pq|rs) may reach {estimate:.1e}, above the tolerance of {settings.tolerance:g}: the "
            f"orbitals have coefficients of length {length:.3g}, which magnify errors by up to {length**4:.0e}. "
            "Normalise them, or leave out those that lie in nearly dependent functions"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    else:
        warn_if_missed(estimate, "(pq|rs)", settings, system)
    counts = result.counts | {name: rounds.totals[name] for name in ("tasks", "resumed_tasks")}
    return result.packed, Report(estimate, system.size, settings=settings, **counts, **watch.times())


@dataclass(frozen=True, eq=False)
class _Result:
    """A round's integrals, the counts for a `Report`, and the error from pairs that missed their tolerance."""

    packed: FloatArray
    counts: dict[str, int]
    unconverged: float


def _refined(rounds: "_Rounds", wanted: Settings, own: Settings, for_blocks: float) -> tuple[_Result, float]:
    """Tighten `own` and `for_blocks` until the estimated error meets the `wanted` tolerance, or stops falling."""
    last, changes = rounds.run(_scaled(own, _STEP), for_blocks * _STEP), [math.inf] * 2
    while True:
        result = rounds.run(own, for_blocks)
        change = float(np.abs(result.packed - last.packed).max())
        slow, stalled = change > changes[-1] / 2, change > changes[-2] / 4
        estimate = max(change * (1 if slow else _LEFT), _LEAST * wanted.tolerance)
        if estimate <= wanted.tolerance or stalled or own.tolerance < 0.99 * _STEP * TIGHTEST:
            return result, estimate
        last, own, for_blocks = result, _scaled(own, 1 / _STEP), for_blocks / _STEP
        changes.append(change)


def _scaled(settings: Settings, factor: float) -> Settings:
    return replace(
        settings, tolerance=min(max(float(f"{settings.tolerance * factor:.12g}"), TIGHTEST), _LOOSEST)
    )


@dataclass(frozen=True, eq=False)
class _Rounds:
    """What all rounds share. `totals` adds up their counts."""

    system: System
    columns: FloatArray
    resources: Resources
    given: Overlaps | None
    checkpoint: Path | None
    totals: Counter[str]

    def run(self, settings: Settings, for_blocks: float) -> _Result:
        """One whole sum. The pairs meet `settings`, and a block's error times its weights is within `for_blocks`."""
        overlaps = self._overlaps(settings, for_blocks)
        weights = pair_weights(overlaps.pairs, self.columns)
        strictest = for_blocks / max(weights.max(initial=0) ** 2, 1e-100)
        workload = Workload.of(overlaps, _scaled(settings, strictest / settings.tolerance), self.resources)
        work = _Work(
            workload, Transformer(workload.integrator, overlaps.pairs, self.columns), weights, for_blocks
        )
        self.totals["rounds"] += 1
        path = self.checkpoint and self.checkpoint.with_name(
            f"{self.checkpoint.name}.{self.totals['rounds']}"
        )
        tasks, size = workload.tiling.tasks, math.comb(self.columns.shape[1] + 1, 2)
        fingerprint = workload.fingerprint(self.columns, tasks, f"{for_blocks:.2e}") if path else ""
        sums = Sums(path, fingerprint, len(tasks), {"half": np.zeros((size, size))})

        def add(_: int, half: FloatArray | None) -> None:
            if half is not None:
                sums.arrays["half"] += half

        counts = sums.run(_Work.transformed, work, add, self.resources)
        self.totals.update(counts)
        half = sums.arrays["half"]
        packed = np.concatenate([half[row, : row + 1] + half[: row + 1, row] for row in range(size)])
        errors = np.array([density.error for density in overlaps.densities])[overlaps.density_of]
        return _Result(packed, counts, float(np.linalg.norm(errors * weights)))

    def _overlaps(self, settings: Settings, for_blocks: float) -> Overlaps:
        """The expansions of those pairs on which the orbitals are large enough to matter."""
        given, resources = self.given, replace(self.resources, progress=None)
        if given is not None and given.followed_by(settings) == settings == replace(
            settings, tolerance=given.settings.tolerance
        ):
            kept = self._touched(given.pairs, for_blocks)
            return replace(given, pairs=given.pairs[kept], density_of=given.density_of[kept])
        transforms = transform_orbitals(self.system.bases, settings)
        with one_blas_thread():
            builder = PairBuilder.of(transforms.bases, settings)
        pairs = builder.pairs_of(self.system)
        pairs = pairs[self._touched(pairs, for_blocks)]
        keys = pairs.keys()
        return assemble(transforms, settings, pairs, keys, build_each(builder.density, keys, resources))

    def _touched(self, pairs: PairList, for_blocks: float) -> np.ndarray:
        weights = pair_weights(pairs, self.columns)
        largest = weights.max(initial=0)
        return (weights * largest > _NEGLIGIBLE * for_blocks) | (weights == largest)


@dataclass(frozen=True, eq=False)
class _Work:
    """What the tasks of a round read. `weights` are the `pair_weights`."""

    workload: Workload
    transformer: Transformer
    weights: FloatArray
    for_blocks: float

    def transformed(self, task: int) -> tuple[FloatArray | None, tuple[int, int]]:
        """What a task adds to the half of the integrals, if anything, and its numbers of blocks and of integrals."""
        overlaps, quartets = self.workload.overlaps, self.workload.tiling.quartets(task)
        weights = np.maximum(self.weights[quartets.bra] * self.weights[quartets.ket], 1e-100)
        quartets = replace(quartets, tolerances=np.maximum(self.for_blocks / weights, TIGHTEST * _NEGLIGIBLE))
        quartets = self.workload.integrator.significant(overlaps.placed, quartets)
        half = self.transformer.half(quartets) if len(quartets) else None
        return half, (len(quartets), count_integrals(overlaps.pairs, quartets))
