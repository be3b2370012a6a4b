"""Expand one product, raising the order and the grid until the error bounds meet the tolerance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.envelope import Envelope, probe, probe_tails, wave_limit
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.sampling import Product

_MOST_GRIDS = 9
_GROWTH = 1.4


@dataclass(frozen=True, eq=False)
class Trial:
    """An expansion at one order and on one grid, with its error bounds.

    Attributes
    ----------
    transformed, tails
        Its `probe`, and the `probe_tails` of that.
    partner
        The envelope that it meets.
    bounds
        For each L, a bound on the error of an integral if the orders from L on are left out.
    needed
        The lowest order whose bound meets its share of the tolerance.
    short
        Whether the expansion has too few orders to show that the series has ended.
    """

    expansion: Expansion
    transformed: FloatArray
    tails: FloatArray
    partner: FloatArray
    bounds: FloatArray
    needed: int
    short: bool

    @classmethod
    def of(
        cls, product: Product, lmax: int, resolution: Resolution, envelope: Envelope, tolerance: float
    ) -> "Trial":
        """Expand a product up to `lmax`, and bound its errors."""
        expansion = product.expand(lmax, resolution)
        transformed = probe(expansion)
        tails, endless = probe_tails(transformed), lmax < product.exact_order
        partner = envelope.partner(tails[:, 0])
        seen = tails[: transformed.shape[1]]
        if (
            lmax >= 4 and endless
        ):  # the edges of confined orbitals make the spectrum beat, so more of it is averaged
            seen = _with_unseen_orders(seen, 4 if product.is_polynomial and lmax >= 16 else 2)
        bounds = partner[: len(seen)] @ seen
        needed = min(int(np.sum(bounds[1:] >= budget.PAIR_ORDERS * envelope.slack * tolerance)), lmax)
        # Two small orders in a row are asked for, since symmetry can make every other one vanish.
        return cls(expansion, transformed, tails, partner, bounds, needed, endless and needed > lmax - 2)

    def change_from(self, other: "Trial") -> float:
        """A bound on how far an integral differs between two expansions of a product, in the orders that both have."""
        orders = min(len(self.transformed), len(other.transformed))
        shorter, longer = sorted((self.transformed, other.transformed), key=lambda each: each.shape[1])
        change = longer[:orders].copy()
        change[:, : shorter.shape[1]] -= shorter[:orders]
        return float(self.partner @ probe_tails(change)[:, 0])


@dataclass(frozen=True)
class Refined:
    """An expansion, or None where the product is negligible.

    `error` is 0 when every bound met its share of the tolerance, and otherwise the bound that did not.
    """

    expansion: Expansion | None
    error: float = 0.0


def usual_order(product: Product, tolerance: float) -> int:
    """A first guess of the order that a product needs."""
    return 2 * max(product.left.l + product.right.l) + round(-2 * math.log10(tolerance))


def refine(
    product: Product,
    resolution: Resolution,
    envelope: Envelope,
    tolerance: float,
    orders: range,
    first_order: int = 0,
    hasty: bool = False,
) -> Refined:
    """The expansion with the lowest sufficient order in `orders`, on a grid that no longer changes it.

    The search starts from `first_order`. With `hasty`, it gives up as soon as `orders` proves too short. A product of
    polynomials stays on the grid that it is given, which its plan has checked.
    """
    highest = min(orders[-1], product.exact_order)
    lowest = min(orders[0], highest)
    # A row begins at L = |M|. And a faint core far from the centre shows only in many orders.
    fewest = product.layout.mmax + 6 if product.is_polynomial else usual_order(product, tolerance)
    lmax = min(max(lowest, first_order, fewest), highest)
    previous, grids, moved = None, 0, 0.0
    while True:
        trial = Trial.of(product, lmax, resolution, envelope, tolerance)
        short = trial.short and lowest < highest
        if short and lmax < highest:
            lmax, previous = min(lmax + max(lmax // 4, 4), highest), None
            continue
        error = float(trial.bounds[lmax - 1]) if short else 0.0
        if (short and hasty) or product.is_polynomial:
            break
        grids += 1
        if previous is not None:
            before, moved = moved, trial.change_from(previous)
            # Rough tables converge erratically, so a sudden agreement may be luck, and has to be repeated.
            if max(moved, before / 10) < max(budget.PAIR_GRID * tolerance, error):
                break
            if grids >= _MOST_GRIDS:
                error = moved
                break
        elif trial.bounds[0] < 0.3 * budget.PAIR_DROP * tolerance:
            break
        previous, resolution = trial, resolution.finer(_GROWTH)
        if grids == 1:  # drop the orders that proved needless, but keep their polar nodes
            fewer = max(min(lmax, trial.needed + 4), lowest)
            product, lmax = replace(product, spare_degrees=lmax - fewer), fewer
    if trial.bounds[0] < budget.PAIR_DROP * tolerance:
        return Refined(None)
    # The coarser of two grids that agree this well is good enough, and makes every later transform cheaper.
    kept = previous if previous and grids == 2 and 0 < moved < budget.PAIR_FIT * tolerance else trial
    norms = trial.tails[:, 0]
    expansion = replace(
        kept.expansion,
        values=kept.expansion.values[: max(trial.needed, lowest) + 1].copy(order="C"),
        kmax=wave_limit(trial.partner * norms, budget.PAIR_WAVES * tolerance),
        norm=math.sqrt(norms @ norms),
    )
    return Refined(expansion, error)


def _with_unseen_orders(tails: FloatArray, window: int) -> FloatArray:
    """The tails, with the orders beyond the last one added as a geometric series.

    A faint core far from the centre has a long, flat spectrum in L, of which a few orders show little. The ratio
    of the series is that of the last `window` orders to as many before them.
    """
    squares = tails**2
    last = squares[:, -1 - window]
    ratio = np.minimum(last / np.maximum(squares[:, -1 - 2 * window] - last, 1e-300), 0.985**window)
    return np.sqrt(squares + (last * ratio / (1 - ratio))[:, None])
