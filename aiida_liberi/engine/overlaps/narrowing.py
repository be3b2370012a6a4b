"""The few shell pairs of a pair density that show its errors, and the density of those alone."""

from dataclasses import replace

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.envelope import PROBE_K, PROBE_WEIGHTS, probe
from aiida_liberi.engine.overlaps.expansion import PairDensity
from aiida_liberi.engine.overlaps.layout import Layout, layout_of

_FEW_PRODUCTS = 64  # a density with no more products is not worth narrowing


def narrowed(density: PairDensity, envelope: FloatArray) -> PairDensity:
    """The products of a density's hardest shell pairs. `envelope` is the norm of a partner on the probe mesh.

    In each part, those are the shell pairs that a partner sees most of: in the highest orders, which are cut off; in
    all orders; and at high k, where the product probes the errors of its partner.
    """
    layout = density.layout
    if layout.size <= _FEW_PRODUCTS:
        return density
    rows = []
    for part in density.parts:
        transformed = probe(part)
        k, weights, seen = (each[: transformed.shape[1]] for each in (PROBE_K, PROBE_WEIGHTS, envelope))
        norms, highest = (
            np.sqrt(np.einsum("lka,lka,k->ka", own, own, weights)) for own in (transformed, transformed[-3:])
        )
        rows += [
            np.argmax(scores) for scores in (seen @ highest, seen @ norms, (k < part.kmax) * k**2 @ norms)
        ]
    shells = _shells_of_rows(layout)
    few = layout_of(*layout.recipe[:2], tuple(sorted({(i, j) for i, j in shells[rows].tolist()})))
    # Both layouts list their rows by |M|, and within that by shell pair, so the rows that stay keep their order.
    kept = (shells[:, None] == np.array(few.shell_indices)).all(axis=2).any(axis=1)
    parts = (replace(part, values=np.ascontiguousarray(part.values[:, kept])) for part in density.parts)
    return PairDensity(few, tuple(parts), density.error)


def _shells_of_rows(layout: Layout) -> IntArray:
    """The left and the right shell of each radial row."""
    left, right = (np.repeat(np.arange(len(ls)), np.add(ls, 1)) for ls in layout.recipe[:2])
    return np.column_stack([left[layout.channels[:, 0]], right[layout.channels[:, 1]]])
