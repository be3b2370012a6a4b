"""Take apart the matrices of a Γ-only run, which holds only Σ_T M(T) for each pair of atoms.

We compute S(T) and rebuild H(T). Only the small rest of the sum needs a guess at its cell, so the sums stay the run's.
"""

from dataclasses import replace

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.dft.matrices.relinking import folded
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms.ions import projector_reach
from aiida_liberi.engine.common.arrays import IntArray

# bohr: a link's share of the rest falls by e over this length. The rest comes from the code's grid, and is largest
# where the orbitals overlap most. Images that are equally far share it equally, which keeps the symmetry.
_FALL_OFF = 0.5


def spread_out(run: Run, overlap: Blocks) -> Run:
    """A folded run on all the links that its H(T) can have, given our S(T). Its H is right only at Γ."""
    system = run.system
    reach = projector_reach(run.ingredients.pseudopotentials)
    radii = np.array([max(shell.cutoff for shell in system.bases[symbol]) for symbol in system.symbols])
    pattern = Pattern.within(system, radii + reach).union(overlap.pattern)
    hamiltonian = with_sums_of(run, Blocks.zeros(pattern, run.spins), run.hamiltonian_blocks)
    spread = run.with_matrices(
        hamiltonian, with_sums_of(run, overlap.on(pattern), run.overlap_blocks), run.filling
    )
    density = run.ingredients.density
    if density is not None:  # At Γ the density matrix is the same for every cell.
        links = spread.overlap_blocks.pattern
        density = _copied(density, links, np.ones(len(links)))
    return spread.with_ingredients(density=density)


def with_sums_of(run: Run, ours: Blocks, theirs: Blocks) -> Blocks:
    """Our matrices, changed so that their sums over all cells are those of the run's matrices `theirs`."""
    pattern = ours.pattern
    rest = folded(ours).scaled(-1.0)
    rest.add(folded(theirs))
    pairs = _pairs(rest.pattern, pattern)
    lengths = np.linalg.norm(pattern.bonds(run.system), axis=1)
    shortest = np.full(len(rest.pattern), np.inf)
    np.minimum.at(shortest, pairs, lengths)
    weights = np.exp((shortest[pairs] - lengths) / _FALL_OFF)
    shares = weights / np.bincount(pairs, weights)[pairs]
    return replace(ours, values=ours.values + _copied(rest, pattern, shares).values)


def _pairs(home: Pattern, pattern: Pattern) -> IntArray:
    """For each link of a pattern, that between the same atoms in a pattern of the home cell."""
    return home.find(pattern.first, pattern.second, np.zeros_like(pattern.cells))


def _copied(home: Blocks, pattern: Pattern, factors: np.ndarray) -> Blocks:
    """Each link's factor times the block between the same atoms in the home cell."""
    pairs = _pairs(home.pattern, pattern)
    lengths = np.diff(pattern.starts)
    within = np.arange(pattern.elements) - np.repeat(pattern.starts[:-1], lengths)
    places = np.repeat(home.pattern.starts[pairs], lengths) + within
    factors = np.repeat(np.where(pairs == MISSING, 0.0, factors), lengths)
    return Blocks(pattern, factors * home.values.take(places, axis=1, mode="clip"))
