"""Choose the groups by which a density is split.

A real density has some of its system's operations exactly, others nearly, and others not at all. With groups
G₁ ⊃ G₂ ⊃ … ⊃ {1}, and Dₙ the mean of D over Gₙ,

    D = D₁ + (D₂ - D₁) + … + (D - Dₙ).

Each term has the symmetry of its group, and all but the first are small, so that screening makes them cheap.
The sum is exact for any density: the choice of the groups decides only the cost.
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.symmetry.matrices import MatrixAction

_TESTED_LINKS = 48  # the largest ones, besides each atom's own
_BROKEN = 0.5  # an operation that changes the density by this share is of no use
_COST_POWER = 1 / 3  # the cost of a term grows about as this power of its size
_TERM_COST = 2e-3  # of any further term, as a share of the cost without symmetry
_WORTHWHILE = 0.85  # the largest share of the cost without symmetry for which symmetry is used


@dataclass(frozen=True)
class _Subgroup:
    members: IntArray
    unique_share: float
    asymmetry: float


def groups_for(
    operations: Operations, density: Density, largest_defect: float, rest_cost: float = 1.0
) -> list[Operations]:
    """The cheapest chain of groups, from the largest down to the identity.

    No operation may misfit the geometry by more than `largest_defect` bohr. A block of any term but the first
    costs `rest_cost` times as much as one of the first.
    """
    usable = operations[(operations.defects <= largest_defect) & operations.keep_mesh(density.mesh)]
    if len(usable) == 1:
        return [usable]
    if density.is_two_alike:
        usable = usable.with_swaps()
    own = np.arange(len(density.system.symbols)) * (len(density.system.symbols) + 1)
    links = np.union1d(own, np.argsort(density.norms, axis=None, kind="stable")[-_TESTED_LINKS:])
    nested = _nested(usable, MatrixAction(usable, density.mesh).asymmetries(density.pieces, links))
    # For each group: the least cost of what its mean leaves of the density, and the chain that has this cost.
    rests = [(0.0, [nested[0]])]
    for group in nested[1:]:
        size = rest_cost * group.asymmetry**_COST_POWER
        options = [
            (cost + size * chain[0].unique_share + _TERM_COST, [group, *chain]) for cost, chain in rests
        ]
        rests.append(min(options, key=lambda option: option[0]))
    cost, chain = min(
        ((cost + chain[0].unique_share, chain) for cost, chain in rests), key=lambda each: each[0]
    )
    return [usable[group.members] for group in (chain if cost < _WORTHWHILE else nested[:1])]


def _nested(operations: Operations, asymmetries: np.ndarray) -> list[_Subgroup]:
    """Ever larger groups from the identity on, each with the best operation that the last one lacks."""
    nested, generators = [_Subgroup(np.zeros(1, np.int64), 1.0, 0.0)], list[int]()
    # Rounding keeps the order of the exact operations from depending on the noise in the density.
    for g in np.argsort(asymmetries.round(9), kind="stable").tolist():
        if asymmetries[g] < _BROKEN and g not in nested[-1].members:
            members = operations.generated([*generators, g])
            if members is not None:
                generators.append(g)
                nested.append(
                    _Subgroup(members, operations[members].unique_share, asymmetries[members].max())
                )
    return nested
