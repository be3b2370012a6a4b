"""Derivatives of ½ tr(DJ) and ½ tr(DK) by the two atoms of one pair, and that pair's share of the stress."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.force_kernel import ForceSums, Weighting, add_force_sums
from aiida_liberi.engine.contraction.links import IJ, Links
from aiida_liberi.engine.contraction.stress import arms_of, pair_stress
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.gradients import center_derivatives
from aiida_liberi.engine.overlaps.layout import Layout
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.quartets.workspace import block_room

_BATCH = 512  # quartets whose tables are held at once


@dataclass(frozen=True, eq=False)
class _Terms:
    """The derivatives of a pair's reduced functions along its bond frame's axes, as a sparse sum.

    Term n adds `factors[n, 3 × centre + axis]` times the reduced function `gradients[n]` of the gradient density
    to that derivative of the reduced function `functions[n]`. The terms are sorted by `gradients`.
    """

    gradients: IntArray
    functions: IntArray
    factors: FloatArray


@cache
def _terms(plain: Layout, gradient: Layout) -> _Terms:
    derivatives = center_derivatives(plain, gradient.matrix(np.eye(3))[:, : gradient.reduced_start[-1]])
    factors = (plain.matrix(np.eye(3)).T @ derivatives.reshape(6, plain.size, -1)).T
    gradients, functions = np.nonzero(np.abs(factors).max(axis=2) > 1e-12)
    return _Terms(gradients, functions, factors[gradients, functions])


def pair_forces(
    integrator: Integrator,
    pairs: PairList,
    gradient: Placed,
    quartets: Quartets,
    density: Density,
    stress: bool = False,
) -> FloatArray:
    """The derivatives of some quartets' energies by their bra's two atoms, as [density, J or K, centre, axis].

    All the quartets have the same bra, and `gradient` holds the gradient density of that pair alone. With
    `stress`, the two centres are followed by the three rows of what they add to the stress.
    """
    kets, pair, size = integrator.kets, int(quartets.bra[0]), int(gradient.sizes[0])
    plain, frame = kets.densities[pair].layout, kets.pairs.frame[pair]
    terms, slots = (
        _terms(plain, gradient.densities[0].layout),
        kets.layouts.slot_of_reduced[kets.pairs.layout[pair]],
    )
    signs, offsets = density.parities * (density.phases**2).real, pairs.system.offsets
    firsts = np.flatnonzero(np.diff(density.owners, prepend=-1, append=-1))
    shape = len(firsts) - 1, 4 if stress else 1
    sums = ForceSums(
        starts=np.searchsorted(terms.gradients, np.arange(size + 1)),
        slots=slots[terms.functions],
        exchange=np.zeros((*shape, len(terms.factors))),
        coulomb=np.zeros((*shape, size)),
    )
    room = (
        -(
            -block_room(plain.size + 1, max(int(kets.layouts.size.max()), 4 * int(np.diff(offsets).max())))
            // 8
        )
        * 8
    )
    scratch = integrator.scratch("two-particle density", 3 * room).reshape(3, room)
    for start in range(0, len(quartets), _BATCH):
        batch = quartets[start : start + _BATCH]
        links = Links.of(pairs, batch, density)
        weights = 4 * 0.5 ** (int(pairs.on_site[pair]) + pairs.on_site[batch.ket])
        arms = arms_of(pairs, batch) if stress else np.zeros((len(batch), 3))
        weighting = Weighting(density.pieces, signs, firsts, offsets, links.atoms, links.cells, weights, arms)
        ready = integrator.prepare(gradient, replace(batch, bra=0 * batch.bra))
        add_force_sums(ready.bras, ready.kets, pair, ready.segments, ready.spaces, weighting, scratch, sums)
    i, j = (slice(*offsets[atom : atom + 2]) for atom in pairs.atoms[pair])
    own = density.pieces[firsts[:-1], links.cells[0, IJ], i, j].reshape(-1, plain.size) @ plain.matrix(frame)
    coulomb = sums.coulomb[..., terms.gradients] * own[:, None, terms.functions]
    in_frame = np.stack([coulomb, sums.exchange], axis=1) @ terms.factors
    moments = in_frame.reshape(*in_frame.shape[:3], 2, 3) @ frame.T
    forces = moments[:, :, 0]
    if not stress:
        return forces
    return np.concatenate([forces, pair_stress(pairs[pair : pair + 1], forces, moments[:, :, 1:])], axis=2)
