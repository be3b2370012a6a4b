"""Every numerical setting, declared once. The command line, the AiiDA inputs and the docs read it here."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from aiida_liberi.errors import InputError

STAGES = ("transform_orbitals", "build_overlaps", "integrate")
MAX_L = 64
TIGHTEST = 1e-12
# The settings that change the integrals themselves, and not their accuracy.
OF_INTERACTION = ("omega", "kernel")
CUTOFFS = ("lmax", "lmax_gl", "ngl", "ngrid")  # each follows from the tolerance, unless it is given


@dataclass(frozen=True)
class Declaration:
    """What a setting means, which values it takes, and which stages read it."""

    kind: type
    stages: tuple[str, ...]
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None

    def checked(self, name: str, value: Any) -> Any:
        """`value` as a plain Python object, if the setting can take it."""
        if self.limits is None:
            allowed = self.choices or (True, False)
            if not isinstance(value, self.kind) or value not in allowed:
                raise InputError(f"{name} must be one of {', '.join(map(str, allowed))}, not {value!r}")
            return value
        low, high = self.limits
        is_number = isinstance(value, Integral if self.kind is int else Real) and not isinstance(value, bool)
        if not is_number or not low <= value <= high:
            noun = "a whole number" if self.kind is int else "a number"
            raise InputError(f"{name} must be {noun} from {low:g} to {high:g}, not {value!r}")
        return self.kind(value)


def _setting(default: Any, kind: type, stages: tuple[str, ...], help: str, **values: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(kind, stages, help, **values)})


_TRANSFORM, _OVERLAPS, _INTEGRATE = ((stage,) for stage in STAGES)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run. A cut-off left at None comes from `tolerance`; a given one is obeyed."""

    tolerance: float = _setting(
        1e-6,
        float,
        STAGES,
        "Largest absolute error of any integral, or of any element of J, K or a force, in hartree.",
        limits=(TIGHTEST, 1e-1),
    )
    sbt: str = _setting(
        "linear", str, _TRANSFORM, "The fast spherical Bessel transform.", choices=("linear", "log")
    )
    ngrid: int | None = _setting(
        None, int, _TRANSFORM, "Points of the transform's radial mesh.", limits=(16, 2**20)
    )
    centers: str = _setting(
        "auto",
        str,
        _OVERLAPS,
        "Expansion centre of a pair: where it needs the lowest orders (auto), the midpoint (C1), "
        "or weighted by 1/<r²> (C2) or by <∇²>/<r²> (C3).",
        choices=("C1", "C2", "C3", "auto"),
    )
    lmax: int | None = _setting(
        None, int, _OVERLAPS, "Highest l, inclusive, in the expansion of a pair.", limits=(0, MAX_L)
    )
    route: str = _setting(
        "direct",
        str,
        _OVERLAPS,
        "Sample the orbitals from their tables (direct), or through the papers' Γ and α functions (alpha).",
        choices=("direct", "alpha"),
    )
    split_cores: bool = _setting(
        True, bool, _OVERLAPS, "Expand sharp cores around their own nuclei where one centre converges slowly."
    )
    omega: float | None = _setting(
        None,
        float,
        _INTEGRATE,
        "The ω of `kernel`, in 1/bohr. Without it the kernel is 1/r.",
        limits=(0, 1e3),
    )
    kernel: str = _setting(
        "erfc",
        str,
        _INTEGRATE,
        "The interaction that omega selects: erfc(ωr)/r, erf(ωr)/r, or exp(-ωr)/r (yukawa).",
        choices=("erfc", "erf", "yukawa"),
    )
    lmax_gl: int | None = _setting(
        None, int, _INTEGRATE, "Highest l, inclusive, in the final sum.", limits=(0, MAX_L)
    )
    ngl: int | None = _setting(
        None, int, _INTEGRATE, "Gauss-Laguerre nodes of the final integral over k.", limits=(2, 320)
    )
    quadrature: str = _setting(
        "product",
        str,
        _INTEGRATE,
        "Weights of the ngl nodes: exact in the Bessel function (product), or the papers' own rule (plain).",
        choices=("product", "plain"),
    )
    density_screening: bool = _setting(
        True, bool, _INTEGRATE, "For J, K and forces, spend less on blocks that meet a small density."
    )
    symmetry: bool = _setting(
        True, bool, _INTEGRATE, "For J, K and forces, compute blocks that symmetry makes equal only once."
    )
    ri_threshold: float = _setting(
        1e-5, float, _INTEGRATE, "Pruning threshold of an automatic auxiliary basis.", limits=(1e-12, 1e-1)
    )

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is not None or item.default is not None:
                object.__setattr__(self, item.name, DECLARATIONS[item.name].checked(item.name, value))
        if self.omega == 0 and self.kernel != "erf":  # 1/r has one name, so that queries find it
            object.__setattr__(self, "omega", None)
            object.__setattr__(self, "kernel", Settings.kernel)
        if not self.omega and self.kernel != Settings.kernel:
            raise InputError(f"the kernel {self.kernel} needs an omega above 0, in 1/bohr")

    def automatic(self, tolerance: float) -> "Settings":
        """The settings that give the same integrals at some tolerance, with every other choice left to it."""
        return Settings(tolerance=tolerance, omega=self.omega, kernel=self.kernel)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], stage: str | None = None) -> "Settings":
        """Settings from a mapping. An unknown key, or one that `stage` does not read, is an error."""
        known = names(stage)
        for key in values:
            if key in DECLARATIONS and key not in known:
                raise InputError(f"{key!r} is a setting of {DECLARATIONS[key].stages[0]}, not of {stage}")
            if key not in known:
                close = difflib.get_close_matches(str(key), known, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
                raise InputError(f"unknown setting {key!r}: {hint}")
        return cls(**values)

    def to_dict(self, stage: str | None = None) -> dict[str, Any]:
        """The settings that `stage` reads, or all of them, without those that are None."""
        return {name: value for name in names(stage) if (value := getattr(self, name)) is not None}


DECLARATIONS: dict[str, Declaration] = {item.name: item.metadata["declaration"] for item in fields(Settings)}


def names(stage: str | None = None) -> list[str]:
    """The names of the settings that `stage` reads, or of all."""
    return [name for name, declared in DECLARATIONS.items() if stage is None or stage in declared.stages]


def has_fixed_cutoffs(settings: Settings) -> bool:
    """Whether some cut-off ignores the tolerance: one of `CUTOFFS` is given, or the quadrature is the papers'."""
    return settings.quadrature == "plain" or any(getattr(settings, name) is not None for name in CUTOFFS)
