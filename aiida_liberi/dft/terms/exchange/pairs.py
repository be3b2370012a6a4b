"""The pairs of atoms whose auxiliary functions meet: one of each set that symmetry and reversal make equivalent."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.terms.exchange.neighbours import bonds_of
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.fit import LocalFit, Table

# The pair of a set that points most nearly this way is taken, so that a bra's kets lie in one wedge and share their
# neighbours. It is no direction of symmetry.
_DIRECTION = np.array([0.81, 0.47, 0.23])


@dataclass(frozen=True, eq=False)
class Pairs:
    """The `pattern` of the pairs, their `vectors`, the number of `copies` that each stands for, and their couplings."""

    pattern: Pattern
    vectors: FloatArray
    copies: IntArray
    table: Table

    @classmethod
    def of(cls, links: Pattern, symmetry: Symmetry, fit: LocalFit, kinds: IntArray) -> "Pairs":
        """The pairs that stand for all of some links, which must come both ways."""
        system = symmetry.operations.system
        classes = symmetry.classes(links)
        classes = classes[(classes != MISSING).all(axis=1)]
        sets = np.full(len(links), MISSING)
        sets[classes] = np.arange(len(classes))[:, None]
        sets = np.minimum(sets, sets[links.find(links.second, links.first, -links.cells)])
        # Only the first of the atoms that are equivalent is a bra.
        is_not_bra = symmetry.operations.atoms.min(axis=0)[links.first] != links.first
        order = np.lexsort((-links.bonds(system) @ _DIRECTION, is_not_bra, sets))
        order = order[sets[order] != MISSING]
        _, firsts, counts = np.unique(sets[order], return_index=True, return_counts=True)
        copies = np.zeros(len(links), np.int64)
        copies[order[firsts]] = counts
        pattern = links[copies > 0]
        table = fit.coupling_table(bonds_of(system, pattern, kinds))
        return cls(pattern, pattern.bonds(system), copies[copies > 0], table)
