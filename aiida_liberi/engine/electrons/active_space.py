"""The Hamiltonian of the electrons in some *active* orbitals, while others stay in *frozen* ones.

With the density D^σ of the frozen orbitals of each spin, an active electron of that spin feels
F^σ = h + J[D^↑ + D^↓] - K[D^σ], and the frozen electrons add ½ Σ_σ tr D^σ (h + F^σ) to the constant energy.
"""

import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.common.orbitals import checked_orbitals, selected, side_by_side
from aiida_liberi.engine.electrons import mean_field
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.electrons.repulsion import Repulsion
from aiida_liberi.errors import InputError, InputWarning

_MARGIN = 0.02  # hartree by which an empty level must lie below an occupied one, to be warned of
_LONGEST = 10.0  # of an orbital's coefficients, beyond which a rough Fock matrix says nothing of its level


@dataclass(frozen=True, eq=False)
class ActiveSpace:
    """Orthonormal orbitals, and the electrons in them.

    Attributes
    ----------
    active
        The columns as (sets, n, m). There is one set for both spins, or one for each.
    frozen
        The occupied columns outside them, for spin up and for spin down.
    occupied
        The numbers of electrons of each spin in the active orbitals.
    """

    active: FloatArray
    frozen: tuple[FloatArray, FloatArray]
    occupied: tuple[int, int]

    @classmethod
    def of(cls, own: Hamiltonian, orbitals: ArrayLike, frozen: Any = None) -> "ActiveSpace":
        """Check a user's orbitals. `frozen` is columns, one or two sets of them, or a number of leading `orbitals`.

        The electrons of `own` include the frozen ones, unless just so many are missing from the neutral molecule.
        """
        size = len(own.overlap)
        active = checked_orbitals(orbitals, size)
        active = active.reshape(-1, *active.shape[-2:])
        if frozen is None or np.isscalar(frozen):
            count = _checked_count(own, frozen or 0, active.shape[2])
            cores, active = (active[0, :, :count], active[-1, :, :count]), active[:, :, count:]
        else:
            cores = _checked_cores(frozen, size, len(active))
        up, down = (core.shape[1] for core in cores)
        if own.left_out == up + down and up == down:
            own = own.with_electrons(own.electrons + up + down, own.spin)
        occupied = own.occupied[0] - up, own.occupied[1] - down
        if min(occupied) < 0 or not sum(occupied):
            raise InputError(
                f"{up + down} frozen electrons leave none of the {own.electrons} to one spin or to the active "
                "orbitals: count the frozen ones in the number of electrons too"
            )
        if max(occupied) > active.shape[2]:
            raise InputError(
                f"{sum(occupied)} electrons do not fit in {active.shape[2]} orbitals: "
                "give the occupied orbitals that these leave out as frozen"
            )
        for core, columns in zip(cores, active, strict=False):
            if np.abs(core.T @ own.overlap @ columns).max(initial=0) > 0.9:
                raise InputError(
                    "an orbital is both frozen and active: leave the frozen ones out of the orbitals"
                )
            own.with_electrons(0, 0).orthonormal(np.hstack([core, columns]))
        return cls(active, cores, occupied)

    @property
    def columns(self) -> FloatArray:
        """The active orbitals of all sets, side by side."""
        return side_by_side(self.active)


@dataclass(frozen=True, eq=False)
class ActiveHamiltonian:
    """The Hamiltonian in an `ActiveSpace`.

    `core` is the one-electron part as (sets, m, m), and `packed` is PySCF's ``s8`` vector of the space's `columns`.
    """

    core: FloatArray
    packed: FloatArray
    constant: float
    occupied: tuple[int, int]

    @classmethod
    def of(cls, own: Hamiltonian, space: ActiveSpace, repulsion: Repulsion) -> "ActiveHamiltonian":
        """Fold in the frozen orbitals, or else a core that the space leaves out. Warn of other occupied ones."""
        if len(space.active) == 1 and not space.frozen[0].size:
            core = mean_field.left_out_core(own, repulsion, space.active[0])
            space = replace(space, frozen=(core, core))
        densities = np.array([core @ core.T for core in space.frozen])
        fields = np.array([own.core] * 2)
        if densities.any():
            coulomb, exchange = repulsion.jk(densities[: len(space.active)])
            fields += 2 * coulomb.mean(axis=0) - exchange
        constant = own.constant + float(np.vdot(densities, own.core + fields)) / 2
        core = space.active.swapaxes(1, 2) @ fields[: len(space.active)] @ space.active
        result = cls(core, repulsion.transformed(space.columns), constant, space.occupied)
        _warn_of_holes(own, space, result, fields[0], repulsion)
        return result


def _warn_of_holes(
    own: Hamiltonian, space: ActiveSpace, result: ActiveHamiltonian, field: FloatArray, repulsion: Repulsion
) -> None:
    """Warn if, in the mean field of all electrons, an orbital outside the space lies below an occupied one in it.

    `field` is the F of spin up. The test is on that spin, and does not depend on the order of the active orbitals.
    """
    active, (up, down) = space.active[0], space.occupied
    rest = mean_field.complement(own, np.hstack([space.frozen[0], active]))
    squares, axes = np.linalg.eigh(rest.T @ rest)
    if not (rest := rest @ axes[:, squares < _LONGEST**2]).size or not up:
        return
    count = active.shape[1]
    inner = Hamiltonian(np.eye(count), result.core[0], 0.0, up + down, up - down)
    packed = result.packed if len(space.active) == 1 else selected(result.packed, np.arange(count))
    density = mean_field.annealed_density(inner, packed)
    densities = density if inner.spin else density[None] / 2
    coulomb, exchange = repulsion.jk(active @ densities @ active.T, rough=True)
    fock = field + 2 * coulomb.mean(axis=0) - exchange[0]
    filled = active @ np.linalg.eigh(densities[0])[1][:, -up:]
    highest, lowest = (
        np.linalg.eigvalsh(filled.T @ fock @ filled)[-1],
        np.linalg.eigvalsh(rest.T @ fock @ rest)[0],
    )
    if lowest < highest - _MARGIN:
        message = (
            f"the orbitals leave out occupied ones, but all {up + down} electrons go into them: an empty level "
            f"lies {highest - lowest:.2g} hartree below the highest filled one, so the energy is not that of the "
            "ground state. Give the occupied orbitals that are left out as frozen"
        )
        unless = ", unless your core Hamiltonian holds their field already" * (own.left_out is None)
        warnings.warn(message + unless, InputWarning, stacklevel=5)


def _checked_count(own: Hamiltonian, frozen: Any, columns: int) -> int:
    """A number of leading columns to freeze, which must leave an electron and an orbital."""
    most = min(own.occupied[1], (own.electrons - 1) // 2, columns - 1)
    if isinstance(frozen, Integral) and not isinstance(frozen, bool):
        count = int(frozen)
        if 0 <= count <= most or (0 < count < columns and own.left_out == 2 * count):
            return count
    raise InputError(f"frozen must be a whole number from 0 to {most}, or columns, not {frozen!r}")


def _checked_cores(frozen: Any, size: int, sets: int) -> tuple[FloatArray, FloatArray]:
    """The frozen columns of each spin. Two sets may differ in their number, and need two sets of active ones."""
    two = isinstance(frozen, list | tuple) or np.ndim(frozen) == 3
    two = two and len(frozen) == 2 and np.ndim(frozen[0]) == 2
    up, down = (real_array(each, "the frozen orbitals") for each in (frozen if two else (frozen, frozen)))
    for core in (up, down):
        if core.ndim != 2 or len(core) != size:
            raise InputError(
                f"the frozen orbitals must be columns of {size} rows, but have shape {core.shape}"
            )
    if two and sets == 1:
        raise InputError(
            "two sets of frozen orbitals need two sets of active ones, for the unrestricted form"
        )
    return up, down
