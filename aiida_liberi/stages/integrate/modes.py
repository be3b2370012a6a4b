"""What the integrate stage can be asked for, and which of those requests go together."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.orbitals import checked_orbitals
from aiida_liberi.engine.density import Density, checked_density
from aiida_liberi.engine.interaction import check_kernel
from aiida_liberi.engine.lattice import require_molecule
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError


def check_for_stress(system: System) -> None:
    """Refuse the stress of a molecule."""
    if not system.periodic:
        raise InputError(
            "a stress needs a crystal, a sheet or a chain, but the system has no periodic direction"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Mode:
    """What is asked of the integrate stage. With no density, orbitals or auxiliary basis, that is the integrals.

    `auxiliary` is ``"auto"``, or holds the species or elements that have an auxiliary basis. `stress` implies `forces`.
    """

    derivatives: bool = False
    density: np.ndarray | None = None
    kmesh: Sequence[int] | None = None
    forces: bool = False
    stress: bool = False
    auxiliary: Collection[str] | str | None = None
    orbitals: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "forces", self.forces or self.stress)

    @property
    def result(self) -> str:
        """What comes out: ``integrals``, ``orbital_integrals``, ``jk`` or ``factor``."""
        if self.orbitals is not None:
            return "orbital_integrals"
        if self.density is not None:
            return "jk"
        return "integrals" if self.auxiliary is None else "factor"

    def check(self, system: System, settings: Settings) -> None:
        """Raise `InputError` unless this can be done for this system."""
        if self.orbitals is not None:
            if self.density is not None or self.derivatives or self.auxiliary is not None:
                raise InputError("chosen orbitals go with no density, derivatives or auxiliary basis")
            checked_orbitals(self.orbitals, system.size)
        if self.stress:
            check_for_stress(system)
            if self.density is None:
                raise InputError("a stress needs a density, but none is given")
        if self.density is None and (self.forces or self.kmesh is not None):
            raise InputError(
                f"{'forces need' if self.forces else 'a k mesh needs'} a density, but none is given"
            )
        if self.density is not None and self.derivatives:
            raise InputError("with a density no integrals are stored, nor their derivatives: ask for forces")
        if self.auxiliary is not None:
            self._check_auxiliary(system, self.auxiliary)
        check_kernel(system, settings)
        if self.density is not None:
            checked_density(system, self.density, self.kmesh)
        if self.density is not None and self.forces and (np.iscomplexobj(self.density) or self.kmesh):
            from aiida_liberi.stages.integrate.forces import check_for_forces  # loads Numba

            check_for_forces(Density.of(system, self.density, self.kmesh))

    def _check_auxiliary(self, system: System, auxiliary: Collection[str] | str) -> None:
        require_molecule(system)
        if self.derivatives or self.forces:
            raise InputError("the resolution of the identity gives neither derivatives nor forces")
        for symbol, element in zip(system.symbols, system.elements, strict=True):
            if auxiliary != "auto" and symbol not in auxiliary and element not in auxiliary:
                raise InputError(
                    f"no auxiliary basis for {symbol}: there is one only for {', '.join(auxiliary)}"
                )
