"""One integral of four orbitals, as the papers define it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from aiida_liberi.api.arguments import prepare
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.stages.integrate.single import single_block


@dataclass(frozen=True, eq=False)
class Orbital:
    """f(r) Y_lm of one shell, centred at `position`, in bohr."""

    shell: Shell
    m: int
    position: FloatArray

    def __post_init__(self) -> None:
        if not isinstance(self.shell, Shell):
            raise InputError(
                f"an Orbital takes one Shell, such as basis.shells[0], not {type(self.shell).__name__}"
            )
        if not isinstance(self.m, Integral) or abs(self.m) > self.shell.l:
            raise InputError(
                f"m must be a whole number from {-self.shell.l} to {self.shell.l}, not {self.m!r}"
            )
        object.__setattr__(self, "position", real_array(self.position, "the position"))
        if self.position.shape != (3,):
            raise InputError(f"the position must be three numbers, but has shape {self.position.shape}")


@dataclass(frozen=True, eq=False)
class IntegralResult:
    """An integral in hartree, its derivatives as [centre, axis] if they were asked for, and their likely error."""

    value: float | complex
    gradient: np.ndarray | None
    error_estimate: float


def integral(
    a: Orbital,
    b: Orbital,
    c: Orbital,
    d: Orbital,
    omega: float | None = None,
    harmonics: str = "complex",
    derivatives: bool = False,
    *,
    conjugate: bool = False,
    tolerance: float | None = None,
    settings: Mapping[str, Any] | None = None,
) -> IntegralResult:
    """∫∫ a(r) b(r) v(|r - r'|) c(r') d(r'): Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010), Eq. (19).

    Parameters
    ----------
    omega
        Use v = erfc(ωr)/r, or what the setting ``"kernel"`` names, and not 1/r.
    harmonics
        ``"complex"``, with the Condon-Shortley phase, or ``"real"``.
    derivatives
        Also give the derivatives with respect to the four centres, each moved by itself.
    conjugate
        Conjugate the first and the fourth orbital, as in that paper's Eq. (1).
    tolerance
        The largest absolute error, by default 1e-9.
    settings
        Further settings by name, as for `eri`.
    """
    orbitals = (a, b, c, d)
    if not all(isinstance(orbital, Orbital) for orbital in orbitals):
        raise InputError("integral takes four Orbital objects")
    if harmonics not in ("complex", "real"):
        raise InputError(f"harmonics must be 'complex' or 'real', not {harmonics!r}")
    bases = {label: Basis([orbital.shell]) for label, orbital in zip("abcd", orbitals, strict=True)}
    system = System(list(bases), [orbital.position for orbital in orbitals], bases)
    tolerance = (settings or {}).get("tolerance", 1e-9) if tolerance is None else tolerance
    chosen, _ = prepare(system, tolerance, omega, 1, settings)
    block, gradients, estimate = single_block(system, chosen, derivatives)
    weights = [_in_real_harmonics(orbital, harmonics) for orbital in orbitals]
    if conjugate:
        weights[0], weights[3] = weights[0].conj(), weights[3].conj()
    value = np.einsum("ijkl,i,j,k,l", block, *weights).item()
    gradient = None if gradients is None else np.einsum("cxijkl,i,j,k,l", gradients, *weights)
    return IntegralResult(value, gradient, estimate)


def _in_real_harmonics(orbital: Orbital, harmonics: str) -> np.ndarray:
    """The coefficients of an orbital in the real functions of its shell."""
    l, m = orbital.shell.l, orbital.m
    weights = np.zeros(2 * l + 1, complex if harmonics == "complex" else float)
    if harmonics == "real" or m == 0:
        weights[l + m] = 1
    else:
        weights[[l + abs(m), l - abs(m)]] = np.array([1, 1j * np.sign(m)]) * (-1) ** max(m, 0) / np.sqrt(2)
    return weights
