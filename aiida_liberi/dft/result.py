"""A run with a hybrid functional on top of it: the new Hamiltonian, and what was found on the way."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.dft.bands.levels import RELEASED_TRUST, Eigenproblem, Trust, batches, levels_at
from aiida_liberi.dft.matrices.bloch import checked_k
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray


@dataclass(frozen=True)
class Step:
    """One build of the exchange matrix K, and the Hamiltonian that it led to.

    `gap` is that on the k mesh. `change` is the farthest that a level near the Fermi level moved in this step.
    """

    gap: float
    change: float
    moment: float


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The numbers of a hybrid calculation. Energies are in hartree, for one cell.

    Attributes
    ----------
    options
        The fields of `HybridOptions`, with all that was left to us filled in.
    before, after
        The band edges, Fermi level and magnetic moment of the run itself and of the hybrid.
    gap_error
        An estimate of the gap's error, or in a metal of the error of the levels as measured from the Fermi level.
        `gap_errors` has its parts, by their cause.
    exact_exchange
        -½ Σ_spin tr(D K), not yet scaled by the fraction.
    semilocal_exchange
        The short-range semilocal exchange energy that a fraction of it replaces.
    energy_correction
        What to add to the run's total energy.
    converged
        False only if a self-consistent loop ran out of steps.
    missing_cores
        The species whose core density was not known, and was taken as zero.
    """

    options: dict[str, Any]
    before: Edges
    after: Edges
    gap_error: float
    gap_errors: dict[str, float]
    exact_exchange: float
    semilocal_exchange: float
    energy_correction: float
    converged: bool
    steps: list[Step]
    missing_cores: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The findings as finite, plain values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Findings":
        """The reverse of `to_dict`."""
        nested: dict[str, Any] = {name: Edges(**values[name]) for name in ("before", "after")}
        nested["steps"] = [Step(**step) for step in values["steps"]]
        return cls(**{**values, **nested})


@dataclass(frozen=True, eq=False, repr=False)
class HybridResult:
    """What `hybrid` returns. Energies are in hartree.

    `correction` holds what the hybrid adds to the run's H(T) of each spin, in the standard order. `trust` says how it
    is treated where the orbitals are nearly dependent.
    """

    run: Run
    correction: Blocks
    findings: Findings
    trust: Trust = RELEASED_TRUST

    def __repr__(self) -> str:
        return f"<HybridResult of {self.run.name}: gap {self.gap_before:.5f} → {self.gap:.5f} hartree>"

    @property
    def gap(self) -> float:
        """The band gap over the whole Brillouin zone and both spins.

        It is 0 for a metal. A doped semiconductor has that of its host, and `findings.after.carriers` is not 0.
        """
        return self.findings.after.gap

    @property
    def gap_before(self) -> float:
        """The band gap of the run itself."""
        return self.findings.before.gap

    @property
    def exact_exchange(self) -> float:
        """-½ Σ_spin tr(D K) for one cell, not yet scaled by the fraction."""
        return self.findings.exact_exchange

    def hamiltonian(self, k: ArrayLike | None = None) -> np.ndarray:
        """The hybrid H(k) in the run's convention, as (spins, n, n), or as (spins, points, n, n) for rows of k."""
        run = self.run
        given = checked_k(run.system, k)
        points = np.atleast_2d(given)
        problem = Eigenproblem(run.hamiltonian_blocks, run.overlap_blocks, self.correction, self.trust)
        parts = [
            run.order.apply(problem.matrices(points[batch])) for batch in batches(points, run.system.size)
        ]
        return np.concatenate(parts, axis=1) if given.ndim == 2 else parts[0][:, 0]

    def levels(self, k: ArrayLike | None = None) -> FloatArray:
        """The hybrid eigenvalues, in the form of `Run.levels`."""
        run = self.run
        points = checked_k(run.system, k)
        return levels_at(run.hamiltonian_blocks, run.overlap_blocks, points, self.correction, self.trust)
