"""Direct RI-J: the potential of one side of some blocks on the other, without the blocks.

The functions of the source are summed first, into one *field* F[M, L, k] in its bond frame. Each segment then
costs a rotation, the axial coupling Z and a rotation back, whatever the number of functions. The potentials
meet the functions of the target last. Where two densities lie apart, the k mesh shrinks to their multipoles.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.links import weighted
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.placed import Placed, map_entries
from aiida_liberi.engine.quartets.integrator import Integrator, Prepared
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.meshes import BARE, MULTIPOLE, PERIOD_RATIO
from aiida_liberi.engine.quartets.segment import BRA, KET, Segments
from aiida_liberi.engine.quartets.translation import (
    Stretch,
    fill_axial,
    fill_stairs,
    fill_turns,
    fill_weights,
    nodes_reaching,
    steps_at,
    stretch_length,
    turn_offset,
)
from aiida_liberi.engine.quartets.workspace import STRETCH
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.matrices import DOUBLE, WIDEST, product, products
from aiida_liberi.engine.simd.memory import address_of, doubles, flush_denormals, location, restore_denormals

# A field for compiled code: the addresses of F [M + mmax, L, node] and of its bond frame, and its highest |M|.
_FIELD = np.dtype([(name, np.int64) for name in ("values", "frame", "mmax")])


class CoulombIntegrator(Integrator):
    """Contracts the blocks between some bras and all kets with weights on either side."""

    def __init__(self, kets: Placed, settings: Settings, cache_bytes: int, far_field: bool = True) -> None:
        super().__init__(kets, settings, cache_bytes)
        self._far_field = far_field

    def plan(self, bras: Placed, quartets: Quartets) -> np.ndarray:
        """The usual plan on fewer meshes, since a table costs as much here as many segments."""
        plan = super().plan(bras, quartets)
        if not self._far_field:
            far = np.flatnonzero(plan["kind"] == MULTIPOLE)
            (a, b), distance = plan["part"][far].T, plan["distance"][far]
            span = np.minimum(bras.parts.radii[a, -1] + self.kets.parts.radii[b, -1], distance)
            plan["kind"][far] = BARE
            plan["level"][far] = np.ceil(np.log1p(distance + span) / np.log(PERIOD_RATIO))
        plan["level"] += plan["level"] % 2
        return plan

    def on_kets(self, bras: Placed, chosen: IntArray, weights: FloatArray) -> FloatArray:
        """Σ_a w_a (a|b), with a weight for each product of the `chosen` bras in turn."""
        return self._potential(
            _Fields(bras, chosen, weights), _Fields(self.kets, np.arange(len(self.kets))), KET
        )

    def on_bras(self, bras: Placed, chosen: IntArray, weights: FloatArray) -> FloatArray:
        """Σ_b (a|b) w_b for the products of the `chosen` bras, with a weight for each product of the kets."""
        return self._potential(
            _Fields(bras, chosen), _Fields(self.kets, np.arange(len(self.kets)), weights), BRA
        )

    def _potential(self, bras: "_Fields", kets: "_Fields", target: int) -> FloatArray:
        """The integrals of the products of the side `target` with the potential of the other side."""
        sides, tolerance = (bras, kets), self.settings.tolerance
        places = np.indices((len(bras.members), len(kets.members))).reshape(2, -1)
        quartets = Quartets.at_home(bras.members[places[0]], kets.members[places[1]], tolerance)
        if self.settings.density_screening:
            norms = np.array([np.linalg.norm(weights) for weights in sides[1 - target].weights])
            quartets = weighted(quartets, norms[places[1 - target]], tolerance)
        prepared = self.prepare(bras.placed, quartets)
        places = places[:, prepared.segments.rows["quartet"]]
        fields = np.stack([side.attach(prepared, n, places[n]) for n, side in enumerate(sides)], axis=1)
        orders = int(prepared.segments.rows["order"].max(initial=0)) + 1
        scratch = self.scratch("fields", 2 * orders * (orders + 2) * STRETCH + WIDEST)
        _add_potentials(prepared.segments, fields, target, prepared.spaces[DOUBLE], scratch)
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

    def attach(self, prepared: Prepared, side: int, places: IntArray) -> np.ndarray:
        """Make the fields, and return the `_FIELD` of each segment. `places` says which member each belongs to."""
        keys, key_of = np.unique(
            prepared.segments.rows["table"][:, side] * len(self.members) + places, return_inverse=True
        )
        records, frames = [], location(self.placed.pairs.frame)
        for number, place in (divmod(key, len(self.members)) for key in keys.tolist()):
            pair, values = self.members[place], prepared.tables[number].values
            layout, table = self.placed.densities[pair].layout, values.reshape(-1, values.shape[2])
            width = 2 * layout.mmax + 1
            field = np.zeros(width * len(table) + WIDEST)[:-WIDEST].reshape(
                width, -1
            )  # vectors read past its end
            if self.weights:
                by_row = np.zeros((width, table.shape[1]))
                by_row[_cells(layout)] = self.weights[place][: layout.reduced_start[-1]]
                np.matmul(by_row, table.T, out=field)
            self._held.append((place, layout, table, field))
            records.append((location(field), frames + 9 * pair, layout.mmax))
        return np.array(records, _FIELD)[key_of]

    def integrals(self) -> FloatArray:
        """The integral of each product with the potential."""
        sums = [np.zeros(size) for size in self.placed.sizes[self.members]]
        for place, layout, table, field in self._held:
            sums[place][: layout.reduced_start[-1]] += (field @ table)[_cells(layout)]
        return np.concatenate(
            [_mapped(self.placed, n, each, True) for n, each in zip(self.members, sums, strict=True)]
        )


@cache
def _cells(layout: Layout) -> tuple[IntArray, IntArray]:
    """M + mmax and the radial row of each reduced function that does not vanish."""
    M = np.repeat(np.arange(2 * layout.mmax + 1), np.diff(layout.reduced_start))
    return M, layout.row_start[np.abs(M - layout.mmax)] + np.arange(len(M)) - layout.reduced_start[M]


def _mapped(placed: Placed, pair: int, values: FloatArray, to_products: bool) -> FloatArray:
    """Values for the reduced functions of a pair as values for its products, or the reverse."""
    target, source = map_entries(placed.densities[pair].layout)[:: 1 if to_products else -1]
    matrix = placed.pairs.maps[placed.pairs.map_start[pair] : placed.pairs.map_start[pair + 1]]
    return np.bincount(target, matrix * values[source], len(values)).astype(float)


@inner
def _turn_source(space: Any, field: Any, table: Any, stretch: Stretch, out: int) -> None:
    """The source in the frame along R: out[L', 2m + kind, node] = Σ_M D[L', m, kind, M] F[M, L', node]."""
    width, per_m = 2 * field.mmax + 1, table.orders * table.nodes
    for l in range(stretch.inner_lmax + 1):
        skipped, rows = max(field.mmax - l, 0), 2 * min(l, stretch.axial_mmax) + 2
        products(
            space.product,
            (rows, 1, stretch.nodes),
            (skipped, width - skipped, 0),
            (out + l * 2 * (stretch.axial_mmax + 1) * STRETCH, 0, STRETCH),
            (space.inner_turn + turn_offset(stretch, l, field.mmax), 1, width),
            (field.values + l * table.nodes + stretch.first, per_m, 0),
        )


@inner
def _couple(space: Any, kind: int, stretch: Stretch, l: int, turned: int, out: int) -> int:
    """out[2m + kind, node] = Σ_L' Z[L, L', m, node] turned[L', 2m + kind, node]. Returns the number of rows."""
    low, high, lowest, beyond = steps_at(space, l, stretch.nodes)
    rows = 2 * min(l + 1, beyond)
    for n in range(rows * STRETCH):
        doubles(out)[n] = 0.0
    for other_l in range(lowest, beyond):
        low, high = nodes_reaching(space, l, other_l, low, high)
        fill_axial(space, kind, l, other_l, low, high)
        for row in range(2 * min(l, other_l) + 2):
            z, total = doubles(space.z + row // 2 * STRETCH), doubles(out + row * STRETCH + low)
            source = doubles(turned + (other_l * 2 * (stretch.axial_mmax + 1) + row) * STRETCH + low)
            for node in range(high - low):
                total[node] += z[node] * source[node]
    return rows


@compiled
def _add_potentials(
    segments: Segments, fields: np.ndarray, target: int, space: Any, scratch: FloatArray
) -> None:
    """Add T F of each segment to the field of its side `target`. `fields` is [segment, side]."""
    mode = flush_denormals()
    for n in range(len(segments.rows)):
        segment, own, source = segments.rows[n], fields[n, target], fields[n, 1 - target]
        table, width = segments.tables[segment.table[target]], 2 * own.mmax + 1
        for first in range(0, segment.nodes, stretch_length(segment.nodes)):
            stretch = fill_stairs(space, segments, segment, target, first, segment.negligible, math.inf)
            if stretch.outer_lmax < 0:
                continue
            fill_weights(space, segment, segments.meshes[segment.mesh], stretch)
            fill_turns(space, segment, target, stretch, (own.frame, source.frame), (own.mmax, source.mmax))
            coupled = address_of(scratch)
            turned = coupled + 2 * (stretch.axial_mmax + 1) * STRETCH
            _turn_source(space, source, segments.tables[segment.table[1 - target]], stretch, turned)
            for l in range(stretch.outer_lmax + 1):
                rows, skipped = (
                    _couple(space, segment.kind, stretch, l, turned, coupled),
                    max(own.mmax - l, 0),
                )
                turn = space.outer_turn + turn_offset(stretch, l, own.mmax) + skipped
                shape = width - 2 * skipped, stretch.nodes, rows
                product(space.product, shape, (space.t, STRETCH), (turn, width), (coupled, STRETCH), False)
                for row in range(width - 2 * skipped):
                    field = doubles(own.values + ((skipped + row) * table.orders + l) * table.nodes + first)
                    for node in range(stretch.nodes):
                        field[node] += doubles(space.t)[row * STRETCH + node]
    restore_denormals(mode)
