"""The interaction v(r) of two electrons, which users call the kernel: its forms, its factor in k space, and its range.

| Form        | v(r)               | s(k), the ratio of its transform to 4π/k² |
| ----------- | ------------------ | ----------------------------------------- |
| `PLAIN`     | 1/r                | 1                                         |
| `ERFC`      | erfc(ωr)/r         | 1 - exp(-k²/4ω²)                          |
| `ERF`       | erf(ωr)/r          | exp(-k²/4ω²)                              |
| `YUKAWA`    | exp(-ωr)/r         | k²/(k² + ω²)                              |
| `TRUNCATED` | 1/r up to a radius | 1 - cos(k × radius)                       |

What compiled code needs of it is in `quartets.far_field`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

PLAIN, ERFC, ERF, YUKAWA, TRUNCATED = range(5)
_FORMS = {"erfc": ERFC, "erf": ERF, "yukawa": YUKAWA}
_LEAST_OMEGA = 1e-20  # a smaller one changes no digit of an integral, and its meshes' periods would overflow


class Interaction(NamedTuple):
    """One of the forms, with ω in 1/bohr or the radius in bohr. The parameter that it lacks is 0."""

    form: int = PLAIN
    omega: float = 0.0
    radius: float = 0.0

    @classmethod
    def of(cls, settings: Settings) -> "Interaction":
        """The interaction that the settings `kernel` and `omega` name."""
        return cls(_FORMS[settings.kernel], max(settings.omega, _LEAST_OMEGA)) if settings.omega else cls()

    @classmethod
    def for_exchange(cls, system: System, settings: Settings, kmesh: Sequence[int]) -> "Interaction":
        """The interaction in K. In a solid, 1/r ends at the sphere that has the volume of the mesh's supercell.

        That is the rule of Spencer and Alavi, Phys. Rev. B 77, 193110 (2008).
        """
        check_kernel(system, settings, exchange_only=True)
        if settings.omega or system.cell is None or not system.periodic:
            return cls.of(settings)
        volume = abs(float(np.linalg.det(system.cell))) * math.prod(kmesh)
        return cls(TRUNCATED, radius=(3 * volume / (4 * math.pi)) ** (1 / 3))

    @property
    def has_range(self) -> bool:
        """Whether v falls off faster than any power of r."""
        return self.form not in (PLAIN, ERF)

    def reach(self, share: float) -> float:
        """About the distance past which v is less than this share of 1/r."""
        if self.form in (ERFC, YUKAWA):
            return (-math.log(share)) ** (0.5 if self.form == ERFC else 1) / self.omega
        return self.radius if self.has_range else math.inf

    def factor(self, k: FloatArray) -> FloatArray:
        """s(k). That of erfc is Eq. (41) of Toyoda and Ozaki, J. Chem. Phys. 130, 124114 (2009)."""
        if self.form == ERFC:  # expm1 keeps the digits that 1 - exp(...) loses at small k
            return -np.expm1(-((k / (2 * self.omega)) ** 2))
        if self.form == ERF:
            return np.exp(-((k / (2 * self.omega)) ** 2))
        if self.form == YUKAWA:
            return k**2 / (k**2 + self.omega**2)
        return 2 * np.sin(k * self.radius / 2) ** 2 if self.form == TRUNCATED else np.ones_like(k)


def check_kernel(system: System, settings: Settings, exchange_only: bool = False) -> None:
    """Refuse an interaction that cannot be summed over a lattice. For K alone, that of a solid may be 1/r."""
    if not system.periodic or Interaction.of(settings).has_range:
        return
    if settings.omega:
        raise InputError(
            "a crystal cannot take the kernel erf: it falls off as 1/r, so its lattice sums do not converge. "
            "Use erfc or yukawa"
        )
    if not exchange_only:
        raise InputError(
            "a crystal needs a screened kernel, such as omega = 0.11: the bare 1/r reaches every cell, and its "
            "lattice sums do not converge. For a solid's K alone, `exchange` and the hybrid pbe0 truncate it"
        )
    if not all(system.pbc):
        raise InputError(
            f"a {'sheet' if sum(system.pbc) == 2 else 'chain'} needs a screened kernel, such as omega = 0.11: the "
            "bare 1/r is truncated at the sphere that has the volume of the k mesh's supercell, and that takes "
            "three periodic directions"
        )
