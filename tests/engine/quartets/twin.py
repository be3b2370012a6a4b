"""The block kernel in plain NumPy: every order at every node, in double precision."""

import numpy as np
from scipy.special import erfc, factorial2, spherical_jn

from aiida_liberi.engine.quartets.meshes import MULTIPOLE, MeshSet
from aiida_liberi.engine.special.gaunt import axial_coupling
from aiida_liberi.engine.special.harmonics import frame_along, rotation_rows


def along_separation(placed, pair, radial, axes):
    """A part's reduced functions in the harmonics of `axes`, as [L, function, kind, |m|, node].

    `radial` is P̃ as [L, radial row, node].
    """
    layout = placed.densities[pair].layout
    m = np.repeat(np.arange(-layout.mmax, layout.mmax + 1), np.diff(layout.reduced_start))
    rows = np.arange(len(m)) - layout.reduced_start[m + layout.mmax] + layout.row_start[np.abs(m)]
    turns = rotation_rows(placed.pairs.frame[pair], axes, len(radial) - 1, layout.mmax)
    return turns[:, m + layout.mmax, :, :, None] * radial[:, rows, None, None, :]


def transforms_and_weights(segment, mesh, parts):
    """P̃ of the two parts, and W[λ, node]."""
    waves, distance = np.arange(sum(segment["order"]) + 1)[:, None], segment["distance"]
    if segment["kind"] == MULTIPOLE:
        odd = factorial2(2 * waves + 1)
        tables = [
            part.moments[: top + 1] / odd[: top + 1]
            for part, top in zip(parts, segment["order"], strict=True)
        ]
        return [table[:, :, None] for table in tables], np.pi / 2 * odd / (2 * waves + 1) / distance ** (
            waves + 1
        )
    k = mesh.k[: np.searchsorted(mesh.k, min(part.kmax for part in parts)) + 1]
    weights = mesh.weights[: len(k)] * erfc(10 * (k * distance / mesh.fade - 1)) / 2
    return [part.transform(k) for part in parts], weights * spherical_jn(waves, k * distance)


def plain_blocks(integrator, bras, quartets):
    """The blocks [bra product, ket product], from the integrator's own plan."""
    sides, plan = (bras, integrator.kets), integrator.plan(bras, quartets)
    meshes = MeshSet(integrator.kets.expansions, integrator.settings, integrator.interaction)
    for quartet, pairs in enumerate(zip(quartets.bra, quartets.ket, strict=True)):
        maps = []
        for side, pair in zip(sides, pairs, strict=True):
            layout = side.densities[pair].layout
            maps.append(layout.matrix(side.pairs.frame[pair])[:, : layout.reduced_start[-1]])
        reduced = np.zeros([each.shape[1] for each in maps])
        for segment in plan[plan["quartet"] == quartet]:
            parts = [side.expansions[part] for side, part in zip(sides, segment["part"], strict=True)]
            tables, w = transforms_and_weights(segment, meshes.get(segment["kind"], segment["level"]), parts)
            axes = frame_along(*segment["separation"])
            a, b = (along_separation(*each, axes) for each in zip(sides, pairs, tables, strict=True))
            for l, other in np.ndindex(len(a), len(b)):
                waves, count = w[abs(l - other) : l + other + 1 : 2].copy(), min(l, other) + 1
                if segment["kind"] == MULTIPOLE:
                    waves[:-1] = 0
                z = 8 * axial_coupling(l, other) @ waves
                reduced += np.tensordot(a[l, :, :, :count] * z, b[other, :, :, :count], ((1, 2, 3),) * 2)
        yield maps[0] @ reduced @ maps[1].T
