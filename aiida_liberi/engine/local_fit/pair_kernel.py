"""The compiled loops that add up what one pair of atoms, a *bra* I and a *ket* K, gives to the exchange matrix.

The bra has the functions i and the auxiliary functions P. The ket has k and Q, and its neighbours have l. With

    Y[l, k, P] = Σ_Q C_K[Q, k, l] (Q|P)    and the bra's *dressed* coefficients    T[l, i, P] = Σ_j C_I[P, i, j] D_jl,

the pair adds Σ T[l] Y[l] to K_ik and Σ T[k] Y[l, k] to K_il. Its other two terms end on the bra's neighbours j. They
are gathered as U[l, i, P] = Σ_k D_ik Y[l, k, P] and U[k, i, P] = Σ_l D_il Y[l, k, P], and meet C_I after all pairs.

The l are taken a *chunk* at a time, strongest first. Weak chunks and distant kets use only the first P and Q.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.dots import add_dots, copy_vectors
from aiida_liberi.engine.simd.matrices import WIDEST, product
from aiida_liberi.engine.simd.memory import (
    address_of,
    flush_denormals,
    restore_denormals,
    singles,
    use_widest_vectors,
)

CHUNK = 16  # functions l
GRAIN = WIDEST  # P and Q are taken in multiples of this, which fill whole vectors


class Panel(NamedTuple):
    """What a bra holds for the functions l that its pairs reach. Each such function has a *slot*.

    Attributes
    ----------
    starts, widths
        Where a slot's [i, P] starts in a row of `dressed` and of `gathered`, and how many P it has.
    dressed, gathered
        T and U, with a row for each spin channel.
    density, exchange
        D_il and K_il as [channel, slot, i].
    """

    starts: IntArray
    widths: IntArray
    dressed: np.ndarray
    gathered: np.ndarray
    density: np.ndarray
    exchange: np.ndarray


def scratch_size(channels: int, bra_functions: int, ket_functions: int, width: int) -> int:
    """The single-precision numbers that `add_pair` needs."""
    return 2 * (channels + 1) * (ket_functions + CHUNK) * (bra_functions + CHUNK) * (width + 2 * GRAIN)


@compiled
def add_pair(
    routine: int,
    coupling: np.ndarray,
    chunks: np.ndarray,
    widths: IntArray,
    slots: IntArray,
    panel: Panel,
    scratch: np.ndarray,
) -> None:
    """Add one pair's terms to the panel.

    `coupling` is [Q, P], and `chunks` is C_K as [chunk, Q, (l, k)]. `widths` has the P and the Q of each chunk.
    `slots` are those of the k, and then of the l of all chunks. `routine` is the product in single precision.
    """
    mode = flush_denormals()
    channels, _, ni = panel.density.shape
    nk = chunks.shape[2] // CHUNK
    widest = widths[:, 0].max()
    slab = ni * widest
    y = address_of(scratch)
    dressed_l = y + CHUNK * nk * widest
    dressed_k = dressed_l + CHUNK * slab
    gathered_k = dressed_k + channels * nk * slab
    density_l = gathered_k + channels * nk * slab
    exchange_l = density_l + CHUNK * ni
    density_k = exchange_l + CHUNK * ni
    exchange_k = density_k + channels * nk * ni
    _clear(gathered_k, channels * nk * slab)
    _clear(exchange_k, channels * nk * ni)
    for channel in range(channels):
        own = channel * nk * ni
        _fetch(panel, channel, slots[:nk], widest, dressed_k + own * widest, density_k + own)
    for chunk in range(len(widths)):
        width, depth = widths[chunk]
        if width == 0 or depth == 0:
            continue
        members = slots[nk + chunk * CHUNK : nk + (chunk + 1) * CHUNK]
        nl = len(members)
        ket = address_of(chunks[chunk]), CHUNK * nk
        shape = nl * nk, width, min(depth, chunks.shape[1])
        product(routine, shape, (y, width), ket, (address_of(coupling), coupling.shape[1]), False)
        for channel in range(channels):
            own = channel * nk * ni
            _fetch(panel, channel, members, width, dressed_l, density_l)
            _clear(exchange_l, nl * ni)
            add_dots(
                (nk, ni, nl, width),
                (exchange_k + own, ni),
                (y, width, nk * width),
                (dressed_l, width, ni * width),
            )
            add_dots(
                (nl, ni, nk, width),
                (exchange_l, ni),
                (y, nk * width, width),
                (dressed_k + own * widest, widest, slab),
            )
            _add_exchange(panel, channel, members, exchange_l)
            for l in range(nl):
                target = (
                    address_of(panel.gathered[channel]) + panel.starts[members[l]],
                    panel.widths[members[l]],
                )
                product(
                    routine, (ni, width, nk), target, (density_k + own, ni), (y + l * nk * width, width), True
                )
            for k in range(nk):
                target = gathered_k + own * widest + k * slab, widest
                product(routine, (ni, width, nl), target, (density_l, ni), (y + k * width, nk * width), True)
    for channel in range(channels):
        own = channel * nk * ni
        _add_exchange(panel, channel, slots[:nk], exchange_k + own)
        _add_gathered(panel, channel, slots[:nk], widest, gathered_k + own * widest)
    restore_denormals(mode)


@inner
def _clear(start: int, count: int) -> None:
    for n in range(count):
        singles(start)[n] = 0


@inner
def _fetch(panel: Panel, channel: int, slots: IntArray, width: int, dressed: int, density: int) -> None:
    """Copy T[slot, i, first P] and D[slot, i] of some slots to two addresses."""
    use_widest_vectors()
    ni = panel.density.shape[2]
    for n in range(len(slots)):
        source = address_of(panel.dressed) + channel * panel.dressed.shape[1] + panel.starts[slots[n]]
        for i in range(ni):
            singles(density)[n * ni + i] = panel.density[channel, slots[n], i]
            copy_vectors(dressed + (n * ni + i) * width, source + i * panel.widths[slots[n]], width)


@inner
def _add_exchange(panel: Panel, channel: int, slots: IntArray, source: int) -> None:
    """Add [slot, i] at an address to the panel's K."""
    ni = panel.exchange.shape[2]
    for n in range(len(slots)):
        for i in range(ni):
            panel.exchange[channel, slots[n], i] += singles(source)[n * ni + i]


@inner
def _add_gathered(panel: Panel, channel: int, slots: IntArray, width: int, source: int) -> None:
    """Add [slot, i, first P] at an address to the panel's U."""
    use_widest_vectors()
    ni = panel.density.shape[2]
    for n in range(len(slots)):
        start = address_of(panel.gathered) + channel * panel.gathered.shape[1] + panel.starts[slots[n]]
        for i in range(ni):
            target = singles(start + i * panel.widths[slots[n]])
            own = singles(source + (n * ni + i) * width)
            for p in range(width):
                target[p] += own[p]
