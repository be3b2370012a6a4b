"""Classes of equivalent pairs and quartets, and the one member of each class that is computed.

That member's bra is the first pair of its class. The operations that leave the bra in place still move the
ket, and of those images the first is taken. So only the quartets of a few bras are ever listed.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.symmetry.group import Operations


class Couples(NamedTuple):
    """Bras with kets, each of which makes a quartet with the ket in any cell T.

    The maps T → T @ `matrices[n]` + `offsets[n]`, for n from `starts[c]` to `starts[c + 1]`, lead to the quartets
    of couple c that are equivalent. The identity is among them.
    """

    bra: IntArray
    ket: IntArray
    starts: IntArray
    matrices: IntArray
    offsets: IntArray


def unrelated(bra: IntArray, ket: IntArray) -> Couples:
    """Couples of whose quartets no two count as equivalent."""
    matrices = np.tile(np.eye(3, dtype=np.int64), (len(bra), 1, 1))
    return Couples(bra, ket, np.arange(len(bra) + 1), matrices, np.zeros((len(bra), 3), np.int64))


class Classes:
    """The pairs of a system, sorted into classes by a group.

    `first[p]` is the first pair of p's class. It is -1 when the list lacks some image of p: that image was
    negligible, so p is too. `bras` holds the first pair of every class.
    """

    def __init__(self, group: Operations, pairs: PairList) -> None:
        self.group, self.pairs = group, pairs
        self._reach = np.abs(pairs.cells).max(axis=0, initial=0) + 1
        # Each pair is looked up in either order of its atoms.
        codes = np.append(
            self._codes(pairs.atoms, pairs.cells), self._codes(pairs.atoms[:, ::-1], -pairs.cells)
        )
        self._sorted, self._listed_at = np.unique(codes, return_index=True)
        every = np.arange(len(pairs))
        self.first, self._to_first, fixing = every.copy(), 0 * every, []
        for g in range(len(group)):
            images = self._images(g, every)[0]
            self._to_first[images < self.first] = g
            self.first = np.minimum(self.first, images)
            fixing += [(pair, g) for pair in np.flatnonzero(images == every).tolist()]
        self.bras: IntArray = np.flatnonzero(self.first == every)
        # The operations that leave pair p in place are `_fixing[_starts[p] : _starts[p + 1]]`.
        fixed, self._fixing = np.array(sorted(fixing), np.int64).reshape(-1, 2).T
        self._starts = np.searchsorted(fixed, np.arange(len(pairs) + 1))

    def couples(self, bras: IntArray, kets: IntArray, exchange: bool) -> Couples:
        """The couples of some of `self.bras` with some kets that stand for their classes.

        With `exchange`, exchanging the bra and the ket is an operation too, and the bra is of the later class.
        """
        bra, ket = np.repeat(bras, len(kets)), np.tile(kets, len(bras))
        wanted = (self.first[ket] >= 0) & ((self.first[ket] <= bra) | (not exchange))
        own = unrelated(bra[wanted], ket[wanted])
        # After an exchange, one operation brings the new bra back to the first pair of its class.
        mirrored = np.flatnonzero((self.first[own.ket] == own.bra) & exchange)
        bra, ket = own.ket[mirrored], own.bra[mirrored]
        extra = self._moved(self._to_first[bra], bra, ket, -own.matrices[mirrored], own.offsets[mirrored])
        owner = np.append(np.arange(len(own.bra)), mirrored)
        ket, matrices, offsets = map(
            np.concatenate, zip((own.ket, own.matrices, own.offsets), extra, strict=True)
        )
        if len(self.group) > 1:
            bra, counts = own.bra[owner], np.diff(self._starts)[own.bra[owner]]
            row = np.repeat(np.arange(len(bra)), counts)
            which = self._fixing[(self._starts[bra] - np.cumsum(counts) + counts)[row] + np.arange(len(row))]
            ket, matrices, offsets = self._moved(which, bra[row], ket[row], matrices[row], offsets[row])
            owner = owner[row]
        kept = np.bincount(owner[ket < own.ket[owner]], minlength=len(own.bra)) == 0
        maps = np.flatnonzero(kept[owner] & (ket == own.ket[owner]))
        maps = maps[np.argsort(owner[maps], kind="stable")]
        starts = np.append(np.searchsorted(owner[maps], np.flatnonzero(kept)), len(maps))
        return Couples(own.bra[kept], own.ket[kept], starts, matrices[maps], offsets[maps])

    def _moved(
        self, which: IntArray, bra: IntArray, ket: IntArray, matrices: IntArray, offsets: IntArray
    ) -> tuple[IntArray, IntArray, IntArray]:
        """The images of kets in the cells T @ matrices + offsets: the ket, and its cell in that same form."""
        (image, home), turns = self._images(which, ket), self.group.cell_maps[which]
        return image, matrices @ turns, (offsets[:, None] @ turns)[:, 0] + home - self._images(which, bra)[1]

    def _images(self, which: IntArray | int, chosen: IntArray) -> tuple[IntArray, IntArray]:
        """The listed pair that each chosen one becomes, or -1, and the cell in which that pair then starts."""
        group, atoms = self.group, self.pairs.atoms[chosen]
        cells = group.moved_cells(which, atoms, self.pairs.cells[chosen])
        codes = self._codes(group.atoms[np.asarray(which)[..., None], atoms], cells)
        place = np.minimum(np.searchsorted(self._sorted, codes), len(self._sorted) - 1)
        reverse, image = np.divmod(self._listed_at[place], max(len(self.pairs), 1))
        home = group.shifts[which, atoms[:, 0]] + reverse[:, None] * cells
        return np.where(self._sorted[place] == codes, image, -1), home

    def _codes(self, atoms: IntArray, cells: IntArray) -> IntArray:
        """One number for two atoms and a cell. Cells beyond those of any pair get numbers that no pair has."""
        count = len(self.pairs.system.symbols)
        shape = (count, count, *(2 * self._reach + 1))
        return np.ravel_multi_index((*atoms.T, *(cells + self._reach).T), shape, mode="clip")
