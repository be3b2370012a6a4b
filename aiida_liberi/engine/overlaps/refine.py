"""Expand one product, raising the order and the grid until the error bounds meet the tolerance."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.envelope import Envelope, probe, probe_tails, wave_limit
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.simd.compiled import compiled

GRIDS = 9
_GROWTH = 1.4


@dataclass(frozen=True)
class Refined:
    """An expansion, or None where the product is negligible.

    `error` is 0 when every bound met its share of the tolerance, and otherwise the bound that did not.
    """

    expansion: Expansion | None
    error: float = 0.0


def refine(
    product: Product,
    resolution: Resolution,
    envelope: Envelope,
    tolerance: float,
    orders: range,
    most_grids: int = GRIDS,
    hasty: bool = False,
) -> Refined:
    """The expansion with the lowest sufficient order in `orders`, on a grid that no longer changes it.

    With `hasty`, give up as soon as `orders` proves too short.
    """
    highest = min(orders[-1], product.exact_order)
    lowest = min(orders[0], highest)
    lmax = min(
        max(lowest, 2 * max(product.left.l + product.right.l) + round(-2 * np.log10(tolerance))), highest
    )
    previous, grids, moved = None, 0, 0.0
    while True:
        expansion = product.expand(lmax, resolution)
        transformed = probe(expansion)
        tails = probe_tails(transformed)
        partner = envelope.partner(tails[:, 0])
        # On the error of stopping below each L.
        bounds = partner @ (_with_unseen_orders(tails) if 4 <= lmax < product.exact_order else tails)
        needed = min(int(np.sum(bounds[1:] >= budget.PAIR_ORDERS * envelope.slack * tolerance)), lmax)
        # Two small orders in a row are asked for, since symmetry can make every other one vanish.
        short = needed > lmax - 2 and lowest < highest and lmax < product.exact_order
        if short and lmax < highest:
            lmax, previous = min(lmax + max(2 * lmax // 5, 4), highest), None
            continue
        error = float(bounds[lmax - 1]) if short else 0.0
        if short and hasty:
            return Refined(expansion, error)
        grids += 1
        if previous is not None:
            change = transformed.copy()
            change[: len(previous), :, : previous.shape[2]] -= previous[: len(change)]
            before, moved = moved, float(partner @ probe_tails(change[: len(previous)])[:, 0])
            # Rough tables converge erratically, so a sudden agreement may be luck, and has to be repeated.
            if max(moved, before / 10) < max(budget.PAIR_GRID * tolerance, error):
                break
            if grids >= most_grids:
                error = moved
                break
        elif bounds[0] < 0.3 * budget.PAIR_DROP * tolerance:
            break
        previous, resolution = transformed, resolution.finer(_GROWTH)
        if grids == 1:  # drop the orders that proved needless, but keep their polar nodes
            fewer = max(min(lmax, needed + 4), lowest)
            product, lmax = replace(product, spare_degrees=lmax - fewer), fewer
    if bounds[0] < budget.PAIR_DROP * tolerance:
        return Refined(None)
    return Refined(
        replace(
            expansion,
            values=expansion.values[: max(needed, lowest) + 1].copy(order="C"),
            kmax=wave_limit(partner * tails[:, 0], budget.PAIR_WAVES * tolerance),
            norm=float(np.linalg.norm(tails[:, 0])),
        ),
        error,
    )


@compiled
def _with_unseen_orders(tails: FloatArray) -> FloatArray:
    """The tails, with the orders beyond the last one added as a geometric series.

    A faint core far from the centre has a long, flat spectrum in L, of which a few orders show little.
    """
    last = tails[:, -3] ** 2
    ratio = np.minimum(last / np.maximum(tails[:, -5] ** 2 - last, 1e-300), 0.97)
    return np.sqrt(tails**2 + (last * ratio / (1 - ratio))[:, None])
