"""One segment, as the block kernel and the force kernel both see it."""

import math
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.quartets.cutoffs import BRA_ORDER, KET_ORDER, KIND
from aiida_liberi.engine.quartets.meshes import LAGUERRE, MULTIPOLE
from aiida_liberi.engine.quartets.orders import group_orders
from aiida_liberi.engine.quartets.translation import RUN, Workspace, fill_axial, fill_weights
from aiida_liberi.engine.simd.compiled import compiled
from aiida_liberi.engine.simd.lanes import LANES, array_at
from aiida_liberi.engine.special.harmonics import frame_along, rotation_rows


class Segments(NamedTuple):
    """Segments, with what they point to.

    `tables` is [segment, bra or ket] → `Table.record` and the highest L; `meshes` is a `mesh_record` each.
    `allowed` is as for `group_orders`. `obeyed` says that the user gave `lmax_gl`, so that no order may be left
    out. `highest_wave` limits the λ of the plane wave, as the papers' own rule does.
    """

    plan: IntArray
    tables: IntArray
    meshes: IntArray
    fades: FloatArray
    separations: FloatArray
    allowed: FloatArray
    obeyed: bool
    highest_wave: int


@compiled
def segment_orders(segments: Segments, n: int) -> IntArray:
    """The highest L of the bra and of the ket in each group of k nodes that matters."""
    plan, tables, mesh = segments.plan[n], segments.tables[n], segments.meshes[n]
    groups = min(tables[0, 2], tables[1, 2])
    if plan[KIND] == MULTIPOLE or segments.obeyed:
        return _uniform(groups, plan[BRA_ORDER], plan[KET_ORDER])
    first = array_at(tables[0, 1], tables[0, 2] * (tables[0, 3] + 2)).reshape(tables[0, 2], tables[0, 3] + 2)
    second = array_at(tables[1, 1], tables[1, 2] * (tables[1, 3] + 2)).reshape(tables[1, 2], tables[1, 3] + 2)
    phases = array_at(mesh[0], groups * LANES) * _length(segments.separations[n])
    orders = group_orders(first, second, phases, segments.allowed[n])
    if plan[KIND] == LAGUERRE and orders.size:  # interpolation ties the nodes together
        return _uniform(groups, orders[0].max(), orders[1].max())
    groups = orders.shape[1]
    while groups > 0 and phases[(groups - 1) * LANES] > 1.6 * segments.fades[n]:
        groups -= 1
    return orders[:, :groups].copy()


@compiled
def _uniform(groups: int, first: int, second: int) -> IntArray:
    orders = np.empty((2, groups), np.int64)
    for group in range(groups):
        orders[0, group], orders[1, group] = first, second
    return orders


@compiled
def _length(vector: FloatArray) -> float:
    return math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)


@compiled
def turned(frame: FloatArray, separation: FloatArray, sign: float, lmax: int, mmax: int) -> FloatArray:
    """D from a bond frame to the frame along sign × separation."""
    axes = frame_along(sign * separation[0], sign * separation[1], sign * separation[2])
    return rotation_rows(frame, axes, lmax, min(mmax, lmax))


@compiled
def run_length(groups: int) -> int:
    """How many groups to take at a time, so that the runs are of like length."""
    return math.ceil(groups / math.ceil(groups / RUN))


@compiled
def begin_run(
    space: Workspace, segments: Segments, n: int, first: int, la: IntArray, lb: IntArray
) -> IntArray:
    """Fill W and Z for the groups from `first` on, and return their spans."""
    kind, distance = segments.plan[n, KIND], _length(segments.separations[n])
    fill_weights(
        space, kind, segments.meshes[n], segments.fades[n], distance, first, len(la), la.max() + lb.max()
    )
    space.w[(segments.highest_wave + 1) * len(la) * LANES :] = 0.0
    return fill_axial(space, kind, la, lb)
