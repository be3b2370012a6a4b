"""One task of exchange: all the pairs of one bra. `engine.local_fit.pair_kernel` has the formulas."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.terms.exchange.neighbours import Neighbourhood, Neighbours
from aiida_liberi.dft.terms.exchange.pairs import Pairs
from aiida_liberi.dft.terms.exchange.panel_loops import Places, find_links, take_panel
from aiida_liberi.dft.terms.exchange.screening import Demand, Shells, screened
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.local_fit.pair_kernel import GRAIN, Panel, add_pair, scratch_size
from aiida_liberi.engine.local_fit.turning import fill_coupling, interpolated
from aiida_liberi.engine.simd.matrices import SINGLE, routines

# The P of a slot are rounded up to one of these, so that few products of matrices dress all slots.
_WIDTHS = GRAIN * np.array([0, 1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 128, 256])
_BAND_RATIO = 30.0  # between the effects of the slots of one product, and those of the next
_FEWEST_ROWS = 48  # of a product that is worth its set-up
_DRESSING_LACK = 3.0  # thresholds: what a product may lack by leaving out the bra's weak neighbours

Share = list[tuple[np.ndarray, Places]]  # panels of K as [channel, row, column], and their places


@dataclass(frozen=True, eq=False)
class Codes:
    """Whole numbers for the images of atoms: `span` times the atom, plus the cell times `steps`. They add up."""

    span: int
    steps: IntArray

    @classmethod
    def holding(cls, *patterns: Pattern) -> "Codes":
        """Codes for any cell that is a sum of one from each pattern."""
        base = 2 * sum(int(np.abs(pattern.cells).max()) for pattern in patterns) + 1
        return cls(base**3, base ** np.arange(2, -1, -1))

    def of(self, pattern: Pattern) -> IntArray:
        """The code of each link's second atom."""
        return pattern.second * self.span + pattern.cells @ self.steps

    def atoms(self, codes: IntArray) -> IntArray:
        """The atom of each code."""
        return (codes + self.span // 2) // self.span


class Geometry:
    """All that the tasks share and that no density changes. D and K have the links of `pattern`."""

    def __init__(self, pattern: Pattern, neighbours: Neighbours, pairs: Pairs) -> None:
        self.pattern = pattern
        self.neighbours = neighbours
        self.pairs = pairs
        self.codes = Codes.holding(pattern, neighbours.pattern, neighbours.pattern)
        self.link_codes = self.codes.of(pattern)
        self.neighbour_codes = self.codes.of(neighbours.pattern)
        fit = neighbours.fit
        self.shells = [Shells(own.l, sizes) for own, sizes in zip(fit.species, fit.sizes, strict=True)]


class _Pair(NamedTuple):
    """A pair that counts: its number, its ket, its coupling, and what `screened` gave."""

    number: int
    ket: Neighbourhood
    shells: Shells
    axial: np.ndarray
    widths: IntArray
    functions: IntArray


class _Band(NamedTuple):
    """Consecutive slots that one product dresses: the bra's C as [j, (i, P)], their places, and their part of T."""

    coefficients: np.ndarray
    places: Places
    span: slice


class Bra:
    """The work of one atom as a bra, planned for a density whose blocks have these squared `norms`."""

    def __init__(self, geometry: Geometry, atom: int, norms: FloatArray, threshold: float) -> None:
        self._geometry = geometry
        self._threshold = threshold
        self._own = geometry.neighbours[atom]
        self._kind = geometry.neighbours.kinds[atom]
        self._size = int(geometry.pattern.sizes[atom])
        pairs = geometry.pairs.pattern
        numbers = np.arange(pairs.rows[atom], pairs.rows[atom + 1])
        kets = [geometry.neighbours[ket] for ket in pairs.second[numbers].tolist()]
        reached, places = self._reached(kets, pairs.cells[numbers])
        links = self._links_to(reached)
        self._starts = np.where(links >= 0, geometry.pattern.starts[links], -1).T.copy()
        self._sizes = geometry.pattern.sizes[geometry.codes.atoms(reached)]
        self._demand = Demand(
            densities=np.bincount(self._own.owners, self._own.squares, len(links))
            @ (norms[links] * (links >= 0)),
            offsets=np.cumsum(self._sizes) - self._sizes,
            widths=np.zeros(self._sizes.sum(), np.int64),
            effects=np.zeros(self._sizes.sum()),
        )
        planned = map(self._planned, numbers.tolist(), kets, places)
        self._pairs = [pair for pair in planned if len(pair.widths)]

    def share(self, density: FloatArray) -> Share:
        """What the bra's pairs add to K, from the values of D's blocks. Their transposes are not included."""
        if not self._pairs:
            return []
        widths = _WIDTHS[np.searchsorted(_WIDTHS, self._demand.widths)].clip(max=self._demand.widths.max())
        used = np.flatnonzero(widths)
        used = used[np.lexsort((-self._demand.effects[used], -widths[used]))]
        starts = np.concatenate([[0], np.cumsum(widths[used] * self._size)])
        own_places = self._places(used, np.full(self._size, self._own.own), np.arange(self._size))
        panel = Panel(
            starts=starts,
            widths=widths[used],
            dressed=np.empty((len(density), starts[-1]), np.float32),
            gathered=np.zeros((len(density), starts[-1]), np.float32),
            density=np.array([take_panel(values, own_places) for values in density]),
            exchange=np.zeros((len(density), len(used), self._size), np.float32),
        )
        bands = self._bands(used, panel)
        for band in bands:
            for values, dressed in zip(density, panel.dressed, strict=True):
                taken = take_panel(values, band.places)
                np.matmul(taken, band.coefficients, out=dressed[band.span].reshape(len(taken), -1))
        slots = np.zeros(len(widths), np.int64)
        slots[used] = np.arange(len(used))
        self._add_pairs(panel, slots)
        share = [(panel.exchange, own_places)]
        for band in bands:
            gathered = panel.gathered[:, band.span].reshape(len(density), -1, band.coefficients.shape[1])
            share.append((gathered @ band.coefficients.T, band.places))
        return share

    def _reached(self, kets: list[Neighbourhood], cells: IntArray) -> tuple[IntArray, list[IntArray]]:
        """The codes of all neighbours of some kets in these cells, and the places among them of each ket's."""
        geometry = self._geometry
        counts = [len(ket.links) for ket in kets]
        codes = geometry.neighbour_codes[np.concatenate([ket.links for ket in kets])]
        reached, places = np.unique(
            codes + np.repeat(cells @ geometry.codes.steps, counts), return_inverse=True
        )
        return reached, [places[start:stop] for start, stop in pairwise(np.cumsum([0, *counts]).tolist())]

    def _links_to(self, reached: IntArray) -> IntArray:
        """The link from each of the bra's neighbours to each of the atoms with these codes, or -1."""
        geometry = self._geometry
        near = geometry.neighbours.pattern
        shifts = near.cells[self._own.links] @ geometry.codes.steps
        return find_links(
            geometry.link_codes, geometry.pattern.rows, near.second[self._own.links], shifts, reached
        )

    def _planned(self, number: int, ket: Neighbourhood, places: IntArray) -> _Pair:
        geometry = self._geometry
        table = geometry.pairs.table
        kind = geometry.neighbours.kinds[geometry.pairs.pattern.second[number]]
        shells = geometry.shells[self._kind], geometry.shells[kind]
        axial = interpolated(table.values[self._kind, kind], table.first[number], table.weights[number])
        axial = axial.reshape(-1, len(shells[1].l), len(shells[0].l))
        widths, functions = screened(axial, shells, ket, places, self._threshold, self._demand)
        return _Pair(number, ket, shells[1], axial, widths, functions)

    def _places(self, functions: IntArray, column_atoms: IntArray, column_functions: IntArray) -> Places:
        """The places of a panel whose rows are these functions of the demand."""
        offsets = self._demand.offsets
        atoms = np.searchsorted(offsets, functions, side="right") - 1
        return Places(
            self._starts,
            atoms,
            functions - offsets[atoms],
            self._sizes[atoms],
            column_atoms,
            column_functions,
        )

    def _bands(self, used: IntArray, panel: Panel) -> list[_Band]:
        """The slots in bands of one width and a like effect. The weaker a band, the fewer neighbours dress it."""
        own = self._own
        effects = self._demand.effects[used]
        grades = np.floor(np.log(effects + np.finfo(float).tiny) / np.log(_BAND_RATIO))
        bounds = [0]
        for slot in (np.flatnonzero((np.diff(panel.widths) != 0) | (np.diff(grades) != 0)) + 1).tolist():
            if panel.widths[slot] != panel.widths[slot - 1] or slot - bounds[-1] >= _FEWEST_ROWS:
                bounds.append(slot)
        spans = list(pairwise([*bounds, len(used)]))
        tails = np.cumsum(own.squares[::-1])
        allowed = (_DRESSING_LACK * self._threshold) ** 2
        counts = np.array(
            [max((tails * effects[start:stop].sum() > allowed).sum(), 1) for start, stop in spans]
        )
        widths = panel.widths[bounds]
        matrices = {width: own.matrix(width, counts[widths == width].max()) for width in np.unique(widths)}
        return [
            _Band(
                matrices[width][:count],
                self._places(used[start:stop], own.owners[:count], own.functions[:count]),
                slice(panel.starts[start], panel.starts[stop]),
            )
            for (start, stop), width, count in zip(spans, widths, counts, strict=True)
        ]

    def _add_pairs(self, panel: Panel, slots: IntArray) -> None:
        """Add every pair to the panel. `slots` has the slot of each function of the demand."""
        geometry = self._geometry
        widest = int(panel.widths[0])
        deepest = max(own.size for own in geometry.neighbours.fit.species) + GRAIN
        coupling = np.empty((deepest, widest), np.float32)
        size = scratch_size(len(panel.dressed), self._size, int(geometry.pattern.sizes.max()), widest)
        scratch = np.empty(size, np.float32)
        routine = routines()[SINGLE]["product"]
        own_l = geometry.shells[self._kind].l
        for pair in self._pairs:
            columns, rows = pair.widths.max(axis=0).tolist()
            axial = pair.axial * np.float32(geometry.pairs.copies[pair.number])
            fill_coupling(
                axial, geometry.pairs.vectors[pair.number], own_l, pair.shells.l, (rows, columns), coupling
            )
            add_pair(routine, coupling, pair.ket.chunks, pair.widths, slots[pair.functions], panel, scratch)
