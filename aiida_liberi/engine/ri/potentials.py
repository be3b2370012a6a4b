"""Direct RI-J: the potential of one side of some blocks on the other, without the blocks.

The functions of the source are summed first, into one *field* F[M, k, L] in its bond frame. Each segment then
costs a rotation, the axial coupling Z and a rotation back, whatever the number of functions. The potentials
meet the functions of the target last. Where two densities lie apart, the k mesh shrinks to their multipoles.
"""

from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import weighted
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.cutoffs import BRA, KET, KIND, LEVEL, QUARTET
from aiida_liberi.engine.quartets.integrator import Integrator, Prepared
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.meshes import BARE, MULTIPOLE, PERIOD_RATIO
from aiida_liberi.engine.quartets.segment import Segments, begin_run, run_length, segment_orders, turned
from aiida_liberi.engine.quartets.translation import RUN, Workspace
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, address, aligned, array_at, combine


class CoulombIntegrator(Integrator):
    """Contracts the blocks between some bras and all kets with weights on either side."""

    def __init__(self, kets: Placed, settings: Settings, cache_bytes: int, far_field: bool = True) -> None:
        super().__init__(kets, settings, cache_bytes)
        self._far_field = far_field

    def plan(self, bras: Placed, quartets: Quartets) -> IntArray:
        """The usual plan on fewer meshes, since a table costs as much here as many segments."""
        plan = super().plan(bras, quartets)
        if not self._far_field:
            far = np.flatnonzero(plan[:, KIND] == MULTIPOLE)
            a, b = plan[far, BRA], plan[far, KET]
            distance = np.linalg.norm(bras.parts.center[a] - self.kets.parts.center[b], axis=1)
            span = np.minimum(bras.parts.radii[a, -1] + self.kets.parts.radii[b, -1], distance)
            plan[far, KIND] = BARE
            plan[far, LEVEL] = np.ceil(np.log1p(distance + span) / np.log(PERIOD_RATIO))
        plan[plan[:, KIND] != MULTIPOLE, LEVEL] |= 1
        return plan

    def on_kets(self, bras: Placed, chosen: IntArray, weights: FloatArray) -> FloatArray:
        """Σ_a w_a (a|b), with a weight for each product of the `chosen` bras in turn."""
        return self._potential(
            _Fields(bras, chosen, weights), _Fields(self.kets, np.arange(len(self.kets))), 1
        )

    def on_bras(self, bras: Placed, chosen: IntArray, weights: FloatArray) -> FloatArray:
        """Σ_b (a|b) w_b for the products of the `chosen` bras, with a weight for each product of the kets."""
        return self._potential(
            _Fields(bras, chosen), _Fields(self.kets, np.arange(len(self.kets)), weights), 0
        )

    def _potential(self, bras: "_Fields", kets: "_Fields", target: int) -> FloatArray:
        sides, tolerance = (bras, kets), self.settings.tolerance
        places = np.indices((len(bras.members), len(kets.members))).reshape(2, -1)
        quartets = Quartets.at_home(bras.members[places[0]], kets.members[places[1]], tolerance)
        if self.settings.density_screening:
            norms = np.array([np.linalg.norm(weights) for weights in sides[1 - target].weights])
            quartets = weighted(quartets, norms[places[1 - target]], tolerance)
        prepared = self.prepare(bras.placed, quartets)
        places = places[:, prepared.segments.plan[:, QUARTET]]
        records = np.stack([side.attach(prepared, n, places[n]) for n, side in enumerate(sides)], axis=1)
        frames = np.stack(
            [side.placed.pairs.frame[side.members[places[n]]] for n, side in enumerate(sides)], axis=1
        )
        orders = int(prepared.segments.tables[:, :, 3].max(initial=0)) + 1
        scratch = aligned(3 * 2 * orders**2 * RUN * LANES).reshape(3, -1)
        _add_potentials(prepared.segments, records, frames, target, prepared.space, scratch)
        return sides[target].integrals()


class _Fields:
    """The fields of some densities, one for each of their tables.

    With `weights` for their products they are a source. Without, they start at zero and gather a potential.
    """

    def __init__(self, placed: Placed, members: IntArray, weights: FloatArray | None = None) -> None:
        self.placed, self.members = placed, members
        pieces = [] if weights is None else np.split(weights, np.cumsum(placed.sizes[members])[:-1])
        self.weights = [_mapped(placed, n, piece, False) for n, piece in zip(members, pieces, strict=False)]
        self._held: list[tuple[int, Layout, FloatArray, FloatArray]] = []

    def attach(self, prepared: Prepared, side: int, places: IntArray) -> IntArray:
        """Make the fields, and return each segment's address and mmax. `places` counts among the members."""
        tables = {table.record[0]: table.values.reshape(len(table.values), -1) for table in prepared.tables}
        keys, key_of = np.unique(
            prepared.segments.tables[:, side, 0] * len(self.members) + places, return_inverse=True
        )
        records = np.empty((len(keys), 2), np.int64)
        for record, key in zip(records, keys.tolist(), strict=True):
            where, place = divmod(key, len(self.members))
            layout, table = self.placed.densities[self.members[place]].layout, tables[where]
            field = np.zeros((2 * layout.mmax + 1, table.shape[1]))
            if self.weights:
                by_row = np.zeros((len(field), len(table)))
                by_row[_cells(layout)] = self.weights[place][: layout.reduced_start[-1]]
                np.matmul(by_row, table, out=field)
            self._held.append((place, layout, table, field))
            record[:] = field.ctypes.data // 8, layout.mmax
        return records[key_of]

    def integrals(self) -> FloatArray:
        """The integral of each product with the potential."""
        sums = [np.zeros(size) for size in self.placed.sizes[self.members]]
        for place, layout, table, field in self._held:
            sums[place][: layout.reduced_start[-1]] += (field @ table.T)[_cells(layout)]
        return np.concatenate(
            [_mapped(self.placed, n, each, True) for n, each in zip(self.members, sums, strict=True)]
        )


@cache
def _cells(layout: Layout) -> tuple[IntArray, IntArray]:
    """M + mmax and the radial row of each reduced function that does not vanish."""
    M = np.repeat(np.arange(2 * layout.mmax + 1), np.diff(layout.reduced_start))
    return M, layout.row_start[np.abs(M - layout.mmax)] + np.arange(len(M)) - layout.reduced_start[M]


@cache
def _entries(layout: Layout) -> tuple[IntArray, IntArray]:
    """The product and the reduced function of each number in a pair's map."""
    sizes = [(2 * a + 1) * (2 * b + 1) for a, b in layout.shell_pairs]
    starts = np.cumsum(sizes) - sizes
    slots = np.hstack(
        [start + np.indices((size, size)).reshape(2, -1) for start, size in zip(starts, sizes, strict=True)]
    )
    return layout.product_of[slots[0]], layout.reduced_of[slots[1]]


def _mapped(placed: Placed, pair: int, values: FloatArray, to_products: bool) -> FloatArray:
    """Values for the reduced functions of a pair as values for its products, or the reverse."""
    target, source = _entries(placed.densities[pair].layout)[:: 1 if to_products else -1]
    matrix = placed.pairs.maps[placed.pairs.map_start[pair] : placed.pairs.map_start[pair + 1]]
    return np.bincount(target, matrix * values[source], len(values)).astype(float)


@compiled
def _compact(turn: FloatArray, top: int) -> FloatArray:
    """A rotation as [L, M, 2m + kind], for m ≤ top."""
    out = np.empty((turn.shape[0], turn.shape[1], 2 * top + 2))
    for l in range(turn.shape[0]):
        for M in range(turn.shape[1]):
            for m in range(min(l, top) + 1):
                out[l, M, 2 * m], out[l, M, 2 * m + 1] = turn[l, M, 0, m], turn[l, M, 1, m]
    return out


@compiled
def _couple(z: FloatArray, spans: IntArray, a: int, nodes: int, rotated: FloatArray, out: FloatArray) -> None:
    """out[2m + kind] = Σ_L' Z[a, L', m] rotated[L', 2m + kind], node by node."""
    na, nb = spans.shape[0], spans.shape[1]
    count = min(na, nb)
    out[: 2 * count * nodes] = 0.0
    for b in range(nb):
        first, length = spans[a, b, 0] * LANES, spans[a, b, 1] * LANES
        for row in range(2 * min(a, b) + 2):
            factor = np.uint64(((a * nb + b) * count + row // 2) * nodes + first)
            source, target = np.uint64((b * 2 * count + row) * nodes + first), np.uint64(row * nodes + first)
            for j in range(np.uint64(length)):
                out[target + j] += z[factor + j] * rotated[source + j]


@compiled
def _add_potentials(
    segments: Segments,
    records: IntArray,
    frames: FloatArray,
    target: int,
    space: Workspace,
    scratch: FloatArray,
) -> None:
    """Add T F of each segment to the field of its side `target`. `records` is what `attach` returns."""
    source = 1 - target
    sign = 1.0 - 2 * target
    rotated, coupled, turned_back = scratch[0], scratch[1], scratch[2]
    for n in range(len(segments.plan)):
        orders, tables = segment_orders(segments, n), segments.tables[n]
        if orders.size == 0:
            continue
        la, lb, separation = orders[target], orders[source], segments.separations[n]
        top, length = min(la.max(), lb.max()), run_length(len(la))
        da = _compact(turned(frames[n, target], separation, sign, la.max(), records[n, target, 1]), top)
        db = _compact(turned(frames[n, source], separation, sign, lb.max(), records[n, source, 1]), top)
        group_a, group_b = (tables[target, 3] + 1) * LANES, (tables[source, 3] + 1) * LANES
        row_a, row_b, width = tables[target, 2] * group_a, tables[source, 2] * group_b, 2 * top + 2
        field = array_at(records[n, target, 0], (2 * records[n, target, 1] + 1) * row_a)
        for first in range(0, len(la), length):
            run_a, run_b = la[first : first + length], lb[first : first + length]
            spans, groups = begin_run(space, segments, n, first, run_a, run_b), len(run_a)
            nodes, count = groups * LANES, min(spans.shape[0], spans.shape[1])
            for b in range(spans.shape[1]):
                M = min(b, db.shape[1] // 2)
                start = (
                    records[n, source, 0] + (records[n, source, 1] - M) * row_b + first * group_b + b * LANES
                )
                matrix = (address(db) + (b * db.shape[1] + db.shape[1] // 2 - M) * width, 1, width)
                result = (address(rotated) + b * 2 * count * nodes, nodes, LANES)
                combine(2 * min(b + 1, count), groups, 2 * M + 1, result, matrix, (start, group_b, row_b))
            for a in range(spans.shape[0]):
                _couple(space.z, spans, a, nodes, rotated, coupled)
                M = min(a, da.shape[1] // 2)
                matrix = (address(da) + (a * da.shape[1] + da.shape[1] // 2 - M) * width, width, 1)
                result = (address(turned_back), nodes, LANES)
                combine(
                    2 * M + 1,
                    groups,
                    2 * min(a + 1, count),
                    result,
                    matrix,
                    (address(coupled), LANES, nodes),
                )
                for row in range(2 * M + 1):
                    start = (records[n, target, 1] - M + row) * row_a + first * group_a + a * LANES
                    for g in range(groups):
                        for j in range(LANES):
                            field[np.uint64(start + g * group_a + j)] += turned_back[
                                np.uint64(row * nodes + g * LANES + j)
                            ]
