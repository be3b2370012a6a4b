"""The results of the three stages: transform-orbitals, build-overlaps and integrate."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError

if TYPE_CHECKING:  # reading a result loads no compiled code
    from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
    from aiida_liberi.engine.overlaps.pairs import PairList
    from aiida_liberi.engine.overlaps.placed import Placed
    from aiida_liberi.engine.sbt.orbitals import TransformedBasis


@dataclass(frozen=True, eq=False)
class Transforms:
    """The result of transform-orbitals."""

    bases: Mapping[str, "TransformedBasis"]
    settings: Settings


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The result of build-overlaps. Pair n has the expansion `densities[density_of[n]]`.

    `settings` holds those of the first two stages.
    """

    transforms: Transforms
    settings: Settings
    pairs: "PairList"
    densities: list["PairDensity"]
    density_of: IntArray

    @property
    def system(self) -> System:
        """The atoms and their bases."""
        return self.pairs.system

    @cached_property
    def placed(self) -> "Placed":
        """The pairs, ready for the block kernel."""
        from aiida_liberi.engine.overlaps.placed import Placed

        return Placed([self.densities[n] for n in self.density_of], self.pairs.origins, self.pairs.bonds)

    @property
    def error(self) -> float:
        """0 if every expansion met the tolerance, and otherwise the largest bound that did not."""
        return max((density.error for density in self.densities), default=0.0)

    def builder(self, settings: Settings | None = None) -> "PairBuilder":
        """A builder of further pairs of these bases, by default with the same settings."""
        from aiida_liberi.engine.overlaps.builder import PairBuilder

        return PairBuilder.of(self.transforms.bases, settings or self.settings)

    def followed_by(self, settings: Settings) -> Settings:
        """The settings of all three stages: those of these overlaps, and the integrate stage's from `settings`."""
        return replace(self.settings, **settings.to_dict("integrate"))

    def summary(self) -> dict[str, Any]:
        """Counts and cut-offs, as plain numbers."""
        parts = [part for density in self.densities for part in density.parts]
        return {
            "pairs": len(self.pairs),
            "distinct_pairs": len(self.densities),
            "highest_order": max((part.lmax for part in parts), default=0),
            "highest_wave_number": max((part.kmax for part in parts), default=0.0),
        }


@dataclass(frozen=True)
class Report:
    """What an integrate stage did.

    `integrals` counts those in the `blocks` that were not screened out, where all that an exchange of indices
    makes equal count once.
    `resumed_tasks` of the `tasks` were found finished in a checkpoint.
    """

    error_estimate: float
    functions: int
    integrals: int
    blocks: int
    settings: Settings
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    tasks: int = 0
    resumed_tasks: int = 0

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values."""
        return {**asdict(self), "settings": self.settings.to_dict()}

    def lasting(self) -> dict[str, Any]:
        """The report as plain values, without the times and counts that differ when a calculation is repeated."""
        passing = ("seconds", "cpu_seconds", "resumed_tasks")
        return {key: value for key, value in self.to_dict().items() if key not in passing}


def array_shape(system: System, packed: bool) -> tuple[int, ...]:
    """(n, n, n, n), or the length of the vector that holds each of the eight equal integrals once."""
    if system.periodic:
        raise InputError(
            "a crystal's integrals carry lattice vectors, and do not fit one array: "
            "store them as HDF5 or text, or contract them with jk"
        )
    products = system.size * (system.size + 1) // 2
    return (products * (products + 1) // 2,) if packed else (system.size,) * 4
