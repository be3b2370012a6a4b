"""The integrals behind a PySCF molecule: those at hand, and those that are computed when PySCF asks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from aiida_liberi.api.integrals import eri
from aiida_liberi.api.pyscf_bridge.multipoles import multipole_matrices
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.system import System


@dataclass(eq=False)
class Integrals:
    """A molecule's Hamiltonian in one convention.

    `packed` holds the repulsion integrals, which were computed to `tolerance` and have about the given `error`.
    """

    system: System
    hamiltonian: Hamiltonian
    packed: FloatArray
    tolerance: float
    error: float
    convention: str
    workers: Any
    _screened: dict[float, FloatArray] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a cluster's client, which cannot be pickled, and what can be computed again."""
        return vars(
            replace(self, workers=self.workers if isinstance(self.workers, int) else None, _screened={})
        )

    @cached_property
    def multipoles(self) -> FloatArray:
        """M[a, b, i, j] = ⟨i|u_a u_b|j⟩ for u = (1, x, y, z)."""
        matrices = multipole_matrices(self.system, max(min(self.tolerance, 1e-8), 1e-9), self.workers)
        return Convention(self.system, self.convention).apply(matrices)

    def repulsion(self, omega: float) -> FloatArray:
        """The packed integrals of PySCF's kernel: 1/r, erf(ωr)/r for ω > 0, and erfc(|ω|r)/r for ω < 0."""
        if not omega:
            return self.packed
        if (size := abs(omega)) not in self._screened:
            self._screened = {
                size: eri(self.system, self.tolerance, size, True, self.convention, self.workers)
            }
        return self._screened[size] if omega < 0 else self.packed - self._screened[size]
