"""Choose few auxiliary functions for each species: the principal components of a nearly complete fit.

Each product counts by how much of it the electrons use, and by how often its distance occurs.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.local_fit.coefficients import batches_of, coefficients
from aiida_liberi.engine.local_fit.radial import Species
from aiida_liberi.engine.local_fit.waves import Waves

_RIDGE = 1e-4  # larger than that of the fit itself, so that the components are those that need no cancelling
_FAR_WAVE = 1.0  # 1/bohr: the longer waves are those that other atoms feel
# An atom has at least _FEWEST / smallest^_FEWEST_POWER auxiliary functions, about 64 at the default tolerance.
_FEWEST = 8.0
_FEWEST_POWER = 0.35
_NOISE = 1e-14  # of the largest squared coefficient: a smaller one is rounding, as those of a lone atom's high l are
_LEAST_USE = 0.3  # the coefficient that any orbital may have in an empty level near the gap


class Sample(NamedTuple):
    """Some distances between two species, and how many such neighbours each stands for around an atom of either."""

    left: int
    right: int
    distances: FloatArray
    around_left: FloatArray
    around_right: FloatArray


def spreads_of(
    primitives: list[Species], waves: Waves, samples: list[Sample], uses: list[FloatArray]
) -> list[FloatArray]:
    """For each species, Σ C Cᵀ between its primitive shells, over the products of an atom.

    `uses` has the typical coefficient of each orbital in the filled levels.
    """
    spreads = [np.zeros((len(own.l),) * 2) for own in primitives]
    for left, right, distances, *counts in samples:
        for batch in batches_of(primitives[left], primitives[right], len(distances)):
            sides = coefficients(primitives[left], primitives[right], waves, distances[batch], _RIDGE)
            for (own, other), values, count in zip(
                ((left, right), (right, left)), sides, counts, strict=True
            ):
                values *= np.sqrt(count[batch])[:, None, None, None] * product_uses(uses[own], uses[other])
                _add_spread(primitives[own], values, spreads[own])
    return spreads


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


def principal_shells(
    species: Species, waves: Waves, spread: FloatArray, smallest: float
) -> tuple[Species, FloatArray]:
    """The species with the components whose coefficients exceed `smallest`, and the typical coefficient of each shell.

    The shells that distant atoms feel most come first.
    """
    far_metric = waves.metric / (1 + (waves.k / _FAR_WAVE) ** 2) ** 3
    felt = species.transforms * far_metric @ species.transforms.T
    components = {}
    for l in np.unique(species.l).tolist():
        shells = np.flatnonzero(species.l == l)
        components[l] = shells, *np.linalg.eigh(spread[shells[:, None], shells])
    every = np.sort(np.concatenate([np.repeat(own[1], 2 * l + 1) for l, own in components.items()]))
    # Where few functions would do for the products, they still miss the many weak ones of a dense solid alike.
    fewest = min(math.ceil(_FEWEST * smallest**-_FEWEST_POWER), len(every))
    least = max(min(smallest**2, every[-fewest]), _NOISE * every[-1])
    rows, l_of_row = [], []
    for l, (shells, squares, axes) in components.items():
        own = np.zeros((np.count_nonzero(squares >= least), len(species.l)))
        own[:, shells] = axes[:, squares >= least].T
        # Within the same span, the far field is gathered in as few shells as can hold it.
        rows.append(np.linalg.eigh(own @ felt @ own.T)[1].T @ own)
        l_of_row += [l] * len(own)
    mixing = np.vstack(rows)
    squares = np.einsum("sp,pq,sq->s", mixing, spread, mixing)
    order = np.argsort(-squares * np.einsum("sp,pq,sq->s", mixing, felt, mixing), kind="stable")
    return species.combined(np.array(l_of_row)[order], mixing[order]), np.sqrt(squares[order])
