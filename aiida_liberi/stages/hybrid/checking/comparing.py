"""What is left of a run's Hamiltonian when a rebuilt one is taken from it.

Three things may be left in a sound run. Each code has its own zero of energy. Across a vacuum, the code's periodic
images, a field, a dipole correction or a charged cell's background add a polynomial. Any other potential from
outside, such as a solvent's, is smooth: near each atom it is about constant.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.relinking import folded
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import System
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.parallel.resources import Resources

_QUIET = 1e-3  # hartree: with no larger element left, a polynomial is not worth its cost
_NEUTRAL = 1e-3  # electrons
_POLYNOMIAL_GRID = 1.25  # times the step: a potential so weak and smooth needs fewer points


@dataclass(frozen=True, eq=False)
class Leftover:
    """The run's H less a rebuilt one, in hartree.

    Attributes
    ----------
    elements
        What remains without the zero of energy of each spin and the polynomial.
    spin_shift
        The down spin's zero of energy less the up spin's.
    rough
        `elements` without a constant at each atom.
    spherical
        The mean over m of the blocks of `rough` within each atom. No potential whose sources lie outside the atom
        changes it.
    smooth
        The matrices of all that was taken out to make `rough`, on the links of the rebuilt Hamiltonian.
    """

    elements: Blocks
    spin_shift: float
    rough: Blocks
    spherical: FloatArray
    smooth: Blocks

    @property
    def largest(self) -> float:
        """The largest of the `elements`."""
        return float(np.abs(self.elements.values).max())

    @property
    def between_spins(self) -> float:
        """The largest half difference between the `elements` of the two spins. No electric potential has one."""
        return float(np.ptp(self.elements.values, axis=0).max() / 2)


class Comparison:
    """Compares rebuilt Hamiltonians with a run's. If that is `folded`, only their sums over all cells count."""

    def __init__(self, run: Run, symmetry: Symmetry, step: float, resources: Resources, folded: bool) -> None:
        self._run = run
        self._step = step
        self._resources = resources
        self._is_folded = folded
        self._own = self._seen(symmetry.averaged(run.hamiltonian_blocks))
        self.overlap = self._seen(run.overlap_blocks)
        self._has_polynomial: bool | None = None

    def leftover(self, rebuilt: Blocks, channels: list[int]) -> Leftover:
        """What is left of the run's Hamiltonian beside this one. `channels` says which stands for each."""
        difference = (self._own.values - self._seen(rebuilt).values)[channels]
        overlap = self.overlap.values[0]
        zeros = difference @ overlap / (overlap @ overlap)
        difference -= zeros[:, None] * overlap
        smooth = zeros[:, None] * self._run.overlap_blocks.values
        if self._has_polynomial is None:  # All that are compared must have the same freedom.
            self._has_polynomial = self._run.system.periodic < 3 and np.abs(difference).max() > _QUIET
        if self._has_polynomial:
            terms = self._seen(self._polynomials).values
            weights = np.linalg.lstsq(terms @ terms.T, terms @ difference.mean(axis=0), rcond=None)[0]
            difference -= weights @ terms
            smooth += weights @ self._polynomials.values
        elements = Blocks(self.overlap.pattern, difference)
        potentials = _on_site_traces(elements).mean(axis=0) / _on_site_traces(self.overlap)[0]
        rough = Blocks(elements.pattern, difference - _of_constants(self.overlap, potentials))
        smooth += _of_constants(self._run.overlap_blocks, potentials)
        return Leftover(
            elements=elements,
            spin_shift=float(zeros[-1] - zeros[0]),
            rough=rough,
            spherical=_spherical_parts(self._run.system, rough),
            smooth=Blocks(rebuilt.pattern, smooth),
        )

    def _seen(self, matrices: Blocks) -> Blocks:
        return folded(matrices) if self._is_folded else matrices

    @cached_property
    def _polynomials(self) -> Blocks:
        """The matrices of 1, and of the `_polynomial_terms` in the directions that are not periodic."""
        run = self._run
        step = _POLYNOMIAL_GRID * self._step
        local = LocalTerms(run, Symmetry.none(run.system), step, self._resources, double=False)
        grid = local.wedge.grid
        offsets = grid.positions(local.wedge.numbers) - run.system.positions.mean(axis=0)[:, None]
        across = grid.steps[grid.periodic :] / step @ offsets
        values = [run.overlap_blocks.values[0]]
        potential = np.zeros((1, 4, offsets.shape[1]))
        for term in _polynomial_terms(across, is_charged(run)):
            potential[0, 0] = term
            values.append(local.matrix(potential).on(run.overlap_blocks.pattern).values[0])
        return Blocks(run.overlap_blocks.pattern, np.array(values))


def _polynomial_terms(across: FloatArray, has_background: bool) -> list[FloatArray]:
    """The potentials up to the second degree in some coordinates that distant charges or a background can cause."""
    terms = [*across, *(first * second for first, second in combinations(across, 2))]
    terms += [other**2 - across[0] ** 2 for other in across[1:]]
    if has_background:
        terms.append((across**2).sum(axis=0))
    return terms


def is_charged(run: Run) -> bool:
    """Whether the electrons do not balance the ions, whose valence charges must be known."""
    return abs(sum(run.ingredients.valences[label] for label in run.ions) - run.electrons) > _NEUTRAL


def on_site_blocks(matrices: Blocks) -> list[FloatArray]:
    """Each atom's own block, as (matrices, rows, columns)."""
    return [matrices.block(link) for link in np.flatnonzero(matrices.pattern.on_site).tolist()]


def _on_site_traces(matrices: Blocks) -> FloatArray:
    """The trace of each atom's own block, as [matrix, atom]."""
    return np.column_stack([np.einsum("mii->m", block) for block in on_site_blocks(matrices)])


def _of_constants(overlap: Blocks, potentials: FloatArray) -> FloatArray:
    """The elements of a potential that has these values at the atoms and changes slowly."""
    pattern = overlap.pattern
    midway = (potentials[pattern.first] + potentials[pattern.second]) / 2
    return np.asarray(np.repeat(midway, np.diff(pattern.starts)) * overlap.values[0])


def _spherical_parts(system: System, matrices: Blocks) -> FloatArray:
    """The mean over m of the elements between each two shells of one atom and one l, all in one row."""
    weights = {}
    for label, basis in system.bases.items():
        shell, l, m = np.array([(n, own.l, m) for n, own in enumerate(basis) for m in range(2 * own.l + 1)]).T
        meet = (l[:, None] == l) & (m[:, None] == m)
        weights[label] = meet / (2 * l + 1), np.eye(len(basis.shells))[shell]
    parts = []
    for symbol, block in zip(system.symbols, on_site_blocks(matrices), strict=True):
        shares, of_shells = weights[symbol]
        parts.append((of_shells.T @ (shares * block) @ of_shells).ravel())
    return np.concatenate(parts)
