"""A norm-conserving pseudopotential, as tables."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.dft.functionals import functional_named
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.errors import InputError, located

_MOST_VALENCE = 120
_TAIL = 0.05  # electrons: how far r V(r) may be from -Z where the table ends


class Pseudopotential:
    """V = V_local(r) + Σ_ij Σ_m |p_i Y_lm⟩ E_ij ⟨p_j Y_lm|, in hartree and bohr, without spin-orbit coupling.

    `read_pseudopotential` makes one from a code's file.

    Parameters
    ----------
    valence
        The charge Z of the ion.
    local
        The table (r, V_local). Beyond it the potential is -Z/r.
    projectors
        The functions p_i, each as a `Shell`.
    couplings
        E_ij as a symmetric matrix, or its diagonal.
    core
        The core correction as (r, ρ) in electrons/bohr³, or None if there is none.
    functional
        The functional that it was made for, if that is known.
    name
        What to call it in messages.
    """

    def __init__(
        self,
        valence: float,
        local: tuple[ArrayLike, ArrayLike],
        projectors: Iterable[Shell] = (),
        couplings: ArrayLike = (),
        *,
        core: tuple[ArrayLike, ArrayLike] | None = None,
        functional: str | None = None,
        name: str = "the pseudopotential",
    ) -> None:
        self.name = str(name)
        with located(self.name):
            self.valence = _checked_valence(valence)
            self.local = _checked_local(local, self.valence)
            self.projectors = _checked_projectors(projectors)
            self.couplings = _checked_couplings(self.projectors, couplings)
            self.core = radial_table(core, "the core density")
            self.functional = None if functional is None else functional_named(functional)

    def __repr__(self) -> str:
        return f"<Pseudopotential {self.name}: valence {self.valence:g}, {len(self.projectors)} projectors>"


def radial_table(table: tuple[ArrayLike, ArrayLike] | None, what: str) -> Shell | None:
    """A table (r, f) as an s shell, whose spline gives f at any radius. It is None if f is zero everywhere."""
    if table is None:
        return None
    if not isinstance(table, tuple | list | np.ndarray) or not np.iterable(table) or len(table) != 2:
        raise InputError(f"expected the radii and the values of {what}, or None")
    values = real_array(table[1], what)
    return Shell(0, real_array(table[0], "the radii"), values) if values.any() else None


def _checked_valence(valence: float) -> float:
    charge = real_array(valence, "the valence charge")
    if charge.ndim or not 0 < charge <= _MOST_VALENCE:
        raise InputError(
            f"the valence charge must be a number above 0 and up to {_MOST_VALENCE}, not {valence}"
        )
    return float(charge)


def _checked_local(table: tuple[ArrayLike, ArrayLike], valence: float) -> Shell:
    local = radial_table(table, "the local potential")
    if local is None:
        raise InputError("the local potential is zero everywhere")
    charge = -local.r[-1] * local.f[-1]
    if abs(charge - valence) > _TAIL:
        raise InputError(
            f"the local potential must end as -{valence:g}/r in hartree, but ends as {-charge:.3g}/r "
            f"at {local.r[-1]:.3g} bohr"
        )
    return local


def _checked_projectors(given: Iterable[Shell]) -> tuple[Shell, ...]:
    if not np.iterable(given):
        raise InputError(f"the projectors must be a list of Shell objects, not {type(given).__name__}")
    projectors = tuple(given)
    if not all(isinstance(projector, Shell) for projector in projectors):
        raise InputError("each projector must be a Shell")
    return projectors


def _checked_couplings(projectors: tuple[Shell, ...], given: ArrayLike) -> FloatArray:
    couplings = real_array(given, "the couplings")
    if couplings.ndim == 1:
        couplings = np.diag(couplings)
    count = len(projectors)
    if couplings.shape != (count, count) or not np.allclose(couplings, couplings.T):
        raise InputError(f"{count} projectors need as many couplings, or a symmetric matrix of them")
    l = np.array([projector.l for projector in projectors])
    if couplings[l[:, None] != l].any():
        raise InputError("only projectors of one angular momentum can be coupled")
    return couplings
