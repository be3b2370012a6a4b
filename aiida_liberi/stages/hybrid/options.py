"""What a user may choose in a hybrid calculation. The command line and the AiiDA inputs read it here."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from aiida_liberi.engine.settings import DECLARATIONS, Declaration, Settings
from aiida_liberi.errors import InputError

# For each hybrid: the fraction of exact exchange and ω in 1/bohr; and the semilocal functional that it is built on.
FUNCTIONALS = {"hse06": (0.25, 0.11), "pbe0": (0.25, 0.0), "hsesol": (0.25, 0.11)}
BASES = {"hse06": "pbe", "pbe0": "pbe", "hsesol": "pbesol"}
MEV = 3.674932e-5  # hartree
EV = 1000 * MEV
FINEST_STEP = 0.03  # bohr
TIGHTEST_FIT = 1e-5  # hartree: for a tighter tolerance, the exact engine corrects the pair-local fit

OPTIONS = {
    "functional": Declaration(str, (), "The hybrid functional.", choices=tuple(FUNCTIONALS)),
    "fraction": Declaration(
        float, (), "The share of exact exchange, in place of the functional's.", limits=(0, 1)
    ),
    "omega": Declaration(float, (), "The screening in 1/bohr, in place of the functional's.", limits=(0, 10)),
    "self_consistent": Declaration(bool, (), "Update the density until it fits the hybrid Hamiltonian."),
    "max_steps": Declaration(int, (), "The most builds of the exchange matrix.", limits=(1, 1000)),
    "tolerance": Declaration(
        float,
        (),
        "The error that the exchange matrix may cause in a level near the gap, in hartree.",
        limits=DECLARATIONS["tolerance"].limits,
    ),
    "grid_step": Declaration(
        float, (), "Spacing of the grid of the local terms, in bohr.", limits=(FINEST_STEP, 1)
    ),
    "symmetry": Declaration(bool, (), "Use the symmetry that the run's atoms and Hamiltonian have."),
}


@dataclass(frozen=True, kw_only=True)
class HybridOptions:
    """The `OPTIONS`, and the Γ-centred `kmesh`. What is left at None is chosen by `planning.completed`."""

    functional: str = "hse06"
    fraction: float | None = None
    omega: float | None = None
    kmesh: Sequence[int] | None = None
    self_consistent: bool = True
    max_steps: int = 20
    tolerance: float | None = None
    grid_step: float | None = None
    symmetry: bool = True

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            value = getattr(self, name)
            if value is not None or getattr(HybridOptions, name) is not None:
                value = value.lower() if isinstance(value, str) else value
                object.__setattr__(self, name, declared.checked(name, value))

    @property
    def base(self) -> str:
        """The semilocal functional of which the hybrid replaces a share of the exchange."""
        return BASES[self.functional]

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "HybridOptions":
        """Options from a mapping. An unknown key is an error."""
        known = [item.name for item in fields(cls)]
        if unknown := [key for key in values if key not in known]:
            raise InputError(f"unknown option {unknown[0]!r}: the options are {', '.join(known)}")
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """The options as plain values, without those that are None."""
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class HybridPlan(HybridOptions):
    """Options with nothing left to choose."""

    fraction: float
    omega: float
    kmesh: Sequence[int]
    tolerance: float
    grid_step: float

    @property
    def mesh(self) -> tuple[int, int, int]:
        """The k mesh as a tuple."""
        return self.kmesh[0], self.kmesh[1], self.kmesh[2]

    @property
    def uses_overlaps(self) -> bool:
        """Whether the exact engine computes all of K, and so needs the pair densities of the whole system."""
        return self.tolerance < TIGHTEST_FIT

    @property
    def fit_tolerance(self) -> float:
        """The tolerance of the pair-local fit."""
        return max(self.tolerance, TIGHTEST_FIT)

    def settings(self) -> Settings:
        """The settings of the exact engine."""
        return Settings(tolerance=self.tolerance, omega=self.omega, symmetry=self.symmetry)
