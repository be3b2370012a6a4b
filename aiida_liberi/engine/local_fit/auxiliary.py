"""Choose few auxiliary functions for each species: the principal components of a nearly complete fit.

Each product counts by how much of it the electrons use, and by how often its distance occurs.
"""

from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.local_fit.coefficients import coefficients
from aiida_liberi.engine.local_fit.radial import Species
from aiida_liberi.engine.local_fit.waves import Waves

_RIDGE = 1e-4  # larger than that of the fit itself, so that the components are those that need no cancelling
_FAR_WAVE = 1.0  # 1/bohr: the longer waves are those that other atoms feel
_LEAST_USE = 0.3  # the coefficient that any orbital may have in an empty level near the gap


class Sample(NamedTuple):
    """Some distances between two species, and how many such neighbours each stands for around an atom of either."""

    left: int
    right: int
    distances: FloatArray
    around_left: FloatArray
    around_right: FloatArray


def principal_shells(
    primitives: list[Species],
    waves: Waves,
    samples: list[Sample],
    uses: list[FloatArray],
    smallest: float,
) -> list[tuple[Species, FloatArray]]:
    """Each species with the components whose coefficients exceed `smallest`, and the size of each shell's.

    `uses` has the typical coefficient of each orbital in the filled levels. The shells that distant atoms feel
    most come first.
    """
    spreads = [np.zeros((len(own.l),) * 2) for own in primitives]
    for left, right, distances, *counts in samples:
        sides = coefficients(primitives[left], primitives[right], waves, distances, _RIDGE)
        for (own, other), values, count in zip(((left, right), (right, left)), sides, counts, strict=True):
            weights = np.sqrt(count)[:, None, None, None] * product_uses(uses[own], uses[other])
            _add_spread(primitives[own], values * weights, spreads[own])
    return [
        _components(own, waves, spread, smallest) for own, spread in zip(primitives, spreads, strict=True)
    ]


def product_uses(left: FloatArray, right: FloatArray) -> FloatArray:
    """How much each product counts, as [i, j]. One orbital meets the density, and the other any level of interest."""
    return np.maximum(np.outer(left, in_any_level(right)), np.outer(in_any_level(left), right))


def in_any_level(uses: FloatArray) -> FloatArray:
    """The typical coefficient of each orbital in the levels near the gap, from that in the filled ones."""
    return np.maximum(uses, _LEAST_USE)


def _add_spread(species: Species, values: FloatArray, spread: FloatArray) -> None:
    """Add Σ C Cᵀ between the shells of each l, for coefficients [distance, P, i, j]."""
    for l in np.unique(species.l).tolist():
        shells = np.flatnonzero(species.l == l)
        own = values[:, species.starts[shells[0]] : species.starts[shells[-1] + 1]]
        own = own.reshape(len(values), len(shells), -1)
        spread[shells[:, None], shells] += (own @ own.swapaxes(1, 2)).sum(axis=0) / (2 * l + 1)


def _components(
    species: Species, waves: Waves, spread: FloatArray, smallest: float
) -> tuple[Species, FloatArray]:
    """The species with its principal shells, and the typical coefficient of a function of each."""
    far_metric = waves.metric / (1 + (waves.k / _FAR_WAVE) ** 2) ** 3
    felt = species.transforms * far_metric @ species.transforms.T
    rows, l_of_row = [], []
    for l in np.unique(species.l).tolist():
        shells = np.flatnonzero(species.l == l)
        squares, axes = np.linalg.eigh(spread[shells[:, None], shells])
        kept = squares > smallest**2
        kept[-1] |= l == 0
        own = np.zeros((kept.sum(), len(species.l)))
        own[:, shells] = axes[:, kept].T
        # Within the same span, the far field is gathered in as few shells as can hold it.
        rows.append(np.linalg.eigh(own @ felt @ own.T)[1].T @ own)
        l_of_row += [l] * len(own)
    mixing = np.vstack(rows)
    squares = np.einsum("sp,pq,sq->s", mixing, spread, mixing)
    order = np.argsort(-squares * np.einsum("sp,pq,sq->s", mixing, felt, mixing), kind="stable")
    return species.combined(np.array(l_of_row)[order], mixing[order]), np.sqrt(squares[order])
