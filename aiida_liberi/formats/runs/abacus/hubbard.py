"""The Hubbard term of an ABACUS run. It acts on the first radial function of one l in each species.

``dft_plus_u 2`` has dual occupations, and so had ``dft_plus_u 1`` until ``onsite_radius`` came with version 3.6.
Since then that has projectors, which are the radial functions cut off smoothly at that radius.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from aiida_liberi.dft.ingredients import Hubbard, HubbardShell
from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.abacus.account import Account
from aiida_liberi.formats.structures.abacus_input import Parameters

HARTREE = 2 * 13.605698  # in eV, as ABACUS has it
_DEFAULT_RADII = (3.0, 5.0)  # bohr: of later versions, and of the first that had projectors
_LEAST_RADIUS = 0.2  # bohr
_WIDTHS = np.geomspace(0.02, 20, 31)  # bohr: where the best width of the cut is sought first
_FIXED_OCCUPATIONS = 2  # the value of omc


def hubbard_terms(
    account: Account, types: Sequence[str], bases: Mapping[str, Basis]
) -> tuple[list[Hubbard], list[str]]:
    """The terms that the run may have had, the likeliest first, and why the one that is named cannot be used.

    `types` has the species of each line of ATOMIC_SPECIES.
    """
    parameters = account.parameters
    if not parameters.flag("dft_plus_u"):
        return [()], []
    if parameters.flag("yukawa_potential"):
        return [()], ["it is a DFT+U run whose U follows from its density (yukawa_potential): give hubbard_u"]
    try:
        dual = _dual_term(parameters, types, bases)
        radii = _radii(account) if dual else []
        projected = [_projected(dual, bases, radius) for radius in radii]
    except InputError as error:
        return [()], [f"it is a DFT+U run whose Hubbard term cannot be made ({error})"]
    if not dual:
        return [()], []
    if parameters.real("omc", 0) == _FIXED_OCCUPATIONS:
        return [()], [f"{assembly.CONSTRAINED} (DFT+U with omc 2)"]
    is_recorded = "dft_plus_u" in account.recorded
    is_old = is_recorded and "onsite_radius" not in parameters
    terms = [dual, *projected] if is_old or parameters.word("dft_plus_u", "") == "2" else [*projected, dual]
    return terms if is_recorded else [*terms, ()], []


def _dual_term(parameters: Parameters, types: Sequence[str], bases: Mapping[str, Basis]) -> Hubbard:
    momenta = parameters.reals("orbital_corr")
    energies = parameters.reals("hubbard_u")
    if not any(energies) or max(momenta, default=-1) < 0:
        return ()
    line = parameters.lines["hubbard_u"]
    if min(len(momenta), len(energies)) < len(types):
        raise line.error(f"hubbard_u and orbital_corr need a value for each of the {len(types)} species")
    chosen: dict[str, tuple[float, float] | None] = {}
    for species, l, u in zip(types, momenta, energies, strict=False):
        own = (l, u) if l >= 0 and u else None
        if chosen.setdefault(species, own) != own:
            raise line.error(f"the two species called {species} differ in their U: give each its own label")
    shells = []
    for species, own in chosen.items():
        if own is None or species not in bases:
            continue
        first = next((i for i, shell in enumerate(bases[species]) if shell.l == own[0]), None)
        if first is None:
            raise line.error(f"{species} has no orbital with orbital_corr's l = {own[0]:g}")
        shells.append(HubbardShell(species, first, own[1] / HARTREE))
    return tuple(shells)


def _radii(account: Account) -> Sequence[float]:
    """The radius of the projectors, or the defaults if none is given."""
    radius = account.parameters.real("onsite_radius", 0.0)
    if radius and radius < _LEAST_RADIUS:
        raise account.parameters.lines["onsite_radius"].error(f"onsite_radius is only {radius:g} bohr")
    return [radius] if radius else _DEFAULT_RADII


def _projected(dual: Hubbard, bases: Mapping[str, Basis], radius: float) -> Hubbard:
    shells = []
    for each in dual:
        assert isinstance(each.orbital, int)
        orbital = list(bases[each.species])[each.orbital]
        shells.append(HubbardShell(each.species, onsite_projector(orbital, radius), each.u))
    return tuple(shells)


def onsite_projector(orbital: Shell, radius: float) -> Shell:
    """The normalised p = f (1 - exp(-(r - radius)²/2σ²)), with the σ that makes ∫ (p' - f')² r² dr least."""
    end = int(np.searchsorted(orbital.r, radius)) + 1
    r = orbital.r[:end]
    f = orbital.f[:end]
    if len(r) < 4 or not f[1:-1].any():
        raise InputError(f"an orbital has nothing within the onsite_radius of {radius:g} bohr")

    def cut(width: float) -> FloatArray:
        values = -f * np.expm1(-(((r - radius) / width) ** 2) / 2)
        return np.asarray(values / np.sqrt(simpson((r * values) ** 2, x=r)))

    def misfit(width: float) -> float:
        return float(simpson((r * CubicSpline(r, cut(width) - f)(r, 1)) ** 2, x=r))

    best = int(np.argmin([misfit(width) for width in _WIDTHS]))
    bounds = _WIDTHS[max(best - 1, 0)], _WIDTHS[min(best + 1, len(_WIDTHS) - 1)]
    return Shell(orbital.l, r, cut(minimize_scalar(misfit, bounds=bounds, method="bounded").x))
