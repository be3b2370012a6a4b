"""The way into the block kernel: plan the segments of some quartets, fetch their tables, and call it."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.interaction import PLAIN, Interaction
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.blocks import fill_blocks
from aiida_liberi.engine.quartets.cutoffs import Rule, plan_segments
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.meshes import MESH, MeshSet
from aiida_liberi.engine.quartets.orders import fill_orders
from aiida_liberi.engine.quartets.reduced import Members
from aiida_liberi.engine.quartets.segment import BRA, KET, Segments
from aiida_liberi.engine.quartets.tables import TABLE, Table, TableCache
from aiida_liberi.engine.quartets.workspace import workspaces
from aiida_liberi.engine.settings import MAX_L, Settings
from aiida_liberi.engine.simd.matrices import WIDEST
from aiida_liberi.engine.simd.scratch import Scratch

_LEVELS = 256  # more than any mesh's level
_FEW_PAIRS = 100


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that a kernel needs for some quartets.

    `tables` owns the arrays whose addresses are in `segments.tables`. `spaces` is valid until the same thread
    prepares other quartets.
    """

    bras: Members
    kets: Members
    segments: Segments
    spaces: np.ndarray
    tables: list[Table]

    def fill(self, first: int, stop: int, out: FloatArray) -> None:
        """Write the blocks of the quartets from `first` to below `stop`."""
        span = first, stop, int(np.searchsorted(self.segments.rows["quartet"], first)) if first else 0
        fill_blocks(self.bras, self.kets, self.segments, self.spaces, span, out)


class Integrator:
    """Coulomb integrals of any densities with the `kets`. Threads may share one.

    The interaction is that of the settings, unless one is given.
    """

    def __init__(
        self,
        kets: Placed,
        settings: Settings,
        cache_bytes: int = 2**28,
        interaction: Interaction | None = None,
    ) -> None:
        self.interaction = interaction or Interaction.of(settings)
        self.kets, self.settings, self.scratch = kets, settings, Scratch()
        self._meshes, self._cache, self._slack = (
            MeshSet(kets.expansions, settings, self.interaction),
            TableCache(cache_bytes),
            1.0,
        )
        published = settings.lmax_gl if settings.quadrature == "plain" else None
        self._highest_wave = 2 * MAX_L + 1 if published is None else published
        self._rule = Rule(
            interaction=self.interaction,
            laguerre=settings.ngl is not None or settings.quadrature == "plain",
            lmax=-1 if settings.lmax_gl is None else settings.lmax_gl,
            # In a small molecule a table serves few blocks. A crystal, which never has 1/r, has many for each pair.
            coarse=len(kets) <= _FEW_PAIRS and self.interaction.form == PLAIN,
        )

    def with_kets(self, kets: Placed) -> "Integrator":
        """An integrator for some of these kets, with the same meshes and so the same results."""
        other = copy.copy(self)
        other.kets = kets
        return other

    def with_slack(self, slack: float) -> "Integrator":
        """An integrator that may leave out `slack` times as much in the high orders. It shares the tables."""
        other = copy.copy(self)
        other._slack = self._slack * slack
        return other

    def blocks(self, bras: Placed, quartets: Quartets) -> FloatArray:
        """The blocks [bra product, ket product], flat and one after another."""
        out = np.empty(bras.sizes[quartets.bra] @ self.kets.sizes[quartets.ket])
        self.prepare(bras, quartets).fill(0, len(quartets), out)
        return out

    def passing_batches(
        self, bras: Placed, quartets: Quartets, size: int = 2**16
    ) -> Iterator[tuple[slice, FloatArray]]:
        """The `blocks` of consecutive slices of the quartets, each with about `size` integrals.

        Each batch overwrites the last, so it is still in the processor's cache when it is used. A vector of zeros
        follows it, so that the last row can be read in whole vectors. The quartets are prepared once: the thread
        must not use this integrator for anything else until the last batch.
        """
        prepared = self.prepare(bras, quartets)
        starts = np.cumsum(np.append(0, bras.sizes[quartets.bra] * self.kets.sizes[quartets.ket]))
        bounds = [*np.flatnonzero(np.diff(starts[:-1] // size, prepend=-1)).tolist(), len(quartets)]
        for first, stop in pairwise(bounds):
            out = self._passing(int(starts[stop] - starts[first]))
            prepared.fill(first, stop, out)
            yield slice(first, stop), out

    def _passing(self, size: int) -> FloatArray:
        out = self.scratch("blocks", size + WIDEST)
        out[size:] = 0.0
        return out

    def each_block(self, bras: Placed, quartets: Quartets) -> Iterator[FloatArray]:
        """The blocks as matrices, made a batch at a time."""
        for batch in quartets.batches(bras, self.kets):
            values, start = self.blocks(bras, batch), 0
            for rows, columns in zip(bras.sizes[batch.bra], self.kets.sizes[batch.ket], strict=True):
                yield values[start : (start := start + rows * columns)].reshape(rows, columns)

    def plan(self, bras: Placed, quartets: Quartets) -> np.ndarray:
        """The segments of some quartets, as `plan_segments` gives them."""
        first, second = bras.pairs.first_part, self.kets.pairs.first_part
        ranges = np.column_stack(
            [first[quartets.bra], first[quartets.bra + 1], second[quartets.ket], second[quartets.ket + 1]]
        )
        shifts, tolerances = (
            np.ascontiguousarray(each, float) for each in (quartets.shifts, quartets.tolerances)
        )
        return plan_segments(bras.parts, self.kets.parts, ranges, shifts, tolerances, self._rule)

    def significant(self, bras: Placed, quartets: Quartets) -> Quartets:
        """The quartets whose blocks are not negligible."""
        return quartets[np.unique(self.plan(bras, quartets)["quartet"])]

    def prepare(self, bras: Placed, quartets: Quartets) -> Prepared:
        """Plan the segments, fetch their meshes and tables, and choose their nodes and orders."""
        rows, sides, tables = self.plan(bras, quartets), (bras, self.kets), list[Table]()
        codes, rows["mesh"] = _distinct(rows["kind"] * _LEVELS + rows["level"])
        kinds = [divmod(code, _LEVELS) for code in codes]
        meshes = [self._meshes.get(*kind) for kind in kinds]
        for side, placed in enumerate(sides):
            keys, key_of = _distinct(rows["part"][:, side] * len(meshes) + rows["mesh"])
            rows["table"][:, side] = len(tables) + key_of
            for part, mesh in (divmod(key, len(meshes)) for key in keys):
                tables.append(self._cache.get(placed.expansions[part], meshes[mesh], kinds[mesh][0]))
        records = np.array([table.record for table in tables], TABLE)
        rows["nodes"] = records["nodes"][rows["table"]].min(axis=1)
        orders = np.empty((rows["nodes"].sum(), 2), np.int64)
        segments = Segments(rows, records, np.array([mesh.record for mesh in meshes], MESH), orders)
        fill_orders(segments, self._slack, self._rule.lmax >= 0)
        lmax, mmax = rows["order"].max(initial=0), max(each.layouts.mmax.max(initial=0) for each in sides)
        sizes = int(bras.layouts.size.max(initial=0)), int(self.kets.layouts.size.max(initial=0))
        spaces = workspaces(self.scratch, int(lmax), int(mmax), sizes, self._highest_wave)
        members = [
            Members(sides[side].layouts, sides[side].pairs, np.ascontiguousarray(chosen))
            for side, chosen in ((BRA, quartets.bra), (KET, quartets.ket))
        ]
        return Prepared(members[BRA], members[KET], segments, spaces, tables)


def _distinct(keys: IntArray) -> tuple[list[int], IntArray]:
    """The distinct keys, and the place of each key among them."""
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct.tolist(), places
