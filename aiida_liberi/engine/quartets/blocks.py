"""The block kernel: all the integrals between the products of two pairs of atoms."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.quartets.products import pair_map, write_products
from aiida_liberi.engine.quartets.reduced import Members, reduced_block, segments_end, side_of
from aiida_liberi.engine.quartets.segment import BRA, KET, Segments
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.memory import address_of, doubles, flush_denormals, restore_denormals


@compiled
def fill_blocks(
    bras: Members,
    kets: Members,
    segments: Segments,
    spaces: np.ndarray,
    span: tuple[int, int, int],
    out: FloatArray,
) -> None:
    """Write the blocks [bra product, ket product] of some quartets into `out`, one after another.

    `span` holds the first quartet, the one after the last, and the first segment of those quartets.
    """
    mode, target, start = flush_denormals(), address_of(out), span[2]
    for quartet in range(span[0], span[1]):
        p, q, stop = bras.chosen[quartet], kets.chosen[quartet], segments_end(segments, start, quartet)
        sides = side_of(bras.layouts, bras.pairs, p), side_of(kets.layouts, kets.pairs, q)
        block = reduced_block(spaces, segments, start, stop, sides[BRA], sides[KET])
        bra = pair_map(bras.layouts, bras.pairs, p, block.mmax[BRA])
        ket = pair_map(kets.layouts, kets.pairs, q, block.mmax[KET])
        if block.shape[block.outer]:
            write_products(spaces[block.precision], block, bra, ket, target)
        else:
            for n in range(bra.size * ket.size):
                doubles(target)[n] = 0.0
        start, target = stop, target + bra.size * ket.size
    restore_denormals(mode)
