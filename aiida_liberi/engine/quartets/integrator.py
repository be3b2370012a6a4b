"""The way into the block kernel: plan some quartets, fetch their tables, and run it."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets import meshes
from aiida_liberi.engine.quartets.blocks import fill_blocks
from aiida_liberi.engine.quartets.cutoffs import BRA, KET, KIND, LEVEL, QUARTET, plan_segments
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.segment import Segments
from aiida_liberi.engine.quartets.tables import Table, TableCache
from aiida_liberi.engine.quartets.translation import RUN, Workspace, mesh_record
from aiida_liberi.engine.settings import MAX_L, Settings
from aiida_liberi.engine.simd.lanes import LANES, padded
from aiida_liberi.engine.simd.scratch import Scratch

_LEVELS = 256  # more than any mesh's level


@dataclass(frozen=True, eq=False)
class Prepared:
    """Segments that are ready for a kernel. The tables are held here for as long as their addresses are in use."""

    segments: Segments
    space: Workspace
    tables: list[Table]


class Integrator:
    """Coulomb integrals of any densities with the `kets`. Threads may share one."""

    def __init__(self, kets: Placed, settings: Settings, cache_bytes: int = 2**28) -> None:
        self.kets, self.settings, self.scratch = kets, settings, Scratch()
        self._meshes = meshes.MeshSet(kets.expansions, settings)
        published = settings.lmax_gl if settings.quadrature == "plain" else None
        self._highest_wave = 2 * MAX_L + 1 if published is None else published
        self._shares = np.array([budget.BLOCK_WAVES, budget.BLOCK_ORDERS])
        self._cache = TableCache(cache_bytes)

    def with_kets(self, kets: Placed) -> "Integrator":
        """An integrator for some of these kets, with the same meshes and so the same results."""
        other = copy.copy(self)
        other.kets = kets
        return other

    def with_slack(self, slack: float) -> "Integrator":
        """An integrator that may leave out that many times more in the high orders. It shares the tables."""
        other = copy.copy(self)
        other._shares = self._shares * [1, slack]
        return other

    def blocks(self, bras: Placed, quartets: Quartets) -> FloatArray:
        """The blocks [bra product, ket product], flat and one after another."""
        out = np.empty(bras.sizes[quartets.bra] @ self.kets.sizes[quartets.ket])
        self._fill(bras, quartets, out)
        return out

    def passing_blocks(self, bras: Placed, quartets: Quartets) -> FloatArray:
        """The same until this thread's next call, and then a vector of zeros, so that rows can be read whole."""
        size = int(bras.sizes[quartets.bra] @ self.kets.sizes[quartets.ket])
        out = self.scratch("blocks", size + LANES)
        out[size:] = 0.0
        self._fill(bras, quartets, out)
        return out

    def _fill(self, bras: Placed, quartets: Quartets, out: FloatArray) -> None:
        kets, prepared = self.kets, self.prepare(bras, quartets)
        first, second = bras.sizes[quartets.bra], kets.sizes[quartets.ket]
        largest = int(max(first.max(initial=1), second.max(initial=1)))
        cells = RUN * LANES * int(prepared.segments.tables[:, :, 3].max(initial=0) + 1)
        width = padded(max(int(((first + LANES) * (second + LANES)).max(initial=0)), largest * cells))
        fill_blocks(
            (bras.layouts, bras.pairs, quartets.bra),
            (kets.layouts, kets.pairs, quartets.ket),
            prepared.segments,
            prepared.space,
            self.scratch("rows", 3 * width).reshape(3, width),
            out,
        )

    def each_block(self, bras: Placed, quartets: Quartets) -> Iterator[FloatArray]:
        """The blocks as matrices, made a batch at a time."""
        for batch in quartets.batches(bras, self.kets):
            values, start = self.blocks(bras, batch), 0
            for rows, columns in zip(bras.sizes[batch.bra], self.kets.sizes[batch.ket], strict=True):
                yield values[start : (start := start + rows * columns)].reshape(rows, columns)

    def plan(self, bras: Placed, quartets: Quartets) -> IntArray:
        """The segments of some quartets, as `plan_segments` gives them."""
        settings, first, second = self.settings, bras.pairs.first_part, self.kets.pairs.first_part
        ranges = np.column_stack(
            [first[quartets.bra], first[quartets.bra + 1], second[quartets.ket], second[quartets.ket + 1]]
        )
        laguerre = settings.ngl is not None or settings.quadrature == "plain"
        rule = laguerre, -1 if settings.lmax_gl is None else settings.lmax_gl
        omega = settings.omega or 0.0
        return plan_segments(
            bras.parts, self.kets.parts, ranges, quartets.shifts, quartets.tolerances, omega, rule
        )

    def significant(self, bras: Placed, quartets: Quartets) -> Quartets:
        """The quartets whose blocks are not negligible."""
        return quartets[np.unique(self.plan(bras, quartets)[:, QUARTET])]

    def prepare(self, bras: Placed, quartets: Quartets, columns: int = 1) -> Prepared:
        """Plan the segments, and fetch their meshes and tables. `columns` is as for `Workspace.up_to`."""
        plan, kets = self.plan(bras, quartets), self.kets
        codes, mesh_of = np.unique(plan[:, KIND] * _LEVELS + plan[:, LEVEL], return_inverse=True)
        kinds = [divmod(code, _LEVELS) for code in codes.tolist()]
        used = [self._meshes.get(*kind) for kind in kinds]
        records, held = np.empty((len(plan), 2, 4), np.int64), []
        for side, (placed, column) in enumerate([(bras, BRA), (kets, KET)]):
            keys, key_of = np.unique(plan[:, column] * len(used) + mesh_of, return_inverse=True)
            tables = [
                self._cache.get(placed.expansions[part], used[mesh], kinds[mesh][0] == meshes.LAGUERRE)
                for part, mesh in (divmod(key, len(used)) for key in keys.tolist())
            ]
            addresses = np.array([table.record for table in tables], np.int64).reshape(-1, 3)
            records[:, side, :3] = addresses[key_of]
            records[:, side, 3] = placed.parts.lmax[plan[:, column]]
            held += tables
        quartet = plan[:, QUARTET]
        # A pair with cores has several parts, whose errors meet in one block and add up like random ones.
        terms = np.diff(bras.pairs.first_part)[quartets.bra] * np.diff(kets.pairs.first_part)[quartets.ket]
        segments = Segments(
            plan=plan,
            tables=records,
            meshes=np.array([mesh_record(mesh) for mesh in used], np.int64).reshape(-1, 6)[mesh_of],
            fades=np.array([mesh.fade for mesh in used], float)[mesh_of],
            separations=kets.parts.center[plan[:, KET]]
            + quartets.shifts[quartet]
            - bras.parts.center[plan[:, BRA]],
            allowed=np.outer(quartets.tolerances[quartet] / np.sqrt(terms[quartet]), self._shares),
            obeyed=self.settings.lmax_gl is not None,
            highest_wave=self._highest_wave,
        )
        mmax = max(bras.layouts.mmax.max(initial=0), kets.layouts.mmax.max(initial=0))
        space = Workspace.up_to(int(records[:, :, 3].max(initial=0)), int(mmax), columns, self.scratch)
        return Prepared(segments, space, held)
