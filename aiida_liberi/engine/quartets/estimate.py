"""Estimate the largest error of any integral, by computing some blocks again at a much tighter tolerance.

The *telling* pairs are the few whose errors are likely to be largest. They are expanded again, and their blocks with
each other test the expansions and the blocks' own cut-offs together. A random sample of other blocks, with their
pairs as they are, tests the cut-offs in other geometries.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.budget import BLOCK_DROP
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.expansion import PairDensity
from aiida_liberi.engine.overlaps.narrowing import narrowed
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.derivatives import gradient_blocks
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.tiling import Tiling
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import TIGHTEST, Settings, has_fixed_cutoffs

_UNSEEN = 1.5  # the blocks that are not recomputed may be worse than those that are
_TASKS, _PER_TASK = 10, 4  # the most scattered blocks come from so many tasks, so many from each
_SAMPLED, _FEWEST = 0.006, 2  # the share of all blocks that are scattered ones, and their least number


def telling_pairs(overlaps: Overlaps, most: int | None = None) -> IntArray:
    """The pairs whose blocks show the largest errors, as indices of `overlaps.pairs`, the most telling first.

    For each two species these are the strongest pair, the one that needs the highest order, and an atom with
    itself. The on-site pair that is farthest from the strongest pair tests the long range.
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
    """The quartets of every two `chosen` pairs, and in a crystal of each with its own image in another cell.

    Their bras and kets are places in `chosen`.
    """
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
    settings, finer = integrator.settings, finer_than(integrator.settings, derivatives)
    chosen = telling_pairs(overlaps, 3 if derivatives else None)
    pairs, builder = overlaps.pairs[chosen], overlaps.builder(finer)
    densities = [overlaps.placed.densities[n] for n in chosen]
    if not derivatives and not has_fixed_cutoffs(settings):
        # The tolerance then fits each block's cut-offs to its hardest products, so those alone show its error.
        densities = [narrowed(density, builder.envelope.norms) for density in densities]
    better = _rebuilt(pairs, densities, builder.for_derivatives() if derivatives else builder)

    def blocks(using: Integrator, of_gradients: Callable[[], PairBuilder]) -> Iterator[FloatArray]:
        quartets = telling_quartets(overlaps.pairs, chosen, using.settings.tolerance)
        if derivatives:
            return gradient_blocks(using, place(pairs, of_gradients().gradient_density), quartets)
        return using.each_block(using.kets, quartets)

    first = blocks(integrator.with_kets(Placed(densities, pairs.origins, pairs.bonds)), overlaps.builder)
    second = blocks(Integrator(better, finer, 2**26, integrator.interaction), lambda: builder)
    seen = max(float(np.abs(a - b).max()) for a, b in zip(first, second, strict=True))
    return max(estimate_from(seen, settings), overlaps.error)


def _rebuilt(pairs: PairList, densities: list[PairDensity], builder: PairBuilder) -> Placed:
    """The products that `densities` hold, one for each pair, as another builder expands them."""
    built = [
        builder.expand(builder.species[left], builder.species[right], distance, *density.layout.recipe[2:])
        for (left, right, distance), density in zip(pairs.keys(), densities, strict=True)
    ]
    return Placed(built, pairs.origins, pairs.bonds)


def scattered_error(integrator: Integrator, tiling: Tiling) -> float:
    """An estimate from a random sample of blocks, whose own cut-offs are raised while their pairs stay as they are."""
    random, tolerance, sample = np.random.default_rng(0), integrator.settings.tolerance, []
    blocks = 0.0  # in the whole system, judged by the sampled tasks
    for task in random.permutation(len(tiling))[:_TASKS]:
        quartets = tiling.quartets(task)
        sample.append(quartets[random.permutation(len(quartets))[:_PER_TASK]])
        blocks += len(quartets) * max(len(tiling) / _TASKS, 1)
    quartets = Quartets.joined(sample)
    quartets = quartets[random.permutation(len(quartets))[: max(round(_SAMPLED * blocks), _FEWEST)]]
    ours, better = (
        integrator.each_block(integrator.kets, replace(quartets, tolerances=np.full(len(quartets), each)))
        for each in (tolerance, finer_than(integrator.settings).tolerance)
    )
    seen = max((float(np.abs(a - b).max()) for a, b in zip(ours, better, strict=True)), default=0.0)
    return estimate_from(seen, integrator.settings)


def finer_than(settings: Settings, derivatives: bool = False) -> Settings:
    """The settings that a result is checked with: a much tighter tolerance, and no given cut-off."""
    # The derivative of a table is rough, so its grids soon grow dear.
    tighter = 4 if derivatives else 20
    return settings.automatic(max(settings.tolerance / tighter, TIGHTEST))


def estimate_from(seen: float, settings: Settings) -> float:
    """The error estimate, from the largest change that was `seen` at finer settings.

    It is never below the size of the blocks that screening leaves out.
    """
    return max(_UNSEEN * seen, 2 * BLOCK_DROP * settings.tolerance)


def place(pairs: PairList, build: Callable[[str, str, float], PairDensity]) -> Placed:
    """Expand a few pairs in this thread, by `build(left species, right species, distance)`, and place them."""
    keys = pairs.keys()
    built = {key: build(*key) for key in dict.fromkeys(keys)}
    return Placed([built[key] for key in keys], pairs.origins, pairs.bonds)
