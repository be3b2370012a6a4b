"""Sums of `Blocks` with different patterns."""

from aiida_liberi.dft.matrices.blocks import Blocks


def summed(first, *others):
    total = Blocks.zeros(first.pattern.union(*(other.pattern for other in others)), len(first))
    for term in (first, *others):
        total.add(term)
    return total
