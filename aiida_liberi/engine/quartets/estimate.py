"""Estimate a run's largest error, by recomputing telling blocks at higher settings."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.budget import BLOCK_DROP
from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.derivatives import gradient_blocks
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.tiling import Tiling
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import TIGHTEST, Settings

_UNSEEN = 1.5  # the blocks that are not recomputed may be worse than those that are
_TASKS, _PER_TASK = 10, 4  # of the scattered blocks


def telling_pairs(overlaps: Overlaps, most: int | None = None) -> IntArray:
    """The pairs whose blocks show the errors of a run, the most telling first.

    For each two species these are the strongest pair, the one that needs the highest order, and an atom with
    itself. The pair that is farthest from the first one tests the long range.
    """
    pairs, placed = overlaps.pairs, overlaps.placed
    starts = placed.pairs.first_part[:-1]
    norms, orders = (np.maximum.reduceat(values, starts) for values in (placed.parts.norm, placed.parts.lmax))
    kinds: dict[tuple[str, str, bool], list[int]] = {}
    for n, (left, right, distance) in enumerate(pairs.keys()):
        kinds.setdefault((left, right, distance == 0), []).append(n)
    strongest = sorted(
        (max(members, key=norms.__getitem__) for members in kinds.values()), key=lambda n: -norms[n]
    )
    hardest = [max(members, key=lambda n: (orders[n], norms[n])) for members in kinds.values()]
    hardest.sort(key=lambda n: -orders[n])
    apart = np.linalg.norm(pairs.origins - pairs.origins[strongest[0]], axis=1)
    farthest = int(np.argmax(np.where(pairs.on_site, apart, -1)))
    return np.array(list(dict.fromkeys([hardest[0], strongest[0], *strongest, farthest, *hardest]))[:most])


def telling_quartets(pairs: PairList, chosen: IntArray, tolerance: float) -> Quartets:
    """Every two of the chosen pairs, and in a crystal each with its own image as well. Indices count `chosen`."""
    quartets = Quartets.at_home(*np.tril_indices(len(chosen)), tolerance)
    if pairs.system.cell is None:
        return quartets
    own = np.arange(len(chosen))
    step = np.eye(3, dtype=np.int64)[pairs.system.pbc.index(True)]
    cells = np.vstack([quartets.cells, np.outer(1 + own % 3, step)])
    bra, ket = np.append(quartets.bra, own), np.append(quartets.ket, own)
    return Quartets(bra, ket, cells, cells @ pairs.system.cell, np.full(len(bra), tolerance))


def largest_error(overlaps: Overlaps, integrator: Integrator, derivatives: bool = False) -> float:
    """An estimate of the largest error of an integral, or of a derivative, that `integrator` gives."""
    if not len(overlaps.pairs):
        return overlaps.error
    finer = finer_than(integrator.settings, derivatives)
    chosen = telling_pairs(overlaps, 3 if derivatives else None)
    pairs, builder = overlaps.pairs[chosen], overlaps.builder(finer)
    ours = Placed([overlaps.placed.densities[n] for n in chosen], pairs.origins, pairs.bonds)
    better = place(pairs, (builder.for_derivatives() if derivatives else builder).density)

    def blocks(using: Integrator, builder: Callable[[], PairBuilder]) -> Iterator[FloatArray]:
        quartets = telling_quartets(overlaps.pairs, chosen, using.settings.tolerance)
        if derivatives:
            return gradient_blocks(using, place(pairs, builder().gradient_density), quartets)
        return using.each_block(using.kets, quartets)

    first = blocks(integrator.with_kets(ours), overlaps.builder)
    second = blocks(Integrator(better, finer, cache_bytes=2**26), lambda: builder)
    seen = max(float(np.abs(a - b).max()) for a, b in zip(first, second, strict=True))
    return max(estimate_from(seen, integrator.settings), overlaps.error)


def scattered_error(integrator: Integrator, tiling: Tiling) -> float:
    """An estimate from blocks all over the system, whose own cut-offs are raised while their pairs stay."""
    random, tolerance, sample = np.random.default_rng(0), integrator.settings.tolerance, []
    for task in random.permutation(len(tiling))[:_TASKS]:
        quartets = tiling.quartets(task)
        sample.append(quartets[random.permutation(len(quartets))[:_PER_TASK]])
    quartets = Quartets.joined(sample)
    ours, better = (
        integrator.each_block(integrator.kets, replace(quartets, tolerances=np.full(len(quartets), each)))
        for each in (tolerance, finer_than(integrator.settings).tolerance)
    )
    seen = max((float(np.abs(a - b).max()) for a, b in zip(ours, better, strict=True)), default=0.0)
    return estimate_from(seen, integrator.settings)


def finer_than(settings: Settings, derivatives: bool = False) -> Settings:
    """The higher settings: a much tighter tolerance, which picks every cut-off."""
    # The derivative of a table is rough, so its grids soon grow dear.
    tighter = 4 if derivatives else 20
    return Settings(tolerance=max(settings.tolerance / tighter, TIGHTEST), omega=settings.omega)


def estimate_from(seen: float, settings: Settings) -> float:
    """The estimate, given the largest change that was seen. Any integral below the screening may be left out."""
    return max(_UNSEEN * seen, 2 * BLOCK_DROP * settings.tolerance)


def place(pairs: PairList, build: Callable[[str, str, float], PairDensity]) -> Placed:
    """A few pairs, built on the spot."""
    keys = pairs.keys()
    built = {key: build(*key) for key in dict.fromkeys(keys)}
    return Placed([built[key] for key in keys], pairs.origins, pairs.bonds)
